"""Boxes and points in the unit cube. NumPy and SciPy only."""
