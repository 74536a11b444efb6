"""A population's parts put together: its structure, its model, and what it sees of the other populations."""
