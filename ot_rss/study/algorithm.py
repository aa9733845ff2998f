"""The public algorithm of plain refinement, on which the guided one builds."""

import copy
import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.convert import to_sample
from ot_rss._support.names import position_of
from ot_rss._support.warn import warn
from ot_rss.adapters.distributions import to_distribution
from ot_rss.adapters.models import PlainModel, require_model_first, to_model
from ot_rss.decks.command_model import CommandModel
from ot_rss.decks.results import READING_PARTS
from ot_rss.decks.solver import Solver
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.intervals import METHODS
from ot_rss.estimation.statistics import Statistic, check_statistic
from ot_rss.execution.signals import Signals
from ot_rss.experiments.experiment import Experiment, RefinedStratifiedExperiment
from ot_rss.experiments.fingerprint import Fingerprint
from ot_rss.experiments.recipes import MonteCarlo, Recipe
from ot_rss.experiments.transform import Transform
from ot_rss.guided.sobol_indices import require_independent
from ot_rss.result.study_result import StudyResult
from ot_rss.result.units import curve_of
from ot_rss.state.deck_history import changed_parts
from ot_rss.state.derived import to_derived
from ot_rss.state.plan import Plan
from ot_rss.state.study_state import StudyState
from ot_rss.storage import tables
from ot_rss.storage.study_file import StudyFile
from ot_rss.study import events, fields, model_facts, told
from ot_rss.study.coarse_model import CoarseModel
from ot_rss.study.keeper import StudyKeeper
from ot_rss.study.loop import Loop
from ot_rss.study.rereading import CoarseRereading, Rereading
from ot_rss.study.run_policy import RunPolicy
from ot_rss.study.setters import Setters

_Path = str | os.PathLike[str]


