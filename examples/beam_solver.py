"""Stands for a solver that knows nothing of ot_rss. It reads beam.in and writes beam.out."""

from pathlib import Path

modulus, load, length, inertia = map(float, Path("beam.in").read_text().split())
cells = 1000
arms = (length * (cell + 0.5) / cells for cell in range(cells))
deflection = sum(load * arm**2 / (modulus * inertia) for arm in arms) * length / cells
Path("beam.out").write_text(f"TIP DEFLECTION = {deflection:.12E}\n")
