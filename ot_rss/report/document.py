"""A study as one HTML page, for someone who checks the work and has no Python."""

import datetime
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import openturns as ot

from ot_rss._support import display, validate
from ot_rss._support.names import position_of
from ot_rss._support.version import VERSION
from ot_rss.estimation.limits import OutOfLimits
from ot_rss.estimation.statistics import BuiltIn, Event, Probability, Statistic
from ot_rss.guided.error_budget import CAUSES, how_it_counts, total_of
from ot_rss.report import appendix, description, markup, svg
from ot_rss.result import coarse_savings, drawing, graphs, printout, tail_curve
from ot_rss.result.study_result import StudyResult
from ot_rss.result.support import REMEDY
from ot_rss.result.units import labelled, unit_of
from ot_rss.result.verdict import READ_THE_WARNINGS, verdict
from ot_rss.state.study_state import StudyState

_MOST_OUTPUTS = 4
_MOST_REGIONS = 3
_MOST_ANSWERS = 12
_MOST_PLACES = 200
# Brackets or a sentence that name a getter or a setter.
_ADVICE_ON_CODE = re.compile(r" \([^()]*\b[gs]et[A-Z]\w+\)|(?<=\.) [^.]*\b[gs]et[A-Z][^.]*\.")
_SOLVERS_OUTPUT = re.compile(r"\. (Its (stdout ends|stderr ends|folder is)|It printed nothing).*", re.DOTALL)


