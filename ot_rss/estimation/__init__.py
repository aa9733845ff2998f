"""Weighted statistics and their confidence intervals."""
