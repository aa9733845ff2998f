"""A TOML file as a study: its parts, given to the public classes just as a script would give them."""

import os
from pathlib import Path
from typing import Any

from ot_rss._support import checksums, validate
from ot_rss.adapters.distributions import buildDistribution
from ot_rss.decks.command_model import CommandModel
from ot_rss.estimation.statistics import Statistic
from ot_rss.execution.folders import inside
from ot_rss.execution.slurm import Slurm
from ot_rss.experiments.transform import Transform
from ot_rss.storage.study_file import read_study
from ot_rss.study.algorithm import RefinedStratifiedAlgorithm
from ot_rss.study.guided_algorithm import GuidedStratifiedAlgorithm
from ot_rss.toml_study import keys, kinds, parts, syntax
from ot_rss.toml_study.problems import Problems

# The setter that takes the value of each of these keys as it is.
_SETTERS = {
    "question": {
        "relative_width": "setMaximumRelativeWidth",
        "absolute_width": "setMaximumAbsoluteWidth",
        "confidence": "setConfidenceLevel",
        "most_runs": "setMaximumCallsNumber",
        "least_runs": "setMinimumCallsNumber",
        "failed_runs": "setFailedRunPolicy",
    },
    "run": {
        "asynchronous": "setAsynchronous",
        "retries": "setMaximumRetriesNumber",
        "failures_in_a_row": "setMaximumConsecutiveFailures",
        "seconds_per_run": "setMaximumRunDuration",
        "most_seconds": "setMaximumTimeDuration",
    },
}
_REQUIRED = {"solver": ("command",), "coarse": ("constants", "cost")}
_CHOICES = (
    "Nothing was overwritten. You can restore it. Or start a new study, from a copy of the file under another name. "
    "The old runs can still teach that study: write them with ot-rss export, and name that table in earlier_runs."
)


