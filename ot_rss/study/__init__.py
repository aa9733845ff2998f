"""Making runs: the algorithms and their loop."""