def write(path: Path, name: str, study: StudyState, result: StudyResult) -> None:
    """Write the report of the study in the file ``name``."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the report itself holds them
        path.write_text(_page(name, study, result), encoding="utf-8", errors="replace")


def is_a_report(path: Path) -> bool:
    """Return whether a file is the report of some study."""
    with path.open("rb") as file:
        return b", by ot_rss " in file.read(10**6)


def _page(name: str, study: StudyState, result: StudyResult) -> str:
    report = _Report(study, result)
    seed = appendix.seed_of(study)
    sections = {
        "The answer": report.answer(),
        "The study": markup.table([], _facts(name, study, result, seed), "facts"),
        "Checked": markup.table(["Name", "Date", "Signature"], [["", "", ""]], "signature"),
        "The model": description.model(study),
        "The inputs": description.inputs(study),
        "The distribution and its tail": report.tails(),
        "What drives the result": report.drivers(),
        "How far it can be trusted": report.trust(),
        "The method": markup.paragraphs(description.method(study, result)),
        "To repeat the study": appendix.how_to_repeat(study, seed),
        "Appendix: the curves": report.curves(),
        "Appendix: the failed runs": appendix.failed_runs(study),
        "Appendix: the runs": appendix.table_of_runs(study, report.columns),
    }
    return markup.page(study.title or f"Study {name}", sections)


def _facts(name: str, study: StudyState, result: StudyResult, seed: int | None) -> list[list[str]]:
    versions = ", ".join(f"{package} {version}" for package, version in study.stamp.items() if package != "date")
    corrected = validate.listed(sorted({run for run, _ in study.runs.corrections}))
    facts = [
        ["Study file", f"{name}, last worked on: {study.stamp.get('date', 'not recorded')}"],
        ["Made with", versions or "an earlier release of ot_rss"],
        ["Seed", "not known" if seed is None else str(seed)],
        ["Model version", study.model.version or "none was given"],
        ["Runs of the model", f"{result.getCallsNumber():,}, of which {len(result.getFailedRuns()):,} failed"],
    ]
    if study.plan.earlier:
        words = f"{len(study.plan.earlier.inputs):,}, which only taught the surrogate"
        if table := study.origin.get("earlier_runs"):
            words += ", from {} with the CRC-32 {:08x}".format(*table)
        facts.append(["Earlier runs", words])
    if corrected:
        facts.append(["Runs whose outputs were replaced", corrected])
    facts.append(["This report", f"{datetime.date.today().isoformat()}, by ot_rss {VERSION}"])
    return facts


class _Report:
    """Writes the sections that show results. Each public method returns one, as HTML."""

    def __init__(self, study: StudyState, result: StudyResult) -> None:
        self._study = study
        self._result = result
        self._names = study.runs.output_names
        self._analysis = result._analysis
        self._statistics = printout.shown_statistics(self._analysis)
        self._varying = set(np.flatnonzero((study.runs.inputs != study.runs.inputs[:1]).any(axis=0)).tolist())
        #: The outputs that get figures of their own.
        self.columns = self._detailed_columns()
        #: Each requested probability, for one output at a time.
        self._events = [each for event in self._statistics if isinstance(event, Event) for each in self._singly(event)]

    def _detailed_columns(self) -> list[int]:
        """Return the outputs that get figures of their own: the wanted ones that vary.

        Of many, they are the first that a statistic names, as limits do, or else only the last.
        """
        outputs = np.array(self._result.getOutputSample())
        varying = np.fmin.reduce(outputs, initial=np.inf) < np.fmax.reduce(outputs, initial=-np.inf)
        wanted, named = [], []
        for statistic in sorted(self._statistics, key=lambda each: not isinstance(each, Event)):
            columns = [int(each) for each in self._study.goal.wanted_columns(statistic, self._names) if varying[each]]
            wanted += columns
            if statistic.joins_outputs or len(columns) <= _MOST_OUTPUTS:
                named += columns
        wanted, named = list(dict.fromkeys(wanted)), list(dict.fromkeys(named))
        if len(wanted) <= _MOST_OUTPUTS:
            return wanted
        return named[:_MOST_OUTPUTS] or wanted[-1:]

    def _singly(self, event: Event) -> list[Event]:
        if not isinstance(event, Probability):
            return [event]
        columns = [column for column in event.output_columns(self._names).tolist() if column in self.columns]
        return [Probability(event.getOperator(), event.getThreshold(), column) for column in columns]

    def _words(self, statistic: Statistic) -> list[str]:
        """Return what each value of a statistic is, in words."""
        analysis = self._analysis
        if isinstance(statistic, OutOfLimits):
            names = np.array(self._names)[statistic.output_columns(self._names)]
            conditions = [analysis.condition_on(names[place], each) for place, each in statistic.conditions()]
            return [analysis.or_fails(f"Probability that {', or '.join(conditions)}")]
        components = analysis.value_names(statistic, analysis.latest(statistic))
        if isinstance(statistic, Probability):
            conditions = [analysis.condition_on(name, statistic) for name in components]
            return [analysis.or_fails(f"Probability that {condition}") for condition in conditions]
        return [labelled(statistic.in_words(name), analysis.unit_of(statistic, name)) for name in components]

    def answer(self) -> str:
        """Return the estimates with their intervals, the verdict, whether they are precise, and every warning."""
        rows = []
        for statistic in self._statistics:
            bounds = self._analysis.latest(statistic)
            values = zip(self._words(statistic), bounds.rows.tolist(), strict=True)
            rows += self._first_page_rows(statistic, [[words, *display.interval_cells(*row)] for words, row in values])
            if isinstance(statistic, Event) and len(bounds.estimate) == 1 and 0 < bounds.estimate[0] < 1:
                rows.append(["Its reliability index", *display.index_cells(*bounds.rows[0].tolist())])
        doubts = [f"Warning: {doubt}" for doubt in self._doubts()]
        judged = verdict(self._analysis)
        if judged and doubts:
            judged += f" {READ_THE_WARNINGS}"
        is_short = self._study.goal.has_target and not self._result.hasConverged()
        return (
            markup.table(["Question", "Answer", f"{100 * self._study.goal.level:g}% interval"], rows, "answer")
            + markup.paragraphs([judged] if judged else [], "verdict")
            + markup.paragraphs([self._status(has_verdict=bool(judged))], "status short" if is_short else "status")
            + markup.paragraphs(doubts)
            + markup.paragraphs(map(self._plain, self._analysis.guidance_notes()[-1:] if self._statistics else []))
        )

    def curves(self) -> str:
        """Return the values of each statistic that the first page leaves to a graph."""
        tables = []
        header = ["Value", "Place", "Answer", f"{100 * self._study.goal.level:g}% interval"]
        for statistic in self._statistics:
            rows = self._analysis.latest(statistic).rows.tolist()
            if len(rows) != len(self._names) or not self._is_drawn_along(statistic):
                continue
            words = self._words(statistic)
            for name, columns in drawing.curves_of(self._analysis).items():
                axis, places = self._study.axes.get(name, ("", []))
                where = [f"{axis} = {place:.7g}" for place in places] or [""] * len(columns)
                pairs = zip(columns, where, strict=True)
                cells = [[words[column], place, *display.interval_cells(*rows[column])] for column, place in pairs]
                tables.append(markup.table(header, cells, "runs", _MOST_PLACES))
        return "".join(tables)

    def _first_page_rows(self, statistic: Statistic, rows: list[list[str]]) -> list[list[str]]:
        """Return the rows of a statistic. One row stands for those of each curve that has a graph of its own."""
        if len(rows) != len(self._names) or not self._is_drawn_along(statistic):
            return display.abridged(rows, _MOST_ANSWERS)
        curves = drawing.curves_of(self._analysis)
        of_curves = {column for columns in curves.values() for column in columns}
        single = [row for column, row in enumerate(rows) if column not in of_curves]
        along = [
            [f"{drawing.title_of(self._analysis, statistic, name)}, at {len(columns)} places", "see its graph", ""]
            for name, columns in curves.items()
        ]
        return (display.abridged(single, _MOST_ANSWERS) if single else []) + along

    def _is_drawn_along(self, statistic: Statistic) -> bool:
        is_by_output = isinstance(statistic, BuiltIn) and not statistic.joins_outputs
        return is_by_output and len(statistic.output_columns(self._names)) > _MOST_OUTPUTS

    def _status(self, has_verdict: bool) -> str:
        result = self._result
        runs = f"After {result.getCallsNumber():,} runs of the model"
        if result.getCoarseCallsNumber():
            runs += f" and {result.getCoarseCallsNumber():,} of a coarse one"
        if result.hasConverged():
            precision = f"{runs}, the intervals are as narrow as was asked."
            if self._study.goal.target_outputs is not None:
                wanted = [self._names[position_of(each, self._names)] for each in self._study.goal.target_outputs]
                precision += f" A statistic of all outputs had to be so only for {validate.listed(wanted)}."
        elif self._study.goal.has_target:
            reason = self._plain(result.getStopReason())
            precision = f"{runs}, the intervals are not yet as narrow as was asked. Status: {reason.rstrip('.')}."
        else:
            precision = f"{runs}, these are the intervals. No precision was asked for."
            if self._study.halt:
                precision += f" The study stopped before its budget was spent ({self._plain(result.getStopReason())})."
        limit = "" if has_verdict else " This does not say whether the design is acceptable."
        return f"Precision: {precision}{limit}"

    def _plain(self, message: str) -> str:
        """Return a message with its statistics in words, and without the solver's output or the advice on code."""
        for cause in set(self._study.runs.failures.values()):
            message = message.replace(cause, _SOLVERS_OUTPUT.sub("", cause))
        message = _ADVICE_ON_CODE.sub("", message.replace(REMEDY, ""))
        message = message.replace("the maximum calls number", "the limit on the runs")
        for statistic in self._study.goal.statistics:
            names = list(self._names)
            if self._study.goal.fits(self._names):
                names += self._analysis.names_for(statistic).tolist()
            longest_first = sorted(names, key=len)[::-1]
            any_name = "|".join(map(re.escape, longest_first))
            mention = rf"{re.escape(repr(statistic))}(?: (?:of|for) ({any_name}))?"
            message = re.sub(mention, partial(_in_words, statistic), message)
        return message.strip()

    def _doubts(self) -> list[str]:
        if not self._statistics and self._study.runs.has_outputs:
            return []
        return [self._plain(each) for each in self._result.getWarnings() if not each.startswith("The requested width")]

    def tails(self) -> str:
        """Return the figures of the curves, and of each output's distribution or of its tails that were asked about."""
        result = self._result
        figures = []
        for statistic in self._statistics:
            if self._is_drawn_along(statistic):
                curves = range(len(drawing.curves_of(self._analysis)) or 1)
                figures += [_figure(partial(result.drawSeries, statistic, curve)) for curve in curves]
        for column in self.columns:
            sides = self._sides(column)
            figures += [_figure(partial(result.drawExceedance, column, side)) for side in sides or ["upper"]]
            if not sides:
                figures.append(_figure(partial(result.drawCDF, column)))
        return "".join(figures)

    def _sides(self, column: int) -> list[str]:
        """Return the tails of an output that were asked about."""
        are_upper = [upper for upper in (True, False) if tail_curve.thresholds(self._analysis, column, upper)]
        for statistic in self._statistics:
            level = statistic.tail_level if isinstance(statistic, BuiltIn) else None
            if level and column in statistic.output_columns(self._names):
                are_upper.append(level > 0.5)
        return [side for side, is_upper in (("upper", True), ("lower", False)) if is_upper in are_upper]

    def drivers(self) -> str:
        """Return how each event comes about, the rank correlations, and the runs on the two inputs that matter most."""
        inputs = self._study.runs.input_names
        parts = []
        for event in self._events[:_MOST_OUTPUTS]:
            parts.append(markup.heading(self._words(event)[0]) + self._regions(event))

        ranks = self._rank_correlations()
        if ranks.size:
            order = np.argsort(-np.abs(ranks).max(axis=0), kind="stable")
            header = ["Input", *(self._names[column] for column in self.columns)]
            rows = [[inputs[place], *ranks[:, place].tolist()] for place in order if place in self._varying]
            parts.append(markup.heading("Rank correlation of each input with the output, over all conditions"))
            parts.append(markup.table(header, rows))
        return "".join(parts) + _figure(self._result.drawRuns)

    def _rank_correlations(self) -> np.ndarray:
        """Return them with the shape (outputs, inputs), or none if they cannot be trusted."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)  # those of an earlier release may be far off
                correlations = self._analysis.correlation(ranked=True)[self.columns]
        except (ValueError, UserWarning):
            return np.empty(0)
        return np.empty(0) if self._analysis.undecided_correlations(ranked=True)[self.columns].any() else correlations

    def _regions(self, event: Event) -> str:
        """Return how an event comes about."""
        inputs = list(map(self._analysis.label_of, self._study.runs.input_names))
        try:
            regions = self._result.getFailureRegions(event)
        except ValueError as error:
            refusal = f"Where it occurs is not known: {self._plain(str(error)).rstrip('.')}."
            return markup.paragraphs([refusal])

        content = ""
        if isinstance(event, OutOfLimits) and len(shares := self._result.getLimitShares(event)) > 1:
            by_limit = list(zip(shares.getDescription(), shares, strict=True))
            content += markup.table(["Limit", "Share of the probability"], by_limit)
        for number, region in enumerate(regions[:_MOST_REGIONS], 1):
            if len(regions) > 1:
                which = f"Region {number} of {len(regions)} has {region['share']:.0%} of the probability."
                content += markup.paragraphs([which])
            point, factors = np.array(region["point"]), np.array(region["factors"])
            order = [place for place in np.argsort(-factors, kind="stable") if place in self._varying]
            rows = [[inputs[place], f"{point[place]:.5g}", float(factors[place])] for place in order]
            content += markup.table(["Input", "Typical value in the event", "Importance factor"], rows)
        if self._study.tables is not None and not self._study.tables.independent:
            note = "The inputs are dependent, so each factor is for what its input adds to those listed before it."
            content += markup.paragraphs([note])
        return content

    def trust(self) -> str:
        """Return the error budgets, the checks of the surrogate, and what the intervals leave out."""
        parts = []
        for statistic in self._statistics:
            if isinstance(statistic, BuiltIn):
                parts += [self._convergence(statistic, place) for place in self._detailed_places(statistic)]
        parts += [_figure(partial(self._predictions, column)) for column in self.columns]
        if self._statistics and (of_coarse_model := coarse_savings.notes(self._analysis)):
            parts.append(markup.heading("The coarse model") + markup.paragraphs(of_coarse_model))
            shown = [column for column in self.columns if column < len(self._study.runs.model_names)]
            parts += [_figure(partial(self._result.drawCoarseModel, column)) for column in shown or [0]]
        return "".join([*parts, self._failed_and_suspect_runs(), self._left_out()])

    def _detailed_places(self, statistic: Statistic) -> list[int]:
        """Return the places, among the values of a statistic, of those that get figures."""
        if statistic.joins_outputs:
            return [0]
        columns = statistic.output_columns(self._names).tolist()
        return [columns.index(column) for column in self.columns if column in columns]

    def _convergence(self, statistic: Statistic, place: int) -> str:
        return self._budget(statistic, place) + _figure(partial(self._result.drawConvergence, statistic, place))

    def _failed_and_suspect_runs(self) -> str:
        failed = len(self._study.runs.failures)
        notes = [f"The appendix lists the {failed:,} failed runs." if failed else "No run failed."]
        notes += map(self._plain, self._analysis.failed.policy_notes())
        if self._analysis.seeks_glitches:
            notes.append(f"Suspect runs: {validate.listed(self._result.getSuspectRuns(), 50) or 'none'}.")
        else:
            notes.append("This method does not look for suspect runs.")
        return markup.heading("Failed and suspect runs") + markup.paragraphs(notes)

    def _left_out(self) -> str:
        notes = [
            f"An interval is built to hold the true value in {100 * self._study.goal.level:g} studies out of 100. It "
            "covers the error that comes from the limited number of runs. It leaves out any error in the model, or in "
            "the laws of its inputs."
        ]
        if self._statistics:
            notes += self._analysis.guidance_notes()[:-1]  # the last is on the first page
        return markup.heading("What the intervals leave out") + markup.paragraphs(map(self._plain, notes))

    def _budget(self, statistic: Statistic, place: int) -> str:
        bounds = self._analysis.latest(statistic)
        terms = {name: term[place] for name, term in bounds.terms.items()}
        if not terms:
            return ""
        rows = [[CAUSES[name].capitalize(), how_it_counts(name), f"{term:.2g}"] for name, term in terms.items()]
        rows.append(["Total", "", f"{total_of(terms):.2g}"])
        below, above = bounds.reach[:, place]
        note = "The total is the root of the sum of the squares of the largest A and of each B, plus C."
        if np.isfinite(below + above):
            note += f" The interval reaches {below:.2g} below the answer and {above:.2g} above it."
        title = markup.heading(f"{self._words(statistic)[place]}: the error budget")
        return title + markup.table(["Source of error", "Kind", "Half-width"], rows) + markup.paragraphs([note])

    def _predictions(self, column: int) -> ot.Graph:
        size, name = self._analysis.size, self._names[column]
        predicted = self._analysis.predicted_outputs(column)
        suspect = np.isin(np.arange(size), self._result.getSuspectRuns())
        outputs = self._study.runs.outputs[:size, column]
        return graphs.against_predictions(name, unit_of(name, self._study.units), predicted, outputs, suspect)


def _in_words(statistic: Statistic, mention: re.Match) -> str:
    """Return the words for a statistic that a message mentions, perhaps with the name of an output."""
    words = statistic.in_words(mention[1] or str(getattr(statistic, "_output", None) or "the output"))
    return f"the {words[0].lower()}{words[1:]}"


def _figure(draw: Callable[[], ot.Graph]) -> str:
    try:
        return svg.figure(draw())
    except ValueError:  # there is no estimate, and the warnings say why
        return ""
