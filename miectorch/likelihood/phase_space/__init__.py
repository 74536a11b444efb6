"""The members' places and motions."""
