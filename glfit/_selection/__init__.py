"""Choosing λ: the length of the grid, the dispersion, and the criteria."""
