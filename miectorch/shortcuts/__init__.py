"""Windows, thinning, strides and the colour grid, each with its check, behind `QuickTarget`."""