class RefinedStratifiedAlgorithm(Setters):
    """Run a model until its statistics are precise enough.

    The study stops once the confidence interval of each statistic is no wider than the width that you set. If no width
    is set, it runs until the maximum calls number.

    Parameters
    ----------
    model : callable, CommandModel, ot.Function, ot.PointToFieldFunction, ot.RandomVector or None
        The model. A plain function takes one point, and returns a number, a sequence or a dict of named outputs. A
        random vector or an event brings its own distribution, and an event sets the statistic to its probability. With
        None, drive the study with ``ask`` and ``tell``.
    distribution : ot.Distribution, frozen SciPy distribution, list or dict, optional
        The distribution of the inputs. A list or a dict holds independent marginals, from either library. A number in a
        dict is a constant. Leave it out only if the model is a random vector or an event.

    Raises
    ------
    TypeError
        If ``model`` is not a model, or ``distribution`` is not a distribution.
    ValueError
        If the model does not take the inputs of the distribution, or a random vector comes with a distribution.

    Warns
    -----
    UserWarning
        If an ``ot.Function`` names its inputs in another order than the distribution. They are passed by position.

    Examples
    --------
    >>> algorithm = RefinedStratifiedAlgorithm(ot.SymbolicFunction("x", "exp(x)"), ot.Uniform(0.0, 1.0))
    >>> algorithm.setMaximumRelativeWidth(0.001)
    >>> algorithm.run()
    >>> algorithm.getResult().hasConverged()
    True
    """

    _PLAN = Plan

    def __init__(self, model: Any, distribution: Any = None) -> None:
        source = None
        if isinstance(model, ot.RandomVector | ot.RandomVectorImplementation):
            if distribution is not None:
                raise ValueError("distribution must be left out: a random vector or an event brings its own")
            source = events.unpack(model)
            model, distribution = source.model, source.distribution
        require_model_first(model)
        self._check_inputs(len(distribution) if isinstance(distribution, list | tuple | dict) else 1)
        distribution = to_distribution(distribution)
        self._check_inputs(distribution.getDimension())
        transform = Transform(distribution)
        model, field = fields.flattened(model) if isinstance(model, fields.FIELD_MODELS) else (model, None)
        self._command = model if isinstance(model, CommandModel) else None
        self._model = None if model is None else to_model(model, transform.distribution)
        self._keeper = StudyKeeper(self._PLAN, transform, None if isinstance(self._model, PlainModel) else self._model)
        self._keeper.field = field
        self._keeper.model_facts = model_facts.facts_of(model, self._model)
        self._goal, self._policy = self._keeper.goal, RunPolicy()
        self._experiment: Any = None
        if source:
            self._goal.statistics, self._keeper.margin_of = [source.statistic], source.margin_of
            self._model = self._model if source.with_parts is None else source.with_parts
        self._read_deck()

    def _check_inputs(self, count: int) -> None:
        """Raise if there are too many."""

    def _check_coarse_model(self) -> None:
        """Raise an error if the study needs coarse runs that cannot be made here."""

    def _read_deck(self) -> None:
        """Take the deck as it is now, since it may have been repaired."""
        if self._command:
            self._model = solver = self._command._for_distribution(self._keeper.transform.distribution)
            self._keeper.deck = solver.identity
            self._keeper.model_facts = model_facts.facts_of(self._command, solver)
            self._keeper.axes = model_facts.axes_of(solver)

    def _follow_readers(self) -> None:
        """If only the reading of outputs has changed, and every run has kept its folder, read them all again."""
        if _only_reading_differs(self._keeper.current().model.deck, self._keeper.deck):
            self._reread(only_if_whole=True)

    def _reread(self, only_if_whole: bool) -> int:
        assert isinstance(self._model, Solver)
        with self._keeper.writing(with_deck=False) as study:
            workplace = self._policy.workplace(self._keeper, self._model)
            count = Rereading(study, self._model, workplace).apply(only_if_whole)
            self._keeper.derived.checked.clear()  # a new output may change what a derived one gives
            if self._keeper.coarse:
                self._reread_coarse_runs(study, self._keeper.coarse)
        return count

    def _reread_coarse_runs(self, study: StudyState, coarse: CoarseModel) -> None:
        """Read them again if only their reading has changed. If any cannot be, the coarse model counts as another."""
        coarse.read_deck(self._keeper.transform.distribution)
        solver = coarse.model
        if (
            study.coarse
            and isinstance(solver, Solver)
            and _only_reading_differs(study.coarse.model.deck, solver.identity)
        ):
            workplace = self._policy.workplace(self._keeper, solver, is_coarse=True)
            with suppress(ValueError):  # the main runs have been read, and must be saved
                CoarseRereading(study, solver, workplace).apply(only_if_whole=True)
        coarse.put_into(study)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(statistics={self._goal.statistics})"

    def run(self) -> None:
        """Add runs until there is a reason to stop, going on from any earlier ones.

        After SIGINT or SIGTERM, it saves the finished runs. It then calls your handler of that signal, if you have one.

        Raises
        ------
        ValueError
            If the model is None, if it has changed since the earlier runs, or if the settings do not fit the model or
            each other. Also if the function of a derived output is missing or fails.
        FileNotFoundError
            If the program of a :class:`CommandModel` is not found, or may not be executed.
        RuntimeError
            If the study is already running, if another writer is using its file, or if Slurm refuses a job.
        OSError
            If the study file cannot be written. The runs that it lacks stay in memory.
        KeyboardInterrupt, SystemExit
            After SIGINT and SIGTERM respectively, unless you have set a handler.

        Warns
        -----
        UserWarning
            Once for each reason to doubt the result.
        """
        if self._model is None:
            raise ValueError("model is None, so there is nothing to run: use ask() and tell()")
        self._read_deck()
        runs = self._keeper.current().runs
        if missing := [name for name in runs.derived_names if name not in self._keeper.derived.by_name]:
            raise ValueError(f"the study has the derived output {missing[0]!r}: give its function to addDerivedOutput")
        self._follow_readers()
        runs = self._keeper.current().runs
        if not isinstance(self._model, PlainModel) or runs.has_outputs:
            self._goal.check_outputs(self.getOutputDescription())
        self._policy.check(self._model)
        self._check_coarse_model()
        with Signals() as signals, self._keeper.writing(with_goal=True) as study:
            if not study.doubt:
                Loop(self._keeper, self._model, self._policy, signals).run()
        warn(*self.getResult().getWarnings())
        self._warn_of_stray_units()

    def _warn_of_stray_units(self) -> None:
        study = self._keeper.study
        names = {*study.runs.input_names, *study.runs.output_names, *self._keeper.derived.by_name}
        names |= {*map(curve_of, names), *(axis for axis, _ in study.axes.values())}
        if study.runs.has_every_output and (strays := [name for name in study.units if name not in names]):
            warn(f"setUnits names {validate.listed(strays)}, which is no input or output, so its unit is not shown.")

    def getResult(self) -> StudyResult:
        """Return the result of the runs so far.

        It may be called at any time, even while another process runs the study.

        Returns
        -------
        StudyResult
            The estimates, their confidence intervals and the runs.

        Warns
        -----
        UserWarning
            If the model has changed since the runs were made, so that the result is that of the earlier model.
        """
        keeper = self._keeper
        keeper.bring_up_to_date()
        study = keeper.current()
        if keeper.started is not None:
            keeper.learn()
        if change := keeper.model_change():
            warn(f"This result is of the earlier model. {change}")
        return StudyResult(dataclasses.replace(study, goal=keeper.current_goal()), keeper.transform.distribution)

    def ask(self, k: int) -> tuple[list[int], ot.Sample]:
        """Return the ids and inputs of new runs, for you to make.

        The runs stay pending until ``tell`` or ``importOutputs`` records their outputs.

        Parameters
        ----------
        k : int
            The number of runs, which may be 0.

        Returns
        -------
        ids : list of int
            The id of each run, which is its row in the study. Those of a coarse model start at 1,000,000.
        X : ot.Sample
            The inputs, with one row per run.

        Raises
        ------
        ValueError
            If ``k`` is negative, if the maximum calls number is too small for the design, or if the study cannot go on,
            for example because the model has changed.

        Warns
        -----
        UserWarning
            If it returns fewer than ``k`` runs. This happens at the maximum calls number, and where a guided study must
            first be told the pending runs. After ``setAsynchronous(True)``, it waits only for coarse runs.

        Examples
        --------
        >>> algorithm = RefinedStratifiedAlgorithm(None, {"x": ot.Uniform(0.0, 1.0)})
        >>> ids, X = algorithm.ask(4)
        >>> ids, X.getSize()
        ([0, 1, 2, 3], 4)
        """
        k = validate.integer(k, "k", minimum=0)
        with self._keeper.writing(with_goal=True) as study:
            if study.doubt:
                raise ValueError(study.doubt)
            ids = self._keeper.issue_to_user(k)
            study.asked = study.runs.size
        if len(ids) < k:
            cause = "the next ones depend on the pending runs"
            if study.runs.size >= self._keeper.most_runs():
                cause = "the maximum calls number allows no more"
            warn(f"ask({k}) gives only {len(ids)} runs: {cause}.")
        return ids.tolist(), to_sample(study.all_runs.inputs_of(ids), study.runs.input_names)

    def tell(self, ids: Sequence[int], Y: Any, replace: bool = False) -> None:
        """Record the outputs of runs, in any order and in any batches.

        Telling the same value twice is harmless.

        Parameters
        ----------
        ids : sequence of int
            The ids of the runs, as ``ask`` returned them.
        Y : 2-d sequence of float, pandas.DataFrame or sequence of dict
            The outputs, with one row per id. Columns are matched by name if ``Y`` has the names of the outputs, and
            rows are matched by its ``id`` if it has one. NaN, infinity or a masked value marks a run as failed, and a
            later value replaces that mark.
        replace : bool, default False
            Whether a new value replaces a stored one. The study file keeps the replaced value apart.

        Raises
        ------
        ValueError
            If an id is unknown, a value conflicts with a stored one, or ``Y`` does not match the ids or the outputs.
            Nothing is recorded then.

        Examples
        --------
        >>> algorithm = RefinedStratifiedAlgorithm(None, {"x": ot.Uniform(0.0, 1.0)})
        >>> ids, X = algorithm.ask(4)
        >>> algorithm.tell(ids[:3], [[x[0] ** 2] for x in X[:3]])
        >>> algorithm.getPending()[0]
        [3]
        """
        numbers = told.whole_numbers(ids := list(ids) if isinstance(ids, Iterator) else ids)
        if not numbers.size and not len(Y):
            return
        with self._keeper.writing() as study:
            outputs, names, form = told.outputs_of(ids, Y, study.runs)
            study.corrected(study.all_runs.tell(numbers, outputs, names, replace=replace))
            study.runs.form = study.runs.form or form

    def redoFailedRuns(self, ids: Sequence[int] | None = None) -> None:
        """Make failed runs pending again, at the same points.

        Call ``run()`` afterwards to make them. A guided study plans anew any later stage that has given no output.

        Parameters
        ----------
        ids : sequence of int, optional
            The ids of the runs to make again. By default, all failed runs are made again. Those of a coarse model count
            only if the study has given that model up.

        Raises
        ------
        ValueError
            If an id is not that of a failed run.
        """
        failed = self._keeper.current().all_runs.worth_redoing()
        chosen = failed if ids is None else np.unique(told.whole_numbers(ids)).tolist()
        if others := sorted(set(chosen) - set(failed)):
            raise ValueError(f"ids must be those of failed runs, which {validate.listed(others)} are not")
        self._follow_readers()
        with self._keeper.writing() as study:
            study.redo([run for run in chosen if run in study.runs.failures])
            if coarse := study.coarse:
                coarse.runs.redo([row for row in coarse.own_failures if coarse.runs.first_id + row in chosen])
            study.halt = None if chosen else study.halt

    def rereadOutputs(self) -> int:
        """Read the kept folders of the runs again, with no new run.

        Use it after you correct a pattern, a ``Column``, a reader, ``success``, ``failure`` or ``exitCodes``, or add an
        output. Failed runs whose outputs can now be read count as finished. Before any stored value changes, a warning
        says which. A guided study then fits its stages again, so its intervals stay valid.

        Returns
        -------
        int
            The number of runs that were read.

        Raises
        ------
        ValueError
            If the model is not a ``CommandModel``, if no folder is kept, if every run would fail, or if the
            outputs are not the same ones as before and a run that has outputs has no folder. Nothing is changed then.
        """
        if not self._command:
            raise ValueError("rereadOutputs needs a CommandModel, whose outputs are read from the folders of its runs")
        self._read_deck()
        return self._reread(only_if_whole=False)

    def getPending(self) -> tuple[list[int], ot.Sample]:
        """Return the ids and inputs of the runs that were asked for and not yet told.

        Returns
        -------
        ids : list of int
            The id of each pending run.
        X : ot.Sample
            The inputs, with one row per run.
        """
        runs = self._keeper.current().all_runs
        ids = runs.pending()
        return ids.tolist(), to_sample(runs.inputs_of(ids), runs.main.input_names)

    def exportPending(self, path: _Path) -> int:
        """Write the pending runs to a CSV or .xlsx file.

        Call ``ask`` first. Each row has an ``id``, the inputs, and empty outputs to fill in for ``importOutputs``.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Returns
        -------
        int
            The number of runs that were written.

        Raises
        ------
        ValueError
            If ``path`` is the study file.
        """
        if self._keeper.file is not None and Path(path).resolve() == self._keeper.file.path:
            raise ValueError("path is the study file, which the export would overwrite")
        return tables.write_inputs(Path(path), self._keeper.current().all_runs)

    def importOutputs(self, path: _Path, decimalMark: str | None = None, replace: bool = False) -> int:
        """Read the outputs of runs from a CSV or .xlsx file.

        Parameters
        ----------
        path : str or path-like
            A file of at most 100 MB with an ``id`` column. An empty output cell means that the run is not yet made.
        decimalMark : {".", ","}, optional
            The decimal mark, which settles how to read a number such as ``1,234``. By default, it is inferred.
        replace : bool, default False
            Whether a new value replaces a stored one, as in ``tell``.

        Returns
        -------
        int
            The number of rows whose outputs were read.

        Raises
        ------
        ValueError
            If anything in the file is ambiguous or does not match the study. Nothing is imported then.

        Warns
        -----
        UserWarning
            If rows have NA or only some of their outputs. They count as not yet run.
        """
        if decimalMark is not None:
            validate.one_of(decimalMark, "decimalMark", (".", ","))
        with self._keeper.writing() as study:
            try:
                table = tables.read_outputs(Path(path), study.all_runs, decimalMark)
                if table.ids:
                    rows = np.array(table.ids), table.values, table.names, table.places, table.reasons
                    study.corrected(study.all_runs.tell(*rows, replace))
            except ValueError as error:
                raise ValueError(f"nothing was imported from {path}: {error}") from None
        if table.unfinished:
            warn(
                f"{len(table.unfinished)} rows of {path} have NA or only some of their outputs, and count as not yet "
                f"run (rows {validate.listed(table.unfinished)}). Write NaN for a failed run.",
            )
        return len(table.ids)

    def setStatistics(self, statistics: Sequence[Statistic]) -> None:
        """Set the statistics that must meet the width.

        By default, only the mean must. A result gives other statistics too.

        Parameters
        ----------
        statistics : Statistic or sequence of Statistic
            The statistics, such as ``[Mean(), Quantile(0.99)]``.

        Raises
        ------
        TypeError
            If one of them is not a :class:`Statistic`.
        ValueError
            If there is none, or if Sobol' indices are asked of dependent inputs.
        """
        chosen = list(statistics) if isinstance(statistics, Iterable) else [statistics]
        if not chosen:
            raise ValueError("statistics must hold at least one statistic")
        if any(isinstance(each, SobolIndices) for each in chosen):
            require_independent(self._keeper.transform.quick)
        self._goal.statistics = [check_statistic(each, "each of statistics") for each in chosen]

    def getTargetOutputs(self) -> list[str | int] | None:
        """Return the outputs that must meet the width.

        Returns
        -------
        list of str or int, or None
            Their names or indices, or None if all outputs must.
        """
        return copy.copy(self._goal.target_outputs)

    def setTargetOutputs(self, outputs: Sequence[str | int] | None) -> None:
        """Set the outputs that must meet the width. The others are still estimated.

        Parameters
        ----------
        outputs : sequence of str or int, or None
            Their names or indices. None, the initial setting, stands for all outputs.

        Raises
        ------
        ValueError
            If the sequence is empty, or if the outputs are already known and it names another.
        """
        if outputs is None:
            self._goal.target_outputs = None
            return
        given = (
            list(outputs)
            if isinstance(outputs, Iterable | ot.Indices | ot.Description) and not isinstance(outputs, str)
            else [outputs]
        )
        chosen = [each if isinstance(each, str) else validate.integer(each, "each of outputs", 0) for each in given]
        if not chosen:
            raise ValueError("outputs must hold at least one output, or be None for all")
        for each in chosen if (names := self.getOutputDescription()) else ():
            position_of(each, names)
        self._goal.target_outputs = list(chosen)

    def getExperiment(self) -> Any:
        """Return the experiment whose design the study grows.

        Returns
        -------
        ot.WeightedExperiment
            The experiment that was set, or else a :class:`RefinedStratifiedExperiment` of size 32.
        """
        return self._experiment or RefinedStratifiedExperiment(self._keeper.transform.distribution, 32)

    def setExperiment(self, experiment: Any) -> None:
        """Set the experiment whose design the study grows.

        The study does not converge with fewer runs than the size of the experiment. The experiment cannot change after
        the first run.

        Parameters
        ----------
        experiment : ot.WeightedExperiment
            Any experiment of this package, or ``ot.MonteCarloExperiment``. A guided study takes only a
            :class:`RefinedStratifiedExperiment` without initial strata.

        Raises
        ------
        TypeError
            If the experiment is of a kind that cannot grow.
        ValueError
            If it has another distribution than the algorithm, if the study began with another experiment, or if a
            guided study cannot use it.
        """
        self._keeper.choose(recipe=self._recipe_of(experiment))
        self._experiment = copy.deepcopy(experiment)

    def _recipe_of(self, experiment: Any) -> Recipe:
        transform = self._keeper.transform
        if not isinstance(experiment, Experiment | ot.MonteCarloExperiment):
            raise TypeError(
                f"experiment must be able to grow, which {type(experiment).__name__} cannot: use an ot_rss "
                "experiment, such as HierarchicalLHSExperiment for a Latin hypercube, or ot.MonteCarloExperiment"
            )
        unset = isinstance(experiment, ot.MonteCarloExperiment) and experiment.getDistribution() == ot.Distribution()
        if not unset and not Fingerprint.of(Transform(experiment.getDistribution())).matches(transform):
            raise ValueError("experiment has another distribution than the algorithm")
        return experiment._recipe if isinstance(experiment, Experiment) else MonteCarlo(transform, experiment.getSize())

    def getIntervalMethod(self) -> str:
        """Return the method that gives the confidence intervals.

        Returns
        -------
        str
            One of ``"replicates"``, ``"pairs"`` and ``"bootstrap"``.
        """
        return self._keeper.current_goal().method

    def setIntervalMethod(self, method: str) -> None:
        """Set the method that gives the confidence intervals.

        Parameters
        ----------
        method : {"replicates", "pairs", "bootstrap"}
            With ``"replicates"``, the initial setting, the study grows 8 independent designs. With ``"pairs"`` or
            ``"bootstrap"``, it grows one design.

        Raises
        ------
        ValueError
            If the method is unknown, or does not suit the designs with which the study began.
        """
        self._keeper.choose(method=validate.one_of(method, "method", METHODS))

    def getStudyFile(self) -> str | None:
        """Return the path of the study file.

        Returns
        -------
        str or None
            The path, or None if the study is only in memory.
        """
        return str(self._keeper.file.path) if self._keeper.file else None

    def setStudyFile(self, path: _Path) -> None:
        """Keep the study in an SQLite file, to which each run is committed as it ends.

        If the file already holds a study, that study goes on.

        Parameters
        ----------
        path : str or path-like
            A file in a folder that exists.

        Raises
        ------
        ValueError
            If the folder does not exist, or the file is damaged, of a newer format or not a study file. Also if it
            holds a study of another distribution or kind, or holds a study while this algorithm has runs of its own.
        OSError
            If the file cannot be read or written.
        """
        file = StudyFile(path)
        if str(file.path) != self.getStudyFile():
            self._keeper.attach(file)
            self._keeper.bring_up_to_date()

    def getName(self) -> str:
        """Return the title of the study.

        Returns
        -------
        str
            The title that was set, or else that of the study file.
        """
        return self._keeper.current().title if self._keeper.title is None else self._keeper.title

    def setName(self, text: str) -> None:
        """Set the title of the study, which its file keeps and its report shows.

        Parameters
        ----------
        text : str
            The title.

        Raises
        ------
        TypeError
            If ``text`` is not a string.
        """
        if not isinstance(text, str):
            raise TypeError(f"text must be a string, got {text!r}")
        self._keeper.title = text
        self._keeper.bring_up_to_date()

    def getUnits(self) -> dict[str, str]:
        """Return the units of the inputs and outputs.

        Returns
        -------
        dict
            The units that were set, or else those of the study file, by name.
        """
        return dict(self._keeper.current().units if self._keeper.units is None else self._keeper.units)

    def setUnits(self, units: Mapping[str, str]) -> None:
        """Set the units that the printed result, the graphs and the report show. Nothing is converted.

        Parameters
        ----------
        units : dict
            The unit of each input or output that has one, by name, such as ``{"load": "N"}``. The name of a curve
            stands for all its values.

        Raises
        ------
        TypeError
            If it is not a dict of strings.

        Examples
        --------
        >>> algorithm = RefinedStratifiedAlgorithm(lambda load: {"stress": load / 2}, {"load": ot.Normal(8, 1)})
        >>> algorithm.setUnits({"load": "N", "stress": "MPa"})
        >>> algorithm.setMaximumCallsNumber(64)
        >>> algorithm.run()
        >>> algorithm.getResult().drawCDF().getXTitle()
        'stress (MPa)'
        """
        if not isinstance(units, Mapping) or not all(isinstance(each, str) for each in (*units, *units.values())):
            raise TypeError(f'units must be a dict of strings by name, such as {{"load": "N"}}, got {units!r}')
        self._keeper.units = dict(units)
        self._keeper.bring_up_to_date()

    def addDerivedOutput(self, name: str, function: Any) -> None:
        """Add an output that is computed from those of the model, such as their maximum.

        It costs no run, and a study file keeps its values. A guided study fits the outputs of the model, which are
        smoother than the derived one.

        Parameters
        ----------
        name : str
            The name of the new output.
        function : callable or ot.Function
            It takes the outputs of one run, in the form in which the model returns them, and returns a number. It must
            be as cheap as a formula, because a guided study calls it up to 100,000 times per stage.

        Raises
        ------
        TypeError
            If ``name`` is not a non-empty string, or ``function`` is not callable.
        ValueError
            If the model has an output of that name, or the function does not give one finite number for each run.

        Examples
        --------
        >>> model = ot.SymbolicFunction(["x"], ["left", "right"], "left := -x; right := 2 * x")
        >>> algorithm = RefinedStratifiedAlgorithm(model, ot.Normal())
        >>> algorithm.addDerivedOutput("worst", max)
        >>> algorithm.getOutputDescription()
        ['left', 'right', 'worst']
        """
        derived = to_derived(name, function)
        try:
            self._keeper.derived.add(derived, self._keeper.current().runs)
        except ValueError:  # it may use an output that is yet to be read from the folders
            self._follow_readers()
            self._keeper.derived.add(derived, self._keeper.current().runs)
        self._keeper.bring_up_to_date()

    def getModelVersion(self) -> str | None:
        """Return the version of the model.

        Returns
        -------
        str or None
            The version that was set, or else that of the study file, or None if there is neither.
        """
        return self._keeper.model_version or self._keeper.current().model.version

    def setModelVersion(self, text: str) -> None:
        """Say which version of the model this is.

        Use it where the study cannot see a change for itself, as with a solver. A study refuses to go on with another
        version than the one that made its runs.

        Parameters
        ----------
        text : str
            Any text that identifies the version.

        Raises
        ------
        TypeError
            If ``text`` is not a non-empty string.
        """
        if not isinstance(text, str) or not text:
            raise TypeError(f"text must be a non-empty string, got {text!r}")
        self._keeper.model_version = text

    def getOutputDescription(self) -> list[str]:
        """Return the names of the outputs.

        Returns
        -------
        list of str
            The names, with those of the derived outputs last. The list is empty until the outputs are known.
        """
        runs = self._keeper.current().runs
        derived = dict.fromkeys([*runs.derived_names, *self._keeper.derived.by_name])
        return [*runs.model_names, *derived] if runs.model_names else []

    def setOutputDescription(self, names: Sequence[str]) -> None:
        """Name the model's outputs, so that ``importOutputs`` can tell them from other columns.

        Parameters
        ----------
        names : sequence of str
            One name for each output of the model, in the model's order.

        Raises
        ------
        ValueError
            If there is no name, if one is empty, or if the names do not fit the outputs that the study has.
        """
        names = [names] if isinstance(names, str) else list(names)
        if not names or not all(isinstance(name, str) and name for name in names):
            raise ValueError(f"names must be one or more non-empty strings, got {names!r}")
        self._keeper.name_outputs(names)


def _only_reading_differs(before: dict[str, int], now: dict[str, int]) -> bool:
    """Return whether two decks differ, and only in how their outputs are read."""
    changed = changed_parts(before, now)
    return bool(before and now and changed) and all(part.startswith(READING_PARTS) for part in changed)
