"""The public experiments."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._pickling import Pickled, Plain
from ot_rss._support import validate
from ot_rss._support.convert import random_generator
from ot_rss.adapters.distributions import to_distribution
from ot_rss.experiments import recipes
from ot_rss.experiments.adapter import importance_sampling_arguments
from ot_rss.experiments.design import Design
from ot_rss.experiments.tiling import Strata, to_boxes
from ot_rss.experiments.transform import Transform


class Experiment(Pickled, ot.ImportanceSamplingExperiment):
    """What all experiments share. A subclass only supplies a recipe."""

    _recipe: Any

    def __init__(self, recipe: recipes.Recipe) -> None:
        self._adopt(recipe)

    def _adopt(self, recipe: recipes.Recipe) -> None:
        # The C++ part has no setter for its importance distribution, so it is built anew.
        # Copies that C++ made earlier keep the earlier settings, as they do with LHS.
        arguments = importance_sampling_arguments(recipe)
        name = self.getName() if "this" in self.__dict__ else "Unnamed"
        self.__dict__.pop("this", None)
        super().__init__(*arguments)
        self.setName(name)
        self._recipe = recipe

    def _to_plain(self) -> Plain:
        return {"recipe": self._recipe.to_plain(), "name": self.getName()}

    def _from_plain(self, state: Plain) -> None:
        self._adopt(recipes.from_plain(state["recipe"]))
        self.setName(state["name"])

    def __copy__(self) -> "Experiment":
        clone = type(self).__new__(type(self))
        clone._adopt(self._recipe)  # a recipe never changes, so copies can share it
        clone.setName(self.getName())
        return clone

    def __deepcopy__(self, memo: dict) -> "Experiment":
        return copy.copy(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dimension={self._recipe.transform.dimension}, size={self.getSize()})"

    def __str__(self, offset: str = "") -> str:
        return offset + repr(self)

    def _repr_html_(self) -> str:
        return repr(self)

    def getClassName(self) -> str:
        """Return the name of the class.

        Returns
        -------
        str
            The name, such as ``"RefinedStratifiedExperiment"``.
        """
        return type(self).__name__

    def generateDesign(self) -> Design:
        """Return a fresh design, which can be extended.

        Returns
        -------
        Design
            The points, with their weights and strata.
        """
        return Design(self._recipe.start(random_generator()), self._recipe.transform, self._recipe.size)

    def generate(self) -> ot.Sample:
        """Return the points of a fresh design.

        Unless its weights are uniform, an estimate needs them too: use ``generateWithWeights``.

        Returns
        -------
        ot.Sample
            The points, with one row each.
        """
        return self.generateDesign().getSample()

    def generateWithWeights(self) -> tuple[ot.Sample, ot.Point]:
        """Return the points of a fresh design, and their weights.

        Returns
        -------
        sample : ot.Sample
            The points, with one row each.
        weights : ot.Point
            The weight of each point. The weights sum to 1.
        """
        design = self.generateDesign()
        return design.getSample(), design.getWeights()

    def hasUniformWeights(self) -> bool:
        """Return whether all points have the same weight.

        Returns
        -------
        bool
            True if the weights are equal at the current size.
        """
        weights = self._recipe.start(np.random.default_rng(0)).weights(self._recipe.size)
        return bool(np.allclose(weights, weights[0], rtol=1e-9, atol=0))

    def isRandom(self) -> bool:
        """Return whether each design is drawn at random.

        Returns
        -------
        bool
            Always True.
        """
        return True

    def getSize(self) -> int:
        """Return the number of points.

        Returns
        -------
        int
            The size of each fresh design.
        """
        return self._recipe.size

    def setSize(self, size: int) -> None:
        """Set the number of points of later designs.

        Parameters
        ----------
        size : int
            The number of points.

        Raises
        ------
        ValueError
            If ``size`` is less than 1 or than the number of initial strata, or gives more than 100 million coordinates.
            A :class:`StratifiedExperiment` also refuses a size that would change the share of a stratum.
        """
        self._adopt(self._recipe.resized(validate.integer(size, "size")))

    def setLevels(self, levels: Any) -> None:
        """Set the size to the product of the levels, as OpenTURNS does.

        Parameters
        ----------
        levels : sequence of int
            The positive numbers whose product is the size.

        Raises
        ------
        ValueError
            If a level is less than 1, or ``setSize`` refuses the product.
        """
        self.setSize(int(np.prod([validate.integer(level, "each of levels") for level in levels])))

    def getDistribution(self) -> ot.Distribution:
        """Return the input distribution.

        Returns
        -------
        ot.Distribution
            The distribution that the weighted points represent.
        """
        return ot.Distribution(self._recipe.transform.distribution)

    def getImportanceDistribution(self) -> ot.Distribution:
        """Return the input distribution, since no other is sampled.

        Returns
        -------
        ot.Distribution
            The same distribution as ``getDistribution`` returns.
        """
        return self.getDistribution()

    def setDistribution(self, distribution: ot.Distribution) -> None:
        """Set the input distribution of later designs.

        Parameters
        ----------
        distribution : ot.Distribution, frozen SciPy distribution, list or dict
            The distribution of the inputs. A list or a dict holds independent marginals.

        Raises
        ------
        ValueError
            If the experiment was given strata, and they have another dimension.
        """
        self._adopt(replace(self._recipe, transform=_transform(distribution)))


def _transform(distribution: ot.Distribution) -> Transform:
    return Transform(to_distribution(distribution))


class RefinedStratifiedExperiment(Experiment):
    """A stratified design of any size, which can grow by any number of points.

    Its rows come in the order in which strata are split. Two such designs are therefore dependent row by row, and must
    not be put side by side: give all the inputs to one design.

    Parameters
    ----------
    distribution : ot.Distribution, frozen SciPy distribution, list or dict
        The distribution of the inputs. A list or a dict holds independent marginals.
    size : int
        The number of points. Powers of two are the most efficient, and have equal weights.
    placement : {"sobol", "random"}, default "sobol"
        Where the new point goes in a halved box. ``"random"`` is the published method. ``"sobol"`` follows a scrambled
        Sobol' sequence, and is usually far more precise.

    Raises
    ------
    ValueError
        If ``size`` is less than 1 or gives more than 100 million coordinates, if ``placement`` is unknown, or if there
        are more inputs than a Sobol' sequence can have.

    Examples
    --------
    >>> experiment = RefinedStratifiedExperiment(ot.Normal(3), 100)
    >>> X, weights = experiment.generateWithWeights()
    >>> X.getSize(), sum(weights)
    (100, 1.0)
    """

    def __init__(self, distribution: ot.Distribution, size: int, placement: str = "sobol") -> None:
        distribution = to_distribution(distribution)
        recipes.check_inputs(distribution.getDimension(), placement)
        super().__init__(recipes.Refined(_transform(distribution), validate.integer(size, "size"), placement))

    def getPlacement(self) -> str:
        """Return the rule that places a new point in a halved box.

        Returns
        -------
        str
            Either ``"sobol"`` or ``"random"``.
        """
        return self._recipe.placement

    def setPlacement(self, placement: str) -> None:
        """Set the rule that places a new point in a halved box.

        Parameters
        ----------
        placement : {"sobol", "random"}
            Whether the point follows a scrambled Sobol' sequence, or is drawn at random as in the published method.

        Raises
        ------
        ValueError
            If ``placement`` is unknown, or there are more inputs than a Sobol' sequence can have.
        """
        self._adopt(replace(self._recipe, placement=placement))

    def getInitialStrata(self) -> Strata:
        """Return the strata from which refinement starts.

        Returns
        -------
        Strata
            The strata that were set, or else the whole cube as one stratum.
        """
        return Strata._of(self._recipe.initial_boxes)

    def setInitialStrata(self, strata: Any) -> None:
        """Start refinement from one point in each of these strata.

        Parameters
        ----------
        strata : int, sequence of int or Strata
            The number of equal divisions of every axis, a number for each axis, or any boxes.

        Raises
        ------
        ValueError
            If the strata have another dimension than the distribution, or outnumber the points.
        """
        self._adopt(replace(self._recipe, roots=to_boxes(strata, self._recipe.transform.dimension)))


class StratifiedExperiment(Experiment):
    """Random points in fixed strata.

    The points of a stratum share its probability equally. The design grows by whole copies of itself, and a change of
    size keeps each stratum's share of the points.

    Parameters
    ----------
    distribution : ot.Distribution, frozen SciPy distribution, list or dict
        The distribution of the inputs. A list or a dict holds independent marginals.
    strata : int, sequence of int or Strata
        The number of equal divisions of every axis, a number for each axis, or any boxes. In a grid, the last axis
        varies fastest.
    pointsPerStratum : int or sequence of int, default 1
        One count for all strata, or one for each.

    Raises
    ------
    ValueError
        If the strata have another dimension than the distribution, if a count is less than 1, or if the number of
        counts is not that of the strata.

    Examples
    --------
    >>> experiment = StratifiedExperiment(ot.Normal(2), [2, 1], pointsPerStratum=[1, 2])
    >>> print(experiment.generateDesign().getWeights())
    [0.5,0.25,0.25]
    """

    def __init__(self, distribution: ot.Distribution, strata: Any, pointsPerStratum: Any = 1) -> None:
        transform = _transform(distribution)
        boxes = to_boxes(strata, transform.dimension)
        if np.ndim(pointsPerStratum) == 0:
            counts = [validate.integer(pointsPerStratum, "pointsPerStratum")] * len(boxes)
        else:
            counts = [validate.integer(count, "each of pointsPerStratum") for count in pointsPerStratum]
        if len(counts) != len(boxes):
            raise ValueError(f"pointsPerStratum has {len(counts)} counts, but there are {len(boxes)} strata")
        validate.fits_in_memory(sum(counts), transform.dimension, "pointsPerStratum")
        super().__init__(recipes.Stratified(transform, sum(counts), boxes, np.array(counts)))

    def getStrata(self) -> Strata:
        """Return the strata.

        Returns
        -------
        Strata
            The boxes of the unit cube in which the points are drawn.
        """
        return Strata._of(self._recipe.boxes)


class LatticeLHSExperiment(Experiment):
    """A Latin hypercube of any size, with equal weights, whose points also form a folded lattice.

    On a smooth model it is far more precise than ``ot.LHSExperiment``. Its design grows by doubling, and its rows
    come in a random order. One lattice cannot see a period of the model that it aliases, so an interval needs several.

    Parameters
    ----------
    distribution : ot.Distribution, frozen SciPy distribution, list or dict
        The distribution of the inputs. A list or a dict holds independent marginals.
    size : int
        The number of points.

    Raises
    ------
    ValueError
        If ``size`` is less than 1, or gives more than 100 million coordinates.

    Examples
    --------
    >>> design = LatticeLHSExperiment(ot.Normal(3), 50).generateDesign()
    >>> design.extend(50).getSize()
    50
    """

    def __init__(self, distribution: ot.Distribution, size: int) -> None:
        super().__init__(recipes.Lattice(_transform(distribution), validate.integer(size, "size")))


class HierarchicalLHSExperiment(Experiment):
    """A Latin hypercube that stays one as it grows, to ``size * (refinementFactor + 1) ** r`` points.

    Parameters
    ----------
    distribution : ot.Distribution, frozen SciPy distribution, list or dict
        The distribution of the inputs. A list or a dict holds independent marginals.
    size : int
        The number of points in the first block.
    refinementFactor : int, default 1
        The number of new points per old point in each extension.

    Raises
    ------
    ValueError
        If ``size`` or ``refinementFactor`` is less than 1, or the design has more than 100 million coordinates.

    Examples
    --------
    >>> design = HierarchicalLHSExperiment(ot.Normal(2), 10).generateDesign()
    >>> design.extend(30).getSize()
    30
    """

    def __init__(self, distribution: ot.Distribution, size: int, refinementFactor: int = 1) -> None:
        factor = validate.integer(refinementFactor, "refinementFactor")
        super().__init__(recipes.Hierarchical(_transform(distribution), validate.integer(size, "size"), factor))

    def getRefinementFactor(self) -> int:
        """Return the refinement factor.

        Returns
        -------
        int
            The number of new points per old point in each extension.
        """
        return self._recipe.factor


class ReplicatedLHSExperiment(Experiment):
    """A Latin hypercube that grows by independent Latin hypercubes of the same size.

    Parameters
    ----------
    distribution : ot.Distribution, frozen SciPy distribution, list or dict
        The distribution of the inputs. A list or a dict holds independent marginals.
    size : int
        The number of points in each block.

    Raises
    ------
    ValueError
        If ``size`` is less than 1, or gives more than 100 million coordinates.

    Examples
    --------
    >>> design = ReplicatedLHSExperiment(ot.Normal(2), 10).generateDesign()
    >>> design.extend(20).getSize()
    20
    """

    def __init__(self, distribution: ot.Distribution, size: int) -> None:
        super().__init__(recipes.Replicated(_transform(distribution), validate.integer(size, "size")))
