"""The members' colours and magnitudes."""
