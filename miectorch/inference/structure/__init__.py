"""Where the likely members are and how they move: distances, the profile on the sky, and the flow."""
