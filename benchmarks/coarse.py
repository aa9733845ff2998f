"""What a coarse model saves: on real solvers, on Dakota's heat equation, and where it is of no use or misleads.

The part ``truths`` writes ``coarse.json``, and runs only when ``--only`` names it.
"""
