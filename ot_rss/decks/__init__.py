"""A program as a model: its templates, its files and its logs."""
