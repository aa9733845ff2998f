"""A study as one HTML page, for someone who checks the work and has no Python."""

import datetime
import re
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import openturns as ot

from ot_rss._support import display, validate
from ot_rss._support.version import VERSION
from ot_rss.estimation.limits import OutOfLimits
from ot_rss.estimation.statistics import BuiltIn, Event, Probability, Statistic
from ot_rss.guided.error_budget import CAUSES
from ot_rss.report import description, markup, svg
from ot_rss.result import drawing, graphs, printout
from ot_rss.result.study_result import StudyResult
from ot_rss.result.support import REMEDY
from ot_rss.state.study_state import StudyState

_MOST_OUTPUTS, _MOST_REGIONS = 4, 3


def page(name: str, study: StudyState, result: StudyResult) -> str:
    report = _Report(study, result)
    sections = {
        "The answer": report.answer(),
        "The study": markup.table([], _facts(name, study, result)),
        "The inputs": description.inputs(study),
        "The distribution and its tail": report.tails(),
        "What drives the result": report.drivers(),
        "How far it can be trusted": report.trust(),
        "The method": markup.paragraphs(description.method(study, result)),
        "Checked": markup.table(["Name", "Date", "Signature"], [["", "", ""]], "signature"),
    }
    return markup.page(study.title or f"Study {name}", sections)


def _facts(name: str, study: StudyState, result: StudyResult) -> list[list[str]]:
    versions = ", ".join(f"{package} {version}" for package, version in study.stamp.items() if package != "date")
    corrected = validate.listed(sorted({run for run, _ in study.runs.corrections}))
    facts = [
        ["Study file", name],
        ["Date of the last work on it", study.stamp.get("date", "not recorded")],
        ["Made with", versions or "an earlier release of ot_rss"],
        ["Seed of the design", "-".join(map(str, study.plan.designs[0].state["seed"]))],
        ["Model version", study.model.version or "none was given"],
        ["Runs of the model", f"{result.getCallsNumber():,}, of which {len(result.getFailedRuns()):,} failed"],
    ]
    if corrected:
        facts.append(["Runs whose outputs were replaced", corrected])
    facts.append(["This report", f"{datetime.date.today().isoformat()}, by ot_rss {VERSION}"])
    return facts


