"""A set of weighted points that can grow."""

import numpy as np
import openturns as ot

from ot_rss._pickling import Pickled, Plain
from ot_rss._support import validate
from ot_rss._support.convert import new_curve, new_graph, to_point, to_sample
from ot_rss.experiments.tiling import Strata
from ot_rss.experiments.transform import Transform
from ot_rss.strata.catalogue import LAYOUTS, layout_name
from ot_rss.strata.layout import Layout


class Design(Pickled):
    """The points of one experiment, with their weights and strata.

    Get a design from the ``generateDesign`` method of an experiment, which supplies the arguments below.

    Parameters
    ----------
    layout : Layout
        The private object that places the points in the unit cube.
    transform : Transform
        The private map from the unit cube to the inputs.
    size : int
        The number of points to begin with.

    Examples
    --------
    >>> import openturns as ot, ot_rss
    >>> design = ot_rss.RefinedStratifiedExperiment(ot.Normal(2), 2).generateDesign()
    >>> design.extend(1).getSize()
    1
    >>> print(design.getWeights())
    [0.25,0.5,0.25]
    """

    def __init__(self, layout: Layout, transform: Transform, size: int) -> None:
        self._layout = layout
        self._transform = transform
        self._size = size

    def _to_plain(self) -> Plain:
        layout = {"layout": layout_name(self._layout), "arrays": self._layout.state}
        return layout | {"distribution": self._transform.distribution, "size": self._size}

    def _from_plain(self, state: Plain) -> None:
        layout = LAYOUTS[state["layout"]](state["arrays"])
        Design.__init__(self, layout, Transform(state["distribution"]), state["size"])

    def __repr__(self) -> str:
        return f"Design(size={self._size}, dimension={self._transform.dimension})"

    def getSize(self) -> int:
        """Return the number of points.

        Returns
        -------
        int
            The size, including the points that ``extend`` has added.
        """
        return self._size

    def getDistribution(self) -> ot.Distribution:
        """Return the input distribution.

        Returns
        -------
        ot.Distribution
            The distribution that the weighted points represent.
        """
        return ot.Distribution(self._transform.distribution)

    def getSample(self) -> ot.Sample:
        """Return the points, oldest first.

        Returns
        -------
        ot.Sample
            One row per point, and one column per input.
        """
        return self._sample(0, self._size)

    def getUnitSample(self) -> ot.Sample:
        """Return the points in the unit cube, before the transform to the distribution.

        Returns
        -------
        ot.Sample
            One row per point, and one column per axis of the cube.
        """
        return to_sample(self._layout.points(0, self._size), self._transform.axis_names)

    def getWeights(self) -> ot.Point:
        """Return the weight of each point.

        Returns
        -------
        ot.Point
            The weights. They sum to 1, and change when the design is extended.
        """
        return to_point(self._layout.weights(self._size))

    def getStrata(self) -> Strata:
        """Return the strata.

        Returns
        -------
        Strata
            The boxes of the unit cube. In a refined design, point i lies in box i. A Latin hypercube gives its slabs
            across the first axis.
        """
        return Strata._of(self._layout.boxes(self._size))

    def extend(self, k: int) -> ot.Sample:
        """Add points to the design, and return only those.

        Parameters
        ----------
        k : int
            The number of points to add. A refined design takes any number. The others take only a number that keeps
            their structure.

        Returns
        -------
        ot.Sample
            The ``k`` new points.

        Raises
        ------
        ValueError
            If ``k`` is negative, or the design would have more than 100 million coordinates. Also if ``k`` would break
            the structure of the design, and the message then gives numbers that fit.
        """
        size = self._size + validate.integer(k, "k", minimum=0)
        validate.fits_in_memory(size, self._transform.dimension, "k")
        if self._layout.size_above(size) != size:
            fitting = [self._size]
            for _ in range(3):
                fitting.append(self._layout.size_above(fitting[-1] + 1))
            steps = [fit - self._size for fit in fitting[1:]]
            raise ValueError(
                f"k = {k} does not fit this design of {self._size} points. It can grow by "
                f"{validate.listed(steps)}, ... points, to sizes {validate.listed(fitting[1:])}, ..."
            )
        added = self._sample(self._size, size)
        self._size = size
        return added

    def drawStrata(self, firstAxis: int = 0, secondAxis: int = 1) -> ot.Graph:
        """Draw the boxes and their points, projected on two axes of the unit cube.

        Parameters
        ----------
        firstAxis : int, default 0
            The index of the axis that is drawn horizontally.
        secondAxis : int, default 1
            The index of the axis that is drawn vertically.

        Returns
        -------
        ot.Graph
            The outlines of the boxes, and the points.

        Raises
        ------
        ValueError
            If the two axes are the same, or one of them does not exist.
        """
        dimension, names = self._transform.dimension, self._transform.axis_names
        axes = [
            validate.index(firstAxis, "firstAxis", dimension),
            validate.index(secondAxis, "secondAxis", dimension),
        ]
        if firstAxis == secondAxis:
            raise ValueError(f"firstAxis and secondAxis must differ, but both are {firstAxis}")
        boxes = self._layout.boxes(self._size)
        title = f"{self._size} points in {len(boxes)} strata"
        graph = new_graph(title, *(f"{names[axis]} (probability)" for axis in axes))
        graph.setGrid(False)
        outlines = np.unique(np.hstack([boxes.lower[:, axes], boxes.upper[:, axes]]), axis=0)
        for left, bottom, right, top in outlines:
            x, y = np.array([[left, right, right, left, left], [bottom, bottom, top, top, bottom]])
            graph.add(new_curve(x, y))
        cloud = ot.Cloud(self.getUnitSample().getMarginal(axes))
        cloud.setPointStyle("bullet")
        cloud.setColor("black")
        graph.add(cloud)
        return graph

    def _sample(self, start: int, stop: int) -> ot.Sample:
        return to_sample(self._transform(self._layout.points(start, stop)), self._transform.names)
