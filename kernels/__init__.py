"""Fused kernels behind one interface. They import nothing from the rest of the package, and load lazily."""
