"""The second step of reading: names, units and values to roles."""
