"""The two models of the paper, shaped like those of ``openturns.usecases``."""

from ot_rss.usecases.cubic_function import CubicModel
from ot_rss.usecases.floating_structure import FloatingStructureModel

__all__ = ["CubicModel", "FloatingStructureModel"]
