"""The public algorithm that learns from its runs."""

import os
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.names import column_names, in_order, positions
from ot_rss._support.validate import Array
from ot_rss.adapters.models import Model, PlainModel, to_model
from ot_rss.adapters.returned import names_in
from ot_rss.experiments.recipes import Recipe, Refined
from ot_rss.guided.guided_plan import MOST_INPUTS, GuidedPlan
from ot_rss.storage.run_tables import read_runs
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

    def _check_inputs(self, count: int) -> None:
        if count > MOST_INPUTS:
            raise ValueError(f"a guided study takes at most {MOST_INPUTS:,} inputs, got {count:,}")

    def addRuns(self, X: Any, Y: Any = None, decimalMark: str | None = None) -> None:
        """Learn from earlier runs, made at any points ``X``, with outputs ``Y``.

        They teach the surrogate, enter no estimate and do not count as calls, so even wrong ones cannot bias the
        result. Columns are matched by name. A run that was added before, or a NaN output, is ignored.

        Without ``Y``, ``X`` is a DataFrame or the path of a table with both, which is read as by ``importOutputs``.
        """
        transform = self._keeper.transform
        if Y is None:
            inputs, outputs, own = self._read_runs(X, decimalMark)
        else:
            inputs, outputs = validate.finite_table(X, "X"), validate.table(Y, "Y")
            if len(inputs) != len(outputs):
                raise ValueError(f"Y has {len(outputs)} rows, but X has {len(inputs)}")
            inputs, own = in_order(inputs, X, transform.names, "inputs"), column_names(Y, outputs.shape[1])
        validate.fits_in_memory(len(inputs), inputs.shape[1] + outputs.shape[1], "X with Y")
        with self._keeper.writing() as study:
            assert isinstance(study.plan, GuidedPlan)
            names = study.runs.model_names or own
            study.plan.add_earlier(inputs, in_order(outputs, Y, names, "outputs"))
            study.name_outputs(names)

    def _read_runs(self, table: Any, decimal_mark: str | None) -> tuple[Array, Array, list[str]]:
        if not isinstance(table, str | os.PathLike) and not hasattr(table, "columns"):
            raise TypeError("addRuns needs inputs and outputs, or one DataFrame or path that has both by name")
        if decimal_mark is not None:
            validate.one_of(decimal_mark, "decimalMark", (".", ","))
        transform = self._keeper.transform
        centre = dict(zip(transform.names, self._centre(), strict=True))
        constants = {name: value for name, value in centre.items() if name not in transform.axis_names}
        try:
            return read_runs(table, transform.names, constants, self._keeper.current().runs.model_names, decimal_mark)
        except ValueError as error:
            raise ValueError(f"no run was added: {error}") from None

    def _centre(self) -> list[float]:
        transform = self._keeper.transform
        return list(transform(np.full((1, transform.dimension), 0.5))[0].tolist())

    def getSurrogate(self) -> ot.Function | None:
        """Return the user's surrogate, or None."""
        return self._keeper.surrogate

    def setSurrogate(self, surrogate: Any) -> None:
        """Start from your own model, which the runs then correct.

        It must be as cheap as a formula: it is called 10,000 to 100,000 times per stage, or 1,000 to 5,000 per run.
        """
        if surrogate is not None:
            surrogate = self._as_function(to_model(surrogate, self._keeper.transform.names, "surrogate"))
            wanted = self._keeper.current().runs.model_names
            count = len(wanted)
            if count not in (0, surrogate.getOutputDimension()):
                raise ValueError(f"surrogate has {surrogate.getOutputDimension()} outputs, but the model has {count}")
            own = list(surrogate.getOutputDescription())
            if sorted(own) == sorted(wanted) and own != wanted:
                surrogate = surrogate.getMarginal(positions(own, wanted, "outputs"))
        self._keeper.surrogate = surrogate

    def _as_function(self, cheap: Model) -> ot.Function:
        if not isinstance(cheap, PlainModel):
            return cheap
        names = names_in(cheap(self._centre())[0])
        function = ot.PythonFunction(len(self._centre()), len(names), func_sample=lambda x: cheap.on_sample(x))
        function.setOutputDescription(names)
        return function

    def setIntervalMethod(self, method: str) -> None:
        """Only ``"replicates"`` holds for guided runs."""
        super().setIntervalMethod(validate.one_of(method, "method of a guided study", ("replicates",)))

    def _recipe_of(self, experiment: Any) -> Recipe:
        recipe = super()._recipe_of(experiment)
        if not isinstance(recipe, Refined) or len(recipe.initial_boxes) > 1:
            raise ValueError(
                "experiment of a guided study must be a RefinedStratifiedExperiment without initial strata"
            )
        return recipe
