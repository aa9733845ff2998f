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
from ot_rss.state.coarse_runs import mismatch_of
from ot_rss.storage.run_tables import read_runs
from ot_rss.study.algorithm import RefinedStratifiedAlgorithm
from ot_rss.study.coarse_model import CoarseModel


class GuidedStratifiedAlgorithm(RefinedStratifiedAlgorithm):
    """Run a model until its statistics are precise enough, guided by a surrogate.

    It is used like :class:`RefinedStratifiedAlgorithm`. The surrogate is a cheap approximation of the model, which is
    fitted to the outputs so far. Runs go where it is least sure of what matters, and far into the tails. The runs
    correct its estimate, so a poor surrogate costs more runs but does not make the result wrong. A useless surrogate is
    dropped.

    Parameters
    ----------
    model : callable, CommandModel, ot.Function, ot.PointToFieldFunction, ot.RandomVector or None
        The model, as for :class:`RefinedStratifiedAlgorithm`.
    distribution : ot.Distribution, frozen SciPy distribution, list or dict, optional
        The distribution of the inputs, as for :class:`RefinedStratifiedAlgorithm`.

    Raises
    ------
    TypeError
        If ``model`` is not a model, or ``distribution`` is not a distribution.
    ValueError
        If there are more than 10,000 inputs, and wherever :class:`RefinedStratifiedAlgorithm` raises it.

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
        """Learn from earlier runs, which may have been made at any points.

        They only teach the surrogate. They enter no estimate and do not count as calls, so even wrong ones cannot bias
        the result. Columns are matched by name. A run that was added before is ignored, and so is a NaN output.

        Parameters
        ----------
        X : 2-d sequence of float, pandas.DataFrame, str or path-like
            The inputs, with one row per run. Without ``Y``, it is a DataFrame or the path of a table that has both the
            inputs and the outputs, and it is read as by ``importOutputs``.
        Y : 2-d sequence of float, optional
            The outputs, with one row per run.
        decimalMark : {".", ","}, optional
            The decimal mark of the table, as for ``importOutputs``. It is not used if ``Y`` is given.

        Raises
        ------
        TypeError
            If ``Y`` is left out and ``X`` is neither a DataFrame nor a path.
        ValueError
            If an input is not finite, if ``X`` and ``Y`` differ in length, or if the columns do not match the study.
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

    def getCoarseModel(self) -> Any:
        """Return the model that you gave to ``setCoarseModel``.

        Returns
        -------
        callable, CommandModel, ot.Function or None
            Your coarse model, or None if you gave none.
        """
        return self._keeper.coarse.given if self._keeper.coarse else None

    def setCoarseModel(self, model: Any, cost: float | None = None) -> None:
        """Use a cheaper version of the model, such as a coarser mesh, to save runs of the main one.

        The estimates are still those of the main model, whose runs correct the coarse ones. The study learns how good
        the coarse model is, and stops making its runs if they do not pay. It may be set or replaced at any time. The
        maximum calls number then limits the cost of all runs, counted in main runs.

        Parameters
        ----------
        model : callable, CommandModel, ot.Function, ot.PointToFieldFunction, ot.RandomVector or None
            A model with the inputs and the outputs of the main one. With None and a cost, you make the coarse runs
            yourself, through ``ask`` and ``tell``. With None alone, the study makes no more coarse runs.
        cost : float, optional
            The cost of one coarse run divided by that of one main run, between 0 and 1.

        Raises
        ------
        TypeError
            If ``model`` is not a model, or comes without a cost.
        ValueError
            If the cost is not between 0 and 1, or the model has other inputs or outputs than the main one. For a Python
            function or a ``CommandModel``, other outputs are found by ``run()``, once both models have made a run.

        Examples
        --------
        >>> algorithm = GuidedStratifiedAlgorithm(lambda x: abs(x[0] * x[1]) + x[2], ot.Normal(3))
        >>> algorithm.setCoarseModel(lambda x: 0.9 * abs(x[0] * x[1]) + x[2], cost=1 / 30)
        >>> algorithm.setMaximumCallsNumber(48)
        >>> algorithm.run()
        >>> result = algorithm.getResult()
        >>> result.getCoarseCallsNumber() > result.getCallsNumber(), result.getCost() <= 48
        (True, True)
        """
        coarse = CoarseModel.of(model, cost, self._keeper.transform)
        names = self._keeper.current().runs.model_names
        if names and coarse.output_names and (mismatch := mismatch_of(coarse.output_names, names)):
            raise ValueError(mismatch)
        self._keeper.coarse = coarse
        self._keeper.bring_up_to_date()

    def _check_coarse_model(self) -> None:
        coarse = self._keeper.coarse
        stored = self._keeper.current().coarse
        if coarse and coarse.model is not None:
            coarse.read_deck(self._keeper.transform.distribution)
            self._policy.check(coarse.model)
            return
        is_wanted = coarse.cost is not None if coarse else bool(stored and stored.is_wanted)
        if is_wanted:
            raise ValueError(
                "the study has a coarse model, which run() cannot call: give it to setCoarseModel. To go on without "
                "it, call setCoarseModel(None)"
            )

    def isCoarseRun(self, id: int) -> bool:
        """Return whether a run that ``ask`` gave is to be made with the coarse model.

        Parameters
        ----------
        id : int
            The id of the run.

        Returns
        -------
        bool
            True for a run of the coarse model, and False for one of the main model.

        Raises
        ------
        ValueError
            If the study has no such run.
        """
        run = validate.integer(id, "id", minimum=0)
        runs = self._keeper.current().all_runs
        if run not in runs:
            raise ValueError(f"unknown id {run}: ask() has given no such run")
        return bool(runs.are_coarse(np.array(run)))

    def getSurrogate(self) -> ot.Function | None:
        """Return the surrogate that you gave to ``setSurrogate``.

        Returns
        -------
        ot.Function or None
            Your surrogate, or None if you gave none.
        """
        return self._keeper.surrogate

    def setSurrogate(self, surrogate: Any) -> None:
        """Start from your own approximation of the model, which the runs then correct.

        Parameters
        ----------
        surrogate : callable, ot.Function or None
            A function with the inputs and outputs of the model, or None to remove it. It must be as cheap as a formula,
            because it is called 10,000 to 100,000 times per stage, or 1,000 to 5,000 times per run.

        Raises
        ------
        TypeError
            If ``surrogate`` is not a function.
        ValueError
            If it has another number of inputs or outputs than the model.
        """
        if surrogate is not None:
            surrogate = self._as_function(to_model(surrogate, self._keeper.transform.distribution, "surrogate"))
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
        """Set the method that gives the confidence intervals.

        Parameters
        ----------
        method : {"replicates"}
            The only method that holds for guided runs.

        Raises
        ------
        ValueError
            If it is any other method.
        """
        super().setIntervalMethod(validate.one_of(method, "method of a guided study", ("replicates",)))

    def _recipe_of(self, experiment: Any) -> Recipe:
        recipe = super()._recipe_of(experiment)
        if not isinstance(recipe, Refined) or len(recipe.initial_boxes) > 1:
            raise ValueError(
                "experiment of a guided study must be a RefinedStratifiedExperiment without initial strata"
            )
        return recipe
