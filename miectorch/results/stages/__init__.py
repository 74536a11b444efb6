"""The stages after membership, which complete a result."""