class _Report:
    def __init__(self, study: StudyState, result: StudyResult) -> None:
        self._study, self._result, self._names = study, result, study.runs.output_names
        self._analysis = result._analysis
        self._statistics = printout.shown_statistics(self._analysis)
        outputs = np.array(result.getOutputSample())
        varying = np.fmin.reduce(outputs, initial=np.inf) < np.fmax.reduce(outputs, initial=-np.inf)
        wanted = [j for each in self._statistics for j in study.goal.wanted_columns(each, self._names).tolist()]
        columns = [column for column in dict.fromkeys(wanted) if varying[column]]
        self._columns = columns if len(columns) <= _MOST_OUTPUTS else columns[-1:]
        #: Each requested probability, for one output at a time.
        self._events = [each for event in self._statistics if isinstance(event, Event) for each in self._singly(event)]

    def _singly(self, event: Event) -> list[Event]:
        if not isinstance(event, Probability):
            return [event]
        columns = [column for column in event.output_columns(self._names).tolist() if column in self._columns]
        return [Probability(event.getOperator(), event.getThreshold(), column) for column in columns]

    def _words(self, statistic: Statistic) -> list[str]:
        """For each of its values."""
        if isinstance(statistic, OutOfLimits):
            names = np.array(self._names)[statistic.output_columns(self._names)]
            conditions = [f"{names[place]} {each.condition()}" for place, each in statistic.conditions()]
            return [f"Probability that {', or '.join(conditions)}"]
        components = self._analysis.value_names(statistic, self._analysis.latest(statistic))
        return [statistic.in_words(name) for name in components]

    def answer(self) -> str:
        rows, level = [], 100 * self._study.goal.level
        for statistic in self._statistics:
            pairs = list(zip(self._words(statistic), self._analysis.latest(statistic).rows.tolist(), strict=True))
            rows += display.abridged([[words, *display.interval_cells(*numbers)] for words, numbers in pairs])
            if isinstance(statistic, Event) and len(pairs) == 1 and 0 < pairs[0][1][0] < 1:
                rows.append(["Its reliability index", *display.index_cells(*pairs[0][1])])
        warnings_shown = [f"Warning: {doubt}" for doubt in self._doubts()]
        if len(warnings_shown) > 1:
            warnings_shown = [f"There are {len(warnings_shown)} warnings, under How far it can be trusted."]
        return (
            markup.table(["Question", "Answer", f"{level:g}% interval"], rows, "answer")
            + markup.paragraphs([self._status()], "status")
            + markup.paragraphs(warnings_shown)
        )

    def _status(self) -> str:
        result, runs = self._result, f"After {self._result.getCallsNumber():,} runs of the model"
        if result.hasConverged():
            precision = f"{runs}, the intervals are as narrow as was asked."
        elif self._study.goal.has_target:
            reason = self._plain(result.getStopReason())
            precision = f"{runs}, the intervals are not yet as narrow as was asked. Status: {reason.rstrip('.')}."
        else:
            precision = f"{runs}, these are the intervals. No precision was asked for."
        return f"Precision: {precision} This does not say whether the design is acceptable."

    def _plain(self, message: str) -> str:
        """Without the names and the advice that are for the one who runs the study."""
        message = re.sub(
            r" \([^()]*\b[gs]et[A-Z]\w+\)|(?<=\.) [^.]*\b[gs]et[A-Z][^.]*\.", "", message.replace(REMEDY, "")
        )
        for statistic in self._study.goal.statistics:

            def in_words(match: re.Match, statistic: Statistic = statistic) -> str:
                words = statistic.in_words(match[1] or str(getattr(statistic, "_output", None) or "the output"))
                return f"the {words[0].lower()}{words[1:]}"

            names = "|".join(
                map(re.escape, sorted([*self._names, *self._analysis.names_for(statistic)], key=len)[::-1])
            )
            message = re.sub(rf"{re.escape(repr(statistic))}(?: (?:of|for) ({names}))?", in_words, message)
        return message.strip()

    def _doubts(self) -> list[str]:
        if not self._statistics and self._study.runs.has_outputs:
            return []
        return [self._plain(each) for each in self._result.getWarnings() if not each.startswith("The requested width")]

    def tails(self) -> str:
        result, draws = self._result, list[Callable[[], ot.Graph]]()
        many = (each for each in self._statistics if isinstance(each, BuiltIn) and not each.joins_outputs)
        draws += [
            partial(result.drawSeries, each) for each in many if len(each.output_columns(self._names)) > _MOST_OUTPUTS
        ]
        for column in self._columns:
            sides = self._sides(column)
            draws += [partial(result.drawExceedance, column, side) for side in sides or ["upper"]]
            if not sides:
                draws.append(partial(result.drawCDF, column))
        return "".join(map(_figure, draws))

    def _sides(self, column: int) -> list[str]:
        """The tails of an output that were asked about."""
        median = float(np.nanmedian(np.array(self._result.getOutputSample())[:, column]))
        signs = [1 if threshold >= median else -1 for threshold in drawing.thresholds(self._analysis, column)]
        for each in (each for each in self._statistics if isinstance(each, BuiltIn) and each.tail_level):
            signs += [1 if each.tail_level > 0.5 else -1] * (column in each.output_columns(self._names))  # type: ignore[operator]
        return [side for side, sign in (("upper", 1), ("lower", -1)) if sign in signs]

    def drivers(self) -> str:
        inputs = self._study.runs.input_names
        parts, importance = [], np.zeros(len(inputs))
        for event in self._events[:_MOST_OUTPUTS]:
            content, factors = self._regions(event)
            parts.append(markup.heading(self._words(event)[0]) + content)
            importance = importance if importance.any() else factors
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)  # those of an earlier release may be far off
                ranks = np.array(self._result.computeCorrelation("spearman"))[self._columns]
        except (ValueError, UserWarning):
            ranks = np.empty(0)
        if ranks.size:
            order = np.argsort(-np.abs(ranks).max(axis=0), kind="stable")
            header = ["Input", *(self._names[column] for column in self._columns)]
            parts += [markup.heading("Rank correlation of each input with the output, over all conditions")]
            parts += [markup.table(header, [[inputs[place], *ranks[:, place].tolist()] for place in order])]
            importance = importance if importance.any() else np.abs(ranks).max(axis=0)
        first, *second = np.argsort(-importance, kind="stable")[:2].tolist()
        return "".join(parts) + _figure(partial(self._result.drawRuns, first, *second))

    def _regions(self, event: Event) -> tuple[str, np.ndarray]:
        """How it comes about, and the importance of each input in its largest region."""
        inputs, result = self._study.runs.input_names, self._result
        try:
            regions = result.getFailureRegions(event)
        except ValueError as error:
            return markup.paragraphs([f"Where it occurs is not known: {self._plain(str(error))}."]), np.zeros(
                len(inputs)
            )
        content = ""
        if isinstance(event, OutOfLimits):
            shares = result.getLimitShares(event)
            content = markup.table(
                ["Limit", "Share of the probability"], list(zip(shares.getDescription(), shares, strict=True))
            )
        for number, region in enumerate(regions[:_MOST_REGIONS], 1):
            point, factors = np.array(region["point"]), np.array(region["factors"])
            which = f"Region {number} of {len(regions)} has {region['share']:.0%} of the probability."
            rows = [[inputs[j], f"{point[j]:.5g}", float(factors[j])] for j in np.argsort(-factors, kind="stable")]
            if len(regions) > 1:
                content += markup.paragraphs([which])
            content += markup.table(["Input", "Typical value in the event", "Importance factor"], rows)
        dependent = self._study.tables is not None and not self._study.tables.independent
        order = "The inputs are dependent, so each factor is for what its input adds to those listed before it."
        if dependent:
            content += markup.paragraphs([order])
        return content, np.array(regions[0]["factors"])

    def trust(self) -> str:
        result, failures = self._result, sorted(self._study.runs.failures.items())
        parts = [markup.paragraphs(f"Warning: {doubt}" for doubt in self._doubts())]
        for statistic in (each for each in self._statistics if isinstance(each, BuiltIn)):
            columns = statistic.output_columns(self._names).tolist()
            places = [0] if statistic.joins_outputs else [columns.index(j) for j in self._columns if j in columns]
            parts += [
                self._budget(statistic, place) + _figure(partial(result.drawConvergence, statistic, place))
                for place in places
            ]
        parts += [_figure(partial(self._predictions, column)) for column in self._columns]
        suspects = validate.listed(result.getSuspectRuns(), 50) or "none"
        parts += [markup.heading("Failed and suspect runs")]
        parts += [markup.table(["Failed run", "Cause"], [[str(run), cause] for run, cause in failures])]
        sought = (
            f"Suspect runs: {suspects}."
            if self._analysis.seeks_glitches
            else "This method does not look for suspect runs."
        )
        parts += [
            markup.paragraphs(
                [*([] if failures else ["No run failed."]), *self._analysis.failed.policy_notes(), sought]
            )
        ]
        left_out = [
            f"An interval is built to hold the true value in {100 * self._study.goal.level:g} studies out of 100. It "
            "covers the error that comes from the limited number of runs. It leaves out any error in the model, or in "
            "the laws of its inputs.",
            *(self._analysis.guidance_notes() if self._statistics else []),
        ]
        return "".join(
            [*parts, markup.heading("What the intervals leave out"), markup.paragraphs(map(self._plain, left_out))]
        )

    def _budget(self, statistic: Statistic, place: int) -> str:
        terms = self._analysis.latest(statistic).terms
        rows = [[CAUSES[name].capitalize(), f"{term[place]:.2g}"] for name, term in terms.items()]
        title = markup.heading(f"{self._words(statistic)[place]}: the error budget")
        return title + markup.table(["Source of error", "Half-width"], rows) if rows else ""

    def _predictions(self, column: int) -> ot.Graph:
        size = self._analysis.size
        predicted = self._analysis.predicted_outputs(column)
        suspect = np.isin(np.arange(size), self._result.getSuspectRuns())
        return graphs.against_predictions(
            self._names[column], predicted, self._study.runs.outputs[:size, column], suspect
        )


def _figure(draw: Callable[[], ot.Graph]) -> str:
    try:
        return svg.figure(draw())
    except ValueError:  # there is no estimate, and the warnings say why
        return ""
