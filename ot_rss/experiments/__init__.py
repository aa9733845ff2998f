"""Designs for an input distribution, built on the layouts of the unit cube."""
