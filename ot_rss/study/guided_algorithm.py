"""The public algorithm that learns from its runs."""

from typing import Any

import numpy as np
import openturns as ot

from ot_rss import _checks
from ot_rss._models import Model, PlainModel, names_in, to_model
from ot_rss._names import column_names, in_order, positions
from ot_rss.experiments.recipes import Recipe, Refined
from ot_rss.planning.guided_plan import GuidedPlan
from ot_rss.study.algorithm import RefinedStratifiedAlgorithm


class GuidedStratifiedAlgorithm(RefinedStratifiedAlgorithm):
    """Like :class:`RefinedStratifiedAlgorithm`, but a surrogate of the outputs so far guides the study.

    Runs go where the surrogate is least sure of what matters, and far into the tails. They correct its
    estimate, so a poor surrogate costs runs and not truth. A useless one is dropped.

    Parameters
    ----------
    model, distribution
        As for :class:`RefinedStratifiedAlgorithm`.

    Examples
    --------
    >>> algorithm = GuidedStratifiedAlgorithm(ot.SymbolicFunction(["a", "b"], ["(a * b)^2"]), ot.Normal(2))
    >>> algorithm.setMaximumCallsNumber(128)
    >>> algorithm.run()
    >>> algorithm.getResult().isGuided()
    True
    """

    _PLAN = GuidedPlan

    def addRuns(self, X: Any, Y: Any) -> None:
        """Learn from earlier runs, made at any points ``X``, with outputs ``Y``.

        They teach the surrogate, enter no estimate and do not count as calls, so even wrong ones cannot bias the
        result. Columns are matched by name. A run that was added before, or a NaN output, is ignored.
        """
        inputs, outputs = _checks.finite_table(X, "X"), _checks.table(Y, "Y")
        if len(inputs) != len(outputs):
            raise ValueError(f"Y has {len(outputs)} rows, but X has {len(inputs)}")
        _checks.fits_in_memory(len(inputs), inputs.shape[1] + outputs.shape[1], "X with Y")
        inputs = in_order(inputs, X, self._keeper.transform.names, "inputs")
        with self._keeper.writing() as study:
            assert isinstance(study.plan, GuidedPlan)
            names = study.runs.output_names or column_names(Y, outputs.shape[1])
            study.plan.add_earlier(inputs, in_order(outputs, Y, names, "outputs"))
            study.name_outputs(names)

    def getSurrogate(self) -> ot.Function | None:
        """Return the user's surrogate, or None."""
        return self._keeper.surrogate

    def setSurrogate(self, surrogate: Any) -> None:
        """Start from your own cheap model, which the runs then correct. It is called about 1,000 times per run."""
        if surrogate is not None:
            surrogate = self._as_function(to_model(surrogate, self._keeper.transform.names, "surrogate"))
            count = len(self.getOutputDescription())
            if count not in (0, surrogate.getOutputDimension()):
                raise ValueError(f"surrogate has {surrogate.getOutputDimension()} outputs, but the model has {count}")
            own, wanted = list(surrogate.getOutputDescription()), self.getOutputDescription()
            if sorted(own) == sorted(wanted) and own != wanted:
                surrogate = surrogate.getMarginal(positions(own, wanted, "outputs"))
        self._keeper.surrogate = surrogate

    def _as_function(self, cheap: Model) -> ot.Function:
        if not isinstance(cheap, PlainModel):
            return cheap
        transform = self._keeper.transform
        names = names_in(cheap(transform(np.full((1, transform.dimension), 0.5))[0].tolist()))
        function = ot.PythonFunction(transform.dimension, len(names), func_sample=lambda x: cheap.on_sample(x))
        function.setOutputDescription(names)
        return function

    def setIntervalMethod(self, method: str) -> None:
        """Only ``"replicates"`` holds for guided runs."""
        super().setIntervalMethod(_checks.one_of(method, "method of a guided study", ("replicates",)))

    def _recipe_of(self, experiment: Any) -> Recipe:
        recipe = super()._recipe_of(experiment)
        if not isinstance(recipe, Refined) or len(recipe.initial_boxes) > 1:
            raise ValueError(
                "experiment of a guided study must be a RefinedStratifiedExperiment without initial strata"
            )
        return recipe