class DescribedStudy:
    """A TOML file without an error, and its ``algorithm``, which has no study file yet.

    Attributes
    ----------
    study_file, report, run_folder : Path
        What a run of the study makes beside the file.
    inputs : dict
        The law or the constant of each input.
    model : CommandModel
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.abspath(path))
        self._text = syntax.read_text(self.path)
        if self.path.suffix.casefold() in (".db", ".html"):
            raise ValueError(f"{self.path.name} is no TOML file: give the file that describes the study")
        self.study_file, self.report = self.path.with_suffix(".db"), self.path.with_suffix(".html")
        self._problems = problems = Problems(self.path.name, self._text)
        tables = syntax.parsed(self._text, problems)
        self._top = top = keys.checked(tables, keys.TOP, (), problems, ("inputs", "solver", "outputs", "question"))
        self._sections = {
            name: keys.checked(top[name], own, (name,), problems, _REQUIRED.get(name, ())) if name in top else {}
            for name, own in keys.SECTIONS.items()
        }
        self.run_folder = self.path.parent / self._sections["run"].get("folder", f"{self.path.stem}-runs")

        self.units: dict[str, str] = {}
        self.inputs = parts.inputs_of(top.get("inputs", {}), self.units, problems)
        self._input_names = list(top.get("inputs", {}))
        self.outputs = parts.Outputs.of(top["outputs"], self.units, problems) if "outputs" in top else parts.Outputs()
        for name in top.get("outputs", {}).keys() & set(self._input_names):
            problems.add(("outputs", name), "an input has this name too: give the output another")
        self.distribution = self._distribution()
        self._arguments = self._model_arguments()
        self.algorithm = self._algorithm()
        self._set_question(self.algorithm)
        self.set_run(self.algorithm)
        self._set_coarse_model()
        problems.raise_any()

    @property
    def on_slurm(self) -> bool:
        return "slurm" in self._sections["run"]

    @property
    def tests_its_runs(self) -> bool:
        """Whether anything but its exit status tells that a run has finished."""
        return bool(self._sections["solver"].keys() & {"success", "failure"})

    def _distribution(self) -> Any:
        problems = self._problems
        pairs = parts.correlations_of(self._top.get("correlations", {}), self._input_names, problems)
        if "inputs" in self._top and not problems.lie_in("inputs") and not problems.lie_in("correlations"):
            if all(isinstance(law, int | float) for law in self.inputs.values()):
                problems.add(("inputs",), "no input has a law, so there is nothing to study")
                return None
            with problems.at("correlations" if pairs else "inputs"):
                return buildDistribution(self.inputs, pairs or None)
        return None

    def _model_arguments(self) -> dict[str, Any] | None:
        """Return the arguments of the ``CommandModel``, or None if any is wrong."""
        problems, solver = self._problems, self._sections["solver"]
        arguments = {
            "command": solver.get("command"),
            "outputs": self.outputs.read,
            "exitCodes": solver.get("exit_codes", [0]),
            "computed": parts.computed_of(self._top.get("computed", {}), self._input_names, problems),
        }
        for key in ("success", "failure"):
            arguments[key] = parts.sign_of(solver.get(key), ("solver", key), problems)
        for key in ("templates", "files"):
            arguments[key] = [each for name in solver.get(key, []) for each in self._files_named(name, key)]
        is_sound = not any(map(problems.lie_in, ("solver", "outputs", "computed")))
        return arguments if is_sound and arguments["command"] and self.outputs.read else None

    def _files_named(self, name: str, key: str) -> list[str]:
        """Return what a path stands for. The folder of the study stands for all in it but the study's own files."""
        folder = self.path.parent
        with self._problems.at("solver", key):
            if not name or not (folder / name).exists():
                parent = (folder / name).parent
                meant = parent.is_dir() and kinds.likely(Path(name).name, os.listdir(parent))
                raise ValueError(f"there is no file {folder / name}" + (f". Did you mean {meant}?" if meant else ""))
            if not (folder / name).samefile(folder):
                return [name]
            stems = {
                each.stem for each in folder.glob("*.toml") if each == self.path or each.with_suffix(".db").exists()
            }
            own = {
                f"{stem}{end}"
                for stem in (*stems, self.path.stem)
                for end in (".toml", ".html", ".pdf", ".db", ".db.lock", "-runs")
            }
            own |= {self.path.name, self.run_folder.name}
            return sorted(each for each in os.listdir(folder) if each not in own and not each.startswith("."))
        return []

    def _new_model(self, constants: dict[str, float] | None = None) -> CommandModel:
        assert self._arguments
        with inside(self.path.parent):
            return CommandModel(**self._arguments, constants=constants)

    def _algorithm(self) -> RefinedStratifiedAlgorithm:
        """Return the algorithm. If it cannot be made, return a stand-in, whose setters still find their errors."""
        kind = RefinedStratifiedAlgorithm if self._top.get("method") == "plain" else GuidedStratifiedAlgorithm
        if self._arguments and self.distribution is not None:
            with self._problems.at("solver"):
                self.model = self._new_model()
                return kind(self.model, self.distribution)
        return kind(None, {"stand-in": parts.law_of({"law": "normal", "mean": 0, "deviation": 1})})

    def _apply(self, section: str, algorithm: RefinedStratifiedAlgorithm) -> None:
        for key, setter in _SETTERS[section].items():
            if key in self._sections[section]:
                with self._problems.at(section, key):
                    getattr(algorithm, setter)(self._sections[section][key])

    def _set_question(self, algorithm: RefinedStratifiedAlgorithm) -> None:
        problems, question = self._problems, self._sections["question"]
        self._apply("question", algorithm)
        event = parts.event_of(question.get("limits", {}), self.outputs, problems)
        statistics: list[Statistic] = [event] if event else []
        for words in question.get("statistics", []):
            with problems.at("question", "statistics"):
                statistics.append(parts.statistic_of(words, self.outputs))
        with problems.at("question", "statistics"):
            algorithm.setStatistics(list(dict.fromkeys(statistics)) or algorithm.getStatistics())
        if "outputs" in question:
            with problems.at("question", "outputs"):
                algorithm.setTargetOutputs([self.outputs.require_number(name) for name in question["outputs"]])
        for name, function in self.outputs.derived.items():
            with problems.at("outputs", name):
                algorithm.addDerivedOutput(name, function)

        if "question" in self._top and not problems.lie_in("question"):
            if not question.keys() & {"relative_width", "absolute_width", "most_runs"}:
                problems.add(("question",), "say when to stop, with relative_width, absolute_width or most_runs")
            if "target_probability" in question and not event:
                problems.add(("question", "target_probability"), "it needs limits, whose probability it is for")
            if event and "absolute_width" in question and (len(statistics) > 1 or question["absolute_width"] >= 1):
                message = "it would also be the width for the probability, which meets it at once. Use relative_width"
                problems.add(("question", "absolute_width"), message)
        origin = {"file": self.path.name, "text": self._text}
        algorithm._keeper.origin = origin | {"event": repr(event), "target": question.get("target_probability")}
        algorithm._keeper.seed = self._top.get("seed", 0)
        algorithm.setName(self._top.get("title", ""))
        algorithm.setUnits(self.units)
        if "version" in self._top:
            with problems.at("version"):
                algorithm.setModelVersion(self._top["version"])

    def set_run(self, algorithm: RefinedStratifiedAlgorithm) -> None:
        """Tell an algorithm how to make its runs."""
        problems, run = self._problems, self._sections["run"]
        self._apply("run", algorithm)
        with problems.at("run", "folder"):
            algorithm.setRunFolder(self.run_folder, run.get("keep", "failed"))
        with problems.at("run", "workers"):
            if run.get("workers") == 0:
                raise ValueError("must be at least 1")
            if not self.on_slurm:
                algorithm.setWorkersNumber(run.get("workers"))
        if self.on_slurm:
            with problems.at("run", "slurm"):
                algorithm.setExecutor(Slurm(run["slurm"], run.get("workers") or Slurm().getJobs()))

    def _set_coarse_model(self) -> None:
        problems, coarse = self._problems, self._sections["coarse"]
        if not isinstance(self.algorithm, GuidedStratifiedAlgorithm):
            for key in sorted(self._top.keys() & {"coarse", "earlier_runs"}):
                problems.add((key,), 'only a guided study can use this: leave out method = "plain"')
            return
        own = {name: value for name, value in self.inputs.items() if isinstance(value, int | float)}
        constants = {}
        for name, value in coarse.get("constants", {}).items():
            with problems.at("coarse", "constants", name):
                if name not in own and not problems.lie_in("inputs", name):
                    raise kinds.none_of(name, own, "constant under [inputs]")
                constants[name] = (
                    float(kinds.number(value)) if isinstance(own.get(name), float) else kinds.number(value)
                )
        if "coarse" not in self._top:
            self.algorithm.setCoarseModel(None)
        elif not problems.lie_in():
            with problems.at("coarse"):
                if all(own[name] == value for name, value in constants.items()):
                    raise ValueError("its constants must differ from those under [inputs]")
                self.algorithm.setCoarseModel(self._new_model(constants), coarse["cost"])

    def add_earlier_runs(self) -> None:
        """Give the algorithm the table of earlier runs, if the file names one, in place of any that it named before."""
        keeper = self.algorithm._keeper
        table = self._earlier_table()
        if table:
            keeper.origin["earlier_runs"] = table
        if keeper.current().origin.get("earlier_runs") not in (None, table):
            with keeper.writing(with_deck=False) as study:
                study.plan.earlier = None
        if "earlier_runs" not in self._top:
            return
        assert isinstance(self.algorithm, GuidedStratifiedAlgorithm)
        if change := keeper.model_change():
            raise ValueError(change)
        with self._problems.at("earlier_runs"):
            if not self.outputs.curves and not self.algorithm.getOutputDescription():
                self.algorithm.setOutputDescription(list(self.outputs.read))
            self.algorithm.addRuns(self.path.parent / self._top["earlier_runs"])
        self._problems.raise_any()

    def _earlier_table(self) -> list | None:
        """Return the name and the checksum of the table of earlier runs, if there is one."""
        name = self._top.get("earlier_runs")
        if name is None or not (path := self.path.parent / name).is_file():
            return None
        return [name, checksums.of_file(path, path.stat().st_size)]

    def open_study_file(self) -> None:
        """Keep the study in its file, or raise an error that names what has changed since that was begun."""
        try:
            stored = read_study(self.study_file)
        except (FileNotFoundError, ValueError):
            stored = None  # setStudyFile takes an empty file, and says what is wrong with any other
        seed = self.algorithm._keeper.seed
        if stored and stored.seed not in (None, seed):
            raise ValueError(
                f"{self.study_file.name} was begun with the seed {stored.seed}, and not {seed}. {_CHOICES}"
            )
        try:
            self.algorithm.setStudyFile(self.study_file)
        except ValueError as error:
            if stored is None or self.algorithm._keeper.file:  # the file was taken, and a formula has failed
                raise
            change = self._change_of_inputs(stored.runs.input_names, stored.laws) or error
            raise ValueError(
                f"the study has changed since {self.study_file.name} was begun: {change}. {_CHOICES}"
            ) from None

    def _change_of_inputs(self, names: list[str], laws: list[str]) -> str:
        """Return how the inputs differ from those of the study file, or nothing if no difference shows in words."""
        if names != self._input_names:
            return f"its inputs were {validate.listed(names, 30)}, and are now {validate.listed(self._input_names, 30)}"
        now = Transform(self.distribution).laws()
        pairs = zip(names, laws, now, strict=False)
        changes = [
            f"the law of {name} was {before}, and is now {after}" for name, before, after in pairs if before != after
        ]
        if laws[len(names) :] != now[len(names) :]:
            changes.append("the correlations differ")
        return "; ".join(changes[:10])


def loadStudy(path: str | os.PathLike[str]) -> RefinedStratifiedAlgorithm:
    """Return the algorithm that a TOML file describes, ready for ``run()``.

    Its study file lies beside the TOML file, and has the same name with the ending ``.db``. If that is there, the study
    goes on from it. "A study in one file", in the manual, lists the keys.

    Parameters
    ----------
    path : str or path-like
        The TOML file, of at most 1 MB.

    Returns
    -------
    GuidedStratifiedAlgorithm or RefinedStratifiedAlgorithm
        The algorithm, with the seed of the file. It does not use or change the generator of OpenTURNS.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    ValueError
        If the file has errors, which the message lists with their lines. Also if its laws or its seed are not those
        with which its study file was begun.
    """
    described = DescribedStudy(path)
    described.open_study_file()
    described.add_earlier_runs()
    described.algorithm._keeper.origin["script"] = True
    return described.algorithm
