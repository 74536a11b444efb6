"""From seeds to the mode of the field and all populations, with their merges and deaths."""
