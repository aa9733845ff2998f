"""The public face of a set of boxes."""

from typing import Any

import numpy as np
import openturns as ot

from ot_rss._pickling import Pickled, Plain
from ot_rss._support import validate
from ot_rss._support.convert import to_point, to_sample
from ot_rss.adapters.distributions import to_distribution
from ot_rss.strata.boxes import Boxes


class Strata(Pickled):
    """Boxes that tile the unit cube.

    Parameters
    ----------
    lowerBounds, upperBounds : 2-d sequence of float
        The lower and the upper corners, with one row per box and one column per input.

    Raises
    ------
    ValueError
        If the two tables differ in shape, or the boxes are empty, leave the unit cube, overlap or leave gaps.

    Examples
    --------
    >>> strata = Strata([[0.0], [0.75]], [[0.75], [1.0]])
    >>> print(strata.getProbabilities())
    [0.75,0.25]
    >>> print(strata.computeWeights([[0.1], [0.2], [0.3], [0.9]]))
    [0.25,0.25,0.25,0.25]
    """

    def __init__(self, lowerBounds: Any, upperBounds: Any) -> None:
        lower = validate.finite_table(lowerBounds, "lowerBounds")
        upper = validate.finite_table(upperBounds, "upperBounds")
        if lower.shape != upper.shape:
            raise ValueError(f"lowerBounds has shape {lower.shape}, but upperBounds has shape {upper.shape}")
        self._boxes = Boxes(lower, upper)
        self._boxes.check_tiling()

    @classmethod
    def _of(cls, boxes: Boxes) -> "Strata":
        strata = cls.__new__(cls)
        strata._boxes = boxes
        return strata

    def _to_plain(self) -> Plain:
        return vars(self._boxes)

    def _from_plain(self, state: Plain) -> None:
        self._boxes = Boxes(**state)

    def __repr__(self) -> str:
        return f"Strata(size={self.getSize()}, dimension={self.getDimension()})"

    def getSize(self) -> int:
        """Return the number of boxes.

        Returns
        -------
        int
            The number of strata.
        """
        return len(self._boxes)

    def getDimension(self) -> int:
        """Return the number of inputs.

        Returns
        -------
        int
            The dimension of the unit cube.
        """
        return self._boxes.dimension

    def getLowerBounds(self) -> ot.Sample:
        """Return the lower corner of each box.

        Returns
        -------
        ot.Sample
            One row per box, and one column per input.
        """
        return to_sample(self._boxes.lower)

    def getUpperBounds(self) -> ot.Sample:
        """Return the upper corner of each box.

        Returns
        -------
        ot.Sample
            One row per box, and one column per input.
        """
        return to_sample(self._boxes.upper)

    def getProbabilities(self) -> ot.Point:
        """Return the probability of each box, which is its volume.

        Returns
        -------
        ot.Point
            One probability per box. They sum to 1.
        """
        return to_point(self._boxes.volumes)

    def computeWeights(self, sample: Any, distribution: ot.Distribution | None = None) -> ot.Point:
        """Post-stratify a sample, so that the points of a box share its probability equally.

        Parameters
        ----------
        sample : 2-d sequence of float
            Points that were drawn at random. Every box must hold at least one.
        distribution : ot.Distribution, optional
            The continuous distribution of the points. Without it they are points of the unit cube.

        Returns
        -------
        ot.Point
            One weight per point. The weights sum to 1.

        Raises
        ------
        ValueError
            If a box holds no point, if the dimensions differ, or if the distribution is not continuous. Also if a point
            lies outside the support of the distribution, or outside the unit cube when none is given.
        """
        points = validate.finite_table(sample, "sample")
        if points.shape[1] != self.getDimension():
            raise ValueError(f"sample has dimension {points.shape[1]}, but the strata have {self.getDimension()}")
        if distribution is not None:
            points = _to_unit_cube(points, to_distribution(distribution))
        outside = np.flatnonzero(~((points >= 0) & (points <= 1)).all(axis=1))
        if outside.size:
            raise ValueError(
                f"sample leaves the unit cube in rows {validate.listed(outside)}: pass its distribution too"
            )
        cells = self._boxes.locate(points)
        counts = np.bincount(cells, minlength=self.getSize())
        if not counts.all():
            raise ValueError(
                f"sample leaves strata {validate.listed(np.flatnonzero(counts == 0))} empty: "
                "use fewer strata or more points"
            )
        return to_point((self._boxes.volumes / counts)[cells])


def _to_unit_cube(points: validate.Array, distribution: ot.Distribution) -> validate.Array:
    if distribution.getDimension() != points.shape[1]:
        raise ValueError(f"distribution has dimension {distribution.getDimension()}, not {points.shape[1]}")
    if not distribution.isContinuous():
        raise ValueError("distribution must be continuous: a discrete value has no one place in the unit cube")
    outside = np.flatnonzero(np.isneginf(np.ravel(distribution.computeLogPDF(to_sample(points)))))
    if outside.size:
        raise ValueError(f"sample leaves the support of the distribution in rows {validate.listed(outside)}")
    inverse = ot.DistributionTransformation(distribution, ot.IndependentCopula(points.shape[1]))
    return np.array(inverse(to_sample(points)))


def to_boxes(strata: Any, dimension: int) -> Boxes:
    """The boxes of a ``Strata``, or of a count per axis."""
    if isinstance(strata, Strata):
        boxes = strata._boxes
    elif np.ndim(strata) == 0:
        boxes = Boxes.grid([validate.integer(strata, "strata")] * dimension)
    else:
        boxes = Boxes.grid([validate.integer(count, "each count in strata") for count in strata])
    if boxes.dimension != dimension:
        raise ValueError(f"strata has dimension {boxes.dimension}, but the distribution has {dimension}")
    return boxes
