"""The result of a study, as the user holds it. It checks arguments, and hands the work to the other files here."""

import os
from typing import Any

import openturns as ot
from scipy import special

from ot_rss._pickling import Pickled, Plain
from ot_rss._support import display, validate
from ot_rss._support.convert import data_frame, to_point
from ot_rss._support.names import position_of
from ot_rss._support.validate import Array
from ot_rss._support.warn import warn
from ot_rss.adapters.distributions import to_distribution
from ot_rss.compat.pickles import of_release_2
from ot_rss.estimation.estimator import Estimator
from ot_rss.estimation.indices import FirstOrderIndices, TotalOrderIndices
from ot_rss.estimation.limits import OutOfLimits
from ot_rss.estimation.statistics import Event, Statistic, check_statistic
from ot_rss.experiments.transform import Transform
from ot_rss.result import drawing, messages, printout, what_if
from ot_rss.result.methods import analysis_of
from ot_rss.result.reliability import Reliability, limit_shares
from ot_rss.result.study_analysis import StudyAnalysis
from ot_rss.state.study_state import StudyState
from ot_rss.storage.study_file import StudyFile, check_distribution, read_study


class StudyResult(Estimator, Pickled):
    """The runs of a study so far, and what follows from them. Later runs do not change it.

    It comes from an algorithm's ``getResult`` or from :func:`loadResult`, and prints as a table.
    It counts the runs up to the first that is still pending, so that fast runs cannot bias it.

    Parameters
    ----------
    study, distribution
        The private state of a study, and the law of its inputs. You never pass them yourself.

    Examples
    --------
    >>> import ot_rss
    >>> algorithm = ot_rss.GuidedStratifiedAlgorithm(lambda x: 3 - x[0], ot.Normal(2))
    >>> algorithm.setStatistics([ot_rss.Probability(ot.Less(), 0.0)])
    >>> algorithm.setMaximumRelativeWidth(0.2)
    >>> algorithm.run()
    >>> result = algorithm.getResult()
    >>> result.hasConverged(), round(result.getReliabilityIndex(), 1)
    (True, 3.0)
    >>> [round(factor, 1) for factor in result.getImportanceFactors()]
    [1.0, 0.0]
    """

    _analysis: StudyAnalysis

    def __init__(self, study: StudyState, distribution: ot.Distribution | None) -> None:
        counted = study.snapshot()
        waiting = study.runs.size - len(study.runs.pending()) - counted.runs.size
        self._hold(analysis_of(counted, distribution), waiting)

    def _hold(self, analysis: StudyAnalysis, waiting: int) -> None:
        self._analysis = analysis
        self._reliability = Reliability(analysis)
        self._waiting = waiting

    def _viewed(self, given_success: bool, other_law: Transform | None) -> "StudyResult":
        result = type(self).__new__(type(self))
        result._hold(self._analysis.viewed(given_success, other_law), self._waiting)
        return result

    def _to_plain(self) -> Plain:
        analysis = self._analysis
        return {
            "state": analysis.state.to_plain(),
            "distribution": analysis.own_law,
            "waiting": self._waiting,
            "given_success": analysis.given_success,
            "reweighted": analysis.other_law and analysis.other_law.distribution,
        }

    def _from_plain(self, state: Plain) -> None:
        plain = state["state"]
        study = StudyState.from_plain(plain if "label" in plain else of_release_2(plain))
        other_law = None if state.get("reweighted") is None else Transform(state["reweighted"])
        self._hold(analysis_of(study, state["distribution"], state["given_success"], other_law), state["waiting"])

    def __repr__(self) -> str:
        return display.as_text(*self.summary())

    def _repr_html_(self) -> str:
        return display.as_html(*self.summary())

    # The state of the study

    def getName(self) -> str:
        """Return the title of the study.

        Returns
        -------
        str
            The text that was given to the algorithm's ``setName``, or an empty one.
        """
        return self._analysis.state.title

    def getCallsNumber(self) -> int:
        """Return the number of runs in the result.

        Returns
        -------
        int
            It includes the failed runs, and none of a coarse model.
        """
        return self._analysis.size

    def getCoarseCallsNumber(self) -> int:
        """Return the number of runs of the coarse model.

        Returns
        -------
        int
            It includes the failed runs, and is 0 if the study has no coarse model.
        """
        coarse = self._analysis.state.coarse
        return coarse.made if coarse else 0

    def getCost(self) -> float:
        """Return the cost of the runs, in runs of the main model.

        Returns
        -------
        float
            The main runs, plus the coarse runs times the cost that was given to ``setCoarseModel``.
        """
        return self._analysis.state.cost

    def hasConverged(self) -> bool:
        """Return whether the study has met its goal.

        Returns
        -------
        bool
            True if every requested statistic of every output meets its width, with no failed run in the way.
        """
        return self._analysis.has_converged()

    def isGuided(self) -> bool:
        """Return whether a surrogate serves any requested statistic.

        Returns
        -------
        bool
            False if the study is plain, is still in its pilot, or fell back to plain refinement.
        """
        return self._analysis.is_guided()

    def getStopReason(self) -> str:
        """Return why the study stopped.

        Returns
        -------
        str
            It starts with ``converged``, ``budget``, ``failed runs``, ``time``, ``callback``, ``interrupted``,
            ``not finished`` or ``doubtful points``.
        """
        return messages.stop_reason(self._analysis)

    def getWarnings(self) -> list[str]:
        """Return the reasons to doubt the result.

        Returns
        -------
        list of str
            The warnings that ``run()`` issues when it ends.
        """
        return messages.warnings_of(self._analysis)

    def getForecast(self) -> dict[str, Any] | None:
        """Return what the study expects still to need.

        Returns
        -------
        dict or None
            It is None if the study has converged or cannot tell. Otherwise ``"runs"`` and ``"seconds"`` each hold a
            low, the likeliest and a high number. The seconds are at the pace of the last ``run()``, and are None if
            there was none or its runs were instant.
        """
        runs = printout.runs_still_needed(self._analysis)
        if runs is None:
            return None
        pace = self._analysis.state.pace
        return {"runs": runs, "seconds": tuple(pace * count for count in runs) if pace else None}

    def getErrorBudget(self, statistic: Statistic) -> dict[str, ot.Point]:
        """Return the half-width that each source of error gives the interval.

        "How guidance works" in the manual says how they combine. Plain runs have only ``"observed errors"``.

        Parameters
        ----------
        statistic : Statistic
            The statistic whose interval is to be explained.

        Returns
        -------
        dict of ot.Point
            For the name of each term, its value for each output.

        Raises
        ------
        ValueError
            If the statistic has no interval.
        """
        analysis = self._analysis
        statistic = check_statistic(statistic)
        if not isinstance(statistic, Event) or not analysis.size:
            analysis.unknown_values(statistic)
        terms = analysis.latest(statistic).budget(analysis.term_names)
        return {name: to_point(term) for name, term in terms.items()}

    # Failed and suspect runs

    def getFailedRuns(self) -> dict[int, str]:
        """Return the cause of each failed run.

        Returns
        -------
        dict
            The causes by id. An id is a row of the input sample.
        """
        return dict(self._analysis.state.runs.failures)

    def getFailedProbability(self) -> float:
        """Return the estimated probability that the model fails.

        Returns
        -------
        float
            In a plain study it is the weight of the failed runs. A guided one estimates the region where they lie.

        Warns
        -----
        UserWarning
            If that region could be ten times as likely.
        """
        failed = self._analysis.failed
        if failed.undecided_bound:
            warn(
                f"The runs do not decide how often the model fails: it could be up to {failed.undecided_bound:.2g}. "
                "Runs at the border of that region would settle it: study a probability with "
                "setFailedRunPolicy('event')."
            )
        return failed.probability

    def getSuspectRuns(self) -> list[int]:
        """Return the runs that a second run, very near, contradicts.

        Returns
        -------
        list of int
            Their ids. Only a guided study looks for such runs.
        """
        return self._analysis.suspect_runs()

    # The same runs, for another distribution

    def getConditionalOnSuccess(self) -> "StudyResult":
        """Return the result for the inputs on which the model does not fail.

        That is another distribution than the one you gave, since runs tend to fail at its extremes.

        Returns
        -------
        StudyResult
            A result with its own estimates and intervals.

        Raises
        ------
        ValueError
            If no run has succeeded.
        """
        if len(self.getFailedRuns()) == self._analysis.size:
            raise ValueError("no run has succeeded, so nothing can be estimated")
        return self._viewed(True, self._analysis.other_law)

    def getReweighted(self, distribution: Any) -> "StudyResult":
        """Return the result under other laws of the same inputs, from the same runs.

        Parameters
        ----------
        distribution : ot.Distribution, list or dict
            The other laws, given as to an algorithm. A dict may name its inputs in any order. A dict or a list keeps
            the dependence among the inputs of this result. To change that too, use :func:`buildDistribution`.

        Returns
        -------
        StudyResult
            A result with its own intervals, which widen as the laws part.

        Raises
        ------
        ValueError
            If the runs do not cover the other law, as when it has a wider support.
        """
        analysis = self._analysis
        analysis.require_outputs([])
        present_law = analysis.other_law.quick if analysis.other_law else analysis.require_transform("reweighting")
        law = what_if.law_of(distribution, analysis.input_names, present_law)
        result = self._viewed(analysis.given_success, law)
        try:
            what_if.require_cover(result._analysis)
        except ValueError as error:
            raise ValueError(f"the runs cannot be reweighted to this distribution: {error}") from None
        return result

    # Reliability

    def getReliabilityIndex(self, statistic: Statistic | None = None) -> float:
        """Return the generalised reliability index of a probability.

        Parameters
        ----------
        statistic : Probability or OutOfLimits, optional
            By default, the first probability that was requested. It must be for one output, or join its outputs.

        Returns
        -------
        float
            The normal score that has this probability above it.

        Raises
        ------
        TypeError
            If the statistic is no probability.
        """
        probability = self.getEstimate(self._reliability.event_of(statistic))[0]
        return float(-special.ndtri(probability))

    def getMeanPointInEventDomain(self, statistic: Statistic | None = None) -> ot.PointWithDescription:
        """Return the mean of the inputs where an event occurs.

        Of several separate regions it takes the largest, and warns. Where a region curves around its mean, the point
        is moved outward into it.

        Parameters
        ----------
        statistic : Probability or OutOfLimits, optional
            As for :meth:`getReliabilityIndex`.

        Returns
        -------
        ot.PointWithDescription
            A value for each input.

        Raises
        ------
        ValueError
            If no run has met the event.
        """
        region = self._reliability.largest_region(self._reliability.event_of(statistic))
        return _described(region.point, self._analysis.input_names)

    def getImportanceFactors(self, statistic: Statistic | None = None) -> ot.PointWithDescription:
        """Return each input's share of the squared distance to the mean point of an event, in the standard space.

        With dependent inputs, each factor is for what its input adds to those before it. A region that surrounds its
        mean point, such as the outside of a circle, has the factors of its mean squares.

        Parameters
        ----------
        statistic : Probability or OutOfLimits, optional
            As for :meth:`getReliabilityIndex`.

        Returns
        -------
        ot.PointWithDescription
            A share for each input. They sum to 1.

        Raises
        ------
        ValueError
            If no run has met the event.

        Warns
        -----
        UserWarning
            If the event has several regions, or if the runs cannot tell where it occurs.
        """
        region = self._reliability.largest_region(self._reliability.event_of(statistic))
        return _described(self._reliability.importance_factors(region), self._analysis.input_names)

    def getFailureRegions(self, statistic: Statistic | None = None) -> list[dict[str, Any]]:
        """Return each separate region of an event.

        Parameters
        ----------
        statistic : Probability or OutOfLimits, optional
            As for :meth:`getReliabilityIndex`.

        Returns
        -------
        list of dict
            For each region, the largest first, its ``"share"``, its mean ``"point"`` and its importance ``"factors"``.

        Raises
        ------
        ValueError
            If no run has met the event.
        """
        names = self._analysis.input_names
        return [
            {
                "share": region.share,
                "point": _described(region.point, names),
                "factors": _described(self._reliability.importance_factors(region), names),
            }
            for region in self._reliability.regions(self._reliability.event_of(statistic))
        ]

    def getLimitShares(self, statistic: Statistic | None = None) -> ot.PointWithDescription:
        """Return, for each limit of an :class:`OutOfLimits`, the share of its probability in which it is passed.

        Parameters
        ----------
        statistic : OutOfLimits, optional
            By default, the first probability that was requested.

        Returns
        -------
        ot.PointWithDescription
            The shares, which sum to more than 1 where several limits are passed at once. If failed runs count as the
            event, they have their own share, which comes last.

        Raises
        ------
        TypeError
            If the statistic is no :class:`OutOfLimits`.
        """
        event = self._reliability.event_of(statistic)
        if not isinstance(event, OutOfLimits):
            raise TypeError(f"statistic must be an OutOfLimits, got {event!r}")
        self._analysis.unknown_values(event)
        self._reliability.warn_if_unplaced(event)
        names, shares = limit_shares(self._analysis, event)
        return _described(shares, names)

    # Graphs

    def drawConvergence(self, statistic: Statistic | None = None, marginal: int | str = 0) -> ot.Graph:
        """Draw an estimate and its interval against the number of runs.

        Parameters
        ----------
        statistic : Statistic, optional
            By default, the first that was requested.
        marginal : int or str, optional
            The index or the name of one of its values: by default, the first.

        Returns
        -------
        ot.Graph
            Three curves, with the runs on a logarithmic scale.
        """
        self._analysis.require_outputs([])
        return drawing.convergence(self._analysis, self._given_or_first(statistic), marginal)

    def drawRuns(self, firstInput: int | str | None = None, secondInput: int | str | None = None) -> ot.Graph:
        """Draw where the runs went, on two inputs.

        Parameters
        ----------
        firstInput, secondInput : int or str, optional
            Their indices or names. By default they are the inputs that matter most: to the first requested
            probability, or else by their rank correlations. If only one varies, the second axis is the first output.

        Returns
        -------
        ot.Graph
            The runs. Those in the event of the first requested probability are marked, and so are failed runs.
        """
        self._analysis.require_outputs([])
        chosen = [each for each in (firstInput, secondInput) if each is not None]
        return drawing.runs(self._analysis, self._reliability, chosen)

    def drawCoarseModel(self, marginal: int | str = 0) -> ot.Graph:
        """Draw the output of the main model against that of the coarse one, at the points where both were run.

        The narrower the cloud, the more the coarse model saves. It need not lie on the diagonal.

        Parameters
        ----------
        marginal : int or str, optional
            The index or the name of an output of the model. By default, the first.

        Returns
        -------
        ot.Graph
            The points, with the line on which both outputs are equal.

        Raises
        ------
        ValueError
            If the two models have given that output at no common point.
        """
        column = position_of(marginal, self._analysis.state.runs.model_names)
        return drawing.coarse_against_main(self._analysis, column)

    def drawSeries(self, statistic: Statistic | None = None, marginal: int | str = 0) -> ot.Graph:
        """Draw an estimate and its interval along one curve or a field's mesh, or else along the model's outputs.

        Parameters
        ----------
        statistic : Statistic, optional
            By default, the first that was requested.
        marginal : int or str, optional
            The index or the name of the curve, or of the component of a field: by default, the first.

        Returns
        -------
        ot.Graph
            Three curves. The interval holds at each place on its own, and not at all places at once.

        Raises
        ------
        ValueError
            If the statistic does not give one value for each output.
        """
        return drawing.series(self._analysis, self._given_or_first(statistic), marginal)

    def drawSobolIndices(self, marginal: int | str = 0) -> ot.Graph:
        """Draw the first-order and total indices of one output.

        Parameters
        ----------
        marginal : int or str, optional
            The index or the name of the output: by default, the first.

        Returns
        -------
        ot.Graph
            Two points for each input, with their intervals.

        Raises
        ------
        ValueError
            If the inputs are dependent, or the runs too few.
        """
        analysis = self._analysis
        analysis.require_outputs([])
        column = position_of(marginal, analysis.output_names)
        statistics: dict[str, Statistic] = {}
        for legend, kind in (("first order", FirstOrderIndices), ("total", TotalOrderIndices)):
            statistics[legend] = kind() if kind() in analysis.goal.statistics else kind(column)
            self.getEstimate(statistics[legend])  # it says what is missing
        return drawing.sobol_indices(analysis, column, statistics)

    def drawExceedance(self, marginal: int | str = 0, side: str = "upper") -> ot.Graph:
        """Draw the probability beyond each value of one output, with its interval.

        Parameters
        ----------
        marginal : int or str, optional
            The index or the name of the output: by default, the first.
        side : {"upper", "lower"}, optional
            The tail to draw.

        Returns
        -------
        ot.Graph
            The tail on a logarithmic scale, with the requested thresholds marked. It never rises, and at a threshold
            it has that probability's own estimate and interval. It is dotted where the runs no longer support it:
            beyond the last run and the last threshold, or once the interval reaches down to zero.
        """
        self._analysis.require_outputs([])
        column = self._analysis.column_of(marginal)
        is_upper = validate.one_of(side, "side", ("upper", "lower")) == "upper"
        return drawing.exceedance(self._analysis, column, is_upper)

    def _given_or_first(self, statistic: Statistic | None) -> Statistic:
        return self._analysis.goal.statistics[0] if statistic is None else check_statistic(statistic)

    # Tables

    def asDataFrame(self, table: str = "runs") -> Any:
        """Return a table of the result as a pandas DataFrame.

        Parameters
        ----------
        table : {"runs", "estimates", "sample"}, optional
            The runs, the requested estimates, or a sample whose weights give the estimates. The weights of the runs
            do so only in a plain study.

        Returns
        -------
        pandas.DataFrame
            The table. That of the runs has their ids as its index.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        analysis = self._analysis
        validate.one_of(table, "table", ("runs", "estimates", "sample"))
        if table == "estimates":
            return data_frame(self.estimate_rows(), printout.COLUMNS)
        if table == "sample":
            header, sample = printout.sample_table(analysis)
            return data_frame(sample, header)
        if not analysis.weights_give_estimates:
            warn(f'{printout.RUN_WEIGHTS}call asDataFrame("sample").')
        header, rows = analysis.state.all_runs.table(analysis.weights())
        return data_frame(rows, header).set_index("id")

    def estimate_rows(self) -> list[dict[str, Any]]:
        """Return the requested estimates as plain values, as ``ot-rss show --json`` gives them.

        Returns
        -------
        list of dict
            For each value of each statistic: its ``statistic``, ``output``, ``estimate``, ``lower`` and ``upper``.
        """
        return printout.estimate_rows(self._analysis)

    def summary(self) -> tuple[list[list[str]], list[str]]:
        """Return what the result prints.

        Returns
        -------
        table : list of list of str
            The header and the rows of the estimates.
        notes : list of str
            The lines under the table.
        """
        return printout.estimate_table(self._analysis), printout.notes(self._analysis, self._waiting)


def _described(values: Array, names: list[str]) -> ot.PointWithDescription:
    point = ot.PointWithDescription(to_point(values))
    point.setDescription(names)
    return point


def loadResult(path: str | os.PathLike[str], distribution: Any = None) -> StudyResult:
    """Read a study file without its model, also while the study is running.

    Parameters
    ----------
    path : str or path
        The study file.
    distribution : ot.Distribution, optional
        The distribution of the inputs. ``buildFunctionalChaos`` needs it. Other methods say if they do: that is for
        a file of an earlier release, more than 200 inputs, or a law that is not marginals under a common copula.

    Returns
    -------
    StudyResult
        The result of the runs that the file holds.

    Raises
    ------
    ValueError
        If the file is damaged, is of a later release, or holds a study of another distribution.
    """
    study = read_study(path)
    if distribution is None:
        return StudyResult(study, None)
    transform = Transform(to_distribution(distribution))
    check_distribution(study, transform, StudyFile(path))
    study.tables = transform.quick
    return StudyResult(study, transform.distribution)
