"""Windows, thinning, coarse grids and the colour grid, each with its check."""
