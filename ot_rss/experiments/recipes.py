"""The settings of each experiment, as checked values that never change."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import qmc

from ot_rss._pickling import Plain
from ot_rss._support import validate
from ot_rss._support.validate import Array
from ot_rss.experiments.transform import Transform
from ot_rss.strata.boxes import Boxes
from ot_rss.strata.latin import HierarchicalLatin, ReplicatedLatin
from ot_rss.strata.lattice import FoldedLattice
from ot_rss.strata.layout import Layout
from ot_rss.strata.refinement import RandomRefinement, Refinement, SobolRefinement
from ot_rss.strata.repeated import Stratification

PLACEMENTS: dict[str, type[Refinement]] = {"sobol": SobolRefinement, "random": RandomRefinement}


def check_inputs(count: int, placement: str) -> None:
    if placement == "sobol" and count > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"Sobol' points have at most {qmc.Sobol.MAXDIM:,} inputs, got {count:,}: use placement='random'"
        )


@dataclass(frozen=True, eq=False)
class Recipe(ABC):
    transform: Transform
    size: int

    def __post_init__(self) -> None:
        validate.fits_in_memory(self.size, self.transform.dimension, "size")

    def resized(self, size: int) -> "Recipe":
        return replace(self, size=size)

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Layout:
        """A fresh layout that can have ``size`` points."""

    def to_plain(self) -> Plain:
        fields = {name: vars(value) if isinstance(value, Boxes) else value for name, value in vars(self).items()}
        kind = next(name for name, recipe in _KINDS.items() if type(self) is recipe)
        return fields | {"kind": kind, "transform": self.transform.distribution}

    def _check_dimension(self, boxes: Boxes) -> None:
        if boxes.dimension != self.transform.dimension:
            raise ValueError(
                f"distribution has dimension {self.transform.dimension}, but the strata have {boxes.dimension}"
            )


@dataclass(frozen=True, eq=False)
class Refined(Recipe):
    placement: str = "sobol"
    roots: Boxes | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.one_of(self.placement, "placement", PLACEMENTS)
        check_inputs(self.transform.dimension, self.placement)
        if self.roots is not None:
            self._check_dimension(self.roots)
            if self.size < len(self.roots):
                raise ValueError(f"size is {self.size}, but the {len(self.roots)} initial strata need a point each")

    @property
    def initial_boxes(self) -> Boxes:
        return self.roots or Boxes.cube(self.transform.dimension)

    def start(self, rng: np.random.Generator) -> Layout:
        return PLACEMENTS[self.placement].start(self.initial_boxes, rng)


@dataclass(frozen=True, eq=False)
class Stratified(Recipe):
    boxes: Boxes
    counts: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_dimension(self.boxes)

    def resized(self, size: int) -> Recipe:
        shares = self.counts // math.gcd(*np.unique(self.counts))
        step = int(shares.sum())
        if size % step:
            raise ValueError(f"size must be a multiple of {step} to keep the share of each stratum, got {size}")
        validate.fits_in_memory(size, self.transform.dimension, "size")
        return replace(self, size=size, counts=shares * (size // step))

    def start(self, rng: np.random.Generator) -> Layout:
        return Stratification.start(self.boxes, self.counts, rng)


@dataclass(frozen=True, eq=False)
class MonteCarlo(Recipe):
    def start(self, rng: np.random.Generator) -> Layout:
        return Stratification.start(Boxes.cube(self.transform.dimension), np.array([1]), rng)


@dataclass(frozen=True, eq=False)
class Replicated(Recipe):
    def start(self, rng: np.random.Generator) -> Layout:
        return ReplicatedLatin.start(self.transform.dimension, self.size, rng)


@dataclass(frozen=True, eq=False)
class Hierarchical(Recipe):
    factor: int

    def start(self, rng: np.random.Generator) -> Layout:
        return HierarchicalLatin.start(self.transform.dimension, self.size, rng, growth=self.factor + 1)


@dataclass(frozen=True, eq=False)
class Lattice(Recipe):
    def start(self, rng: np.random.Generator) -> Layout:
        return FoldedLattice.start(self.transform.dimension, self.size, rng)


# The names under which pickles know the recipes.
_KINDS: dict[str, type[Recipe]] = {
    "refined": Refined,
    "stratified": Stratified,
    "replicated": Replicated,
    "hierarchical": Hierarchical,
    "lattice": Lattice,
}


def from_plain(plain: Plain) -> Recipe:
    fields: Plain = {name: Boxes(**value) if isinstance(value, dict) else value for name, value in plain.items()}
    fields["transform"] = Transform(plain["transform"])
    return _KINDS[fields.pop("kind")](**fields)
