"""A study in memory, kept in step with its file and with the user's script."""

import datetime
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot
import scipy

from ot_rss._support import validate
from ot_rss._support.convert import random_generator, seeded
from ot_rss._support.names import misplaced
from ot_rss._support.threads import one_thread
from ot_rss._support.validate import Array
from ot_rss._support.version import VERSION
from ot_rss.experiments.fingerprint import Fingerprint
from ot_rss.experiments.recipes import Recipe, Refined
from ot_rss.experiments.transform import A_CONSTANT, Transform
from ot_rss.result.methods import progress_of
from ot_rss.result.views import view_of
from ot_rss.state.categories import categories_of
from ot_rss.state.derived import DerivedOutputs
from ot_rss.state.goal import Goal
from ot_rss.state.identity import ModelIdentity
from ot_rss.state.plan import REPLICATES, Plan, Problem
from ot_rss.state.runs import Runs
from ot_rss.state.study_state import StudyState
from ot_rss.stopping.progress import Progress
from ot_rss.storage.study_file import StudyFile, check_distribution
from ot_rss.study.coarse_model import CoarseModel


class StudyKeeper:
    """``recipe``, ``method``, ``title`` and ``units`` are None until they are set. A stored study has its own."""

    def __init__(self, plan_kind: type[Plan], transform: Transform, model: ot.Function | None) -> None:
        self.transform = transform
        self.model = model
        self._plan_kind = plan_kind
        self.output_names: list[str] = [] if model is None else list(model.getOutputDescription())
        self.model_version: str | None = None
        self.deck: dict[str, int] = {}
        self.goal = Goal()
        self.recipe: Recipe | None = None
        self.method: str | None = None
        self.title: str | None = None
        self.units: dict[str, str] | None = None
        self.model_facts: list[list[str]] = []
        self.axes: dict[str, list] = {}
        self.seed: int | None = None
        self.origin: dict[str, Any] = {}
        self.field: tuple[Array, int] | None = None
        self.surrogate: ot.Function | None = None
        self.margin_of: Callable[[Array], Array] | None = None
        self.derived = DerivedOutputs()
        self.coarse: CoarseModel | None = None
        self.file: StudyFile | None = None
        self.started: StudyState | None = None
        self._categories = categories_of(transform.quick)
        self._writing = False

    @property
    def study(self) -> StudyState:
        assert self.started is not None
        return self.started

    def attach(self, file: StudyFile) -> None:
        stored = file.read_news()
        if stored is not None:
            if self.started is not None and self.started.runs.size:
                raise ValueError(f"{file.path} already holds a study, and this algorithm has runs of its own")
            self.derived.checked.clear()
            self._adopt(stored, file)
        elif self.started is not None:
            with file.locked():
                file.write(self.started)
        self.file = file

    def current_goal(self) -> Goal:
        method = self.method or (self.started.goal.method if self.started else "replicates")
        first = self.recipe.size if self.recipe else (self.started.goal if self.started else self.goal).first_check
        return replace(self.goal, method=method, first_check=first)

    def choose(self, recipe: Recipe | None = None, method: str | None = None) -> None:
        if self.started is not None:
            _check_choices(self.started.plan, recipe, method)
        self.recipe, self.method = recipe or self.recipe, method or self.method

    def name_outputs(self, names: list[str]) -> None:
        if self.model is not None and misplaced(names, self.model.getOutputDescription()):
            own = list(self.model.getOutputDescription())
            if sorted(own) == sorted(names):
                raise ValueError(f"names must follow the order of the model's outputs, {validate.listed(own)}")
        study = self.current()
        study.name_outputs(names)
        self.output_names = study.runs.model_names = names

    def _identity(self, with_deck: bool) -> ModelIdentity:
        return ModelIdentity.of(self.model, self.model_version, self.deck if with_deck else {})

    def model_change(self, with_deck: bool = True) -> str | None:
        """Return why the model cannot go on with the study. Until a run has given an output, any model can."""
        study = self.started
        if study is None or np.isnan(study.runs.outputs).all():
            return None
        difference = study.model.difference(self._identity(with_deck)) or self._retyped_constant(study)
        return difference and (
            f"The model has changed since the runs of this study were made: {difference}. To go on with this study, "
            "restore the model. If the change is intended, make a new algorithm with a new study file."
        )

    def _retyped_constant(self, study: StudyState) -> str | None:
        """Return a change such as that from 8 to 8.0, which leaves the law as it is, but not the deck."""
        if self.deck and self.model_version is None:
            for name, before, now in zip(self.transform.names, study.laws, self._laws, strict=False):
                if before != now and before.startswith(A_CONSTANT) and now.startswith(A_CONSTANT):
                    return f"{name} was {before}, and is now {now}"
        return None

    @cached_property
    def _laws(self) -> list[str]:
        return self.transform.laws()

    def current(self) -> StudyState:
        """The study for reading: an empty one if it has not started."""
        self._refresh()
        return self.started or self._new_study(np.random.default_rng(0))

    def _refresh(self) -> None:
        """Take in what other processes wrote. Runs that could not be saved yet are never given up for it."""
        has_unsaved_runs = self.started and any(runs.unsaved for runs in self.started.ledgers)
        if self.file is not None and not self._writing and not has_unsaved_runs:
            stored = self.file.read_news()
            if stored is not None:
                self._adopt(stored, self.file)

    @contextmanager
    def writing(self, with_goal: bool = False, with_deck: bool = True) -> Iterator[StudyState]:
        """Give exclusive use of the study, which is started if need be and saved afterwards.

        Without ``with_deck``, a change in the deck of either model is neither refused nor noted.
        """
        if self._writing:
            raise RuntimeError("the study is running: a callback may only call getResult()")
        with self.file.locked() if self.file else nullcontext():
            self._refresh()
            if change := self.model_change(with_deck):
                raise ValueError(change)
            if self.started is None:
                with nullcontext() if self.seed is None else seeded(self.seed):
                    self.started = self._new_study(random_generator())
                self.started.seed = self.seed
            study = self.started
            identity = self._identity(with_deck)
            study.take_deck(identity.deck)
            if np.isnan(study.runs.outputs).all() and study.model.difference(identity):
                study.model = identity  # until a run has given an output, any model may take over
            else:
                study.model = study.model.completed(identity)
            self._describe(study)
            if self.coarse and with_deck:
                self.coarse.put_into(study)
            if with_goal:
                study.goal = self.current_goal()
                study.origin = self.origin
            study.was_asynchronous |= self.goal.asynchronous
            if study.coarse:
                study.coarse.serves_goal = study.goal.can_use_coarse_model
            self._writing = True
            try:
                yield study
                self.derive_and_save()
                if study.halt != "interrupt":
                    self.learn()
            finally:
                self._writing = False

    def _describe(self, study: StudyState) -> None:
        """For a reader of the file, who has no script."""
        if self.field:
            vertices, components = self.field
            study.mesh = vertices
            study.runs.form = ["field", [len(vertices), components]]
        if not study.laws:
            study.laws = self._laws
        if self.title is not None:
            study.title = self.title
        if self.units is not None:
            study.units = self.units
        if self.model_facts:
            study.model_facts, study.axes = self.model_facts + self.derived.facts(), self.axes
        versions = {"ot_rss": VERSION, "OpenTURNS": ot.__version__, "NumPy": np.__version__, "SciPy": scipy.__version__}
        study.stamp = {"date": datetime.date.today().isoformat()} | versions

    def bring_up_to_date(self) -> None:
        """Store what the script has added since, if the study has begun."""
        self._refresh()
        study = self.started
        has_other_words = study and (self.title not in (None, study.title) or self.units not in (None, study.units))
        behind = study and (self.derived.are_behind(study.runs) or has_other_words)
        if study and study.coarse and study.coarse.is_wanted and self.coarse and self.coarse.cost is None:
            behind = True  # the script has removed the coarse model
        if behind and not self._writing and not self.model_change():
            with self.writing():
                pass

    def _new_study(self, rng: np.random.Generator) -> StudyState:
        recipe, goal = self.recipe or Refined(self.transform, 1), self.current_goal()
        count = REPLICATES if goal.method == "replicates" else 1
        runs = Runs(self.transform.names)
        runs.name_outputs(self.output_names)
        plan = self._plan_kind([recipe.start(rng) for _ in range(count)])
        return StudyState(
            plan, runs, Fingerprint.of(self.transform), goal, tables=self.transform.quick, categories=self._categories
        )

    def most_runs(self) -> int:
        plan, budget = self.study.plan, self.goal.budget
        if not plan.size_below(budget):
            raise ValueError(f"the maximum calls number is {budget}, but this design needs {plan.size_above(1)} runs")
        return self.study.most_runs(budget)

    def issue_to_user(self, count: int) -> Array:
        """Add up to so many pending runs, and return their ids."""
        ids = self.issue_next(count)
        while self.goal.asynchronous and len(ids) < count and self.most_runs() > self.study.runs.size:
            self.look_ahead()
            further = self.issue_next(count - len(ids))
            if not len(further):
                break
            ids = np.append(ids, further)
        return ids

    def issue_next(self, count: int) -> Array:
        """Add up to so many of the runs that are planned, the coarse ones first, and return their ids."""
        study = self.study
        ids = np.arange(0)
        if study.coarse and count:
            self.learn()
            runs = study.coarse.runs
            start = runs.size
            self.issue_coarse_runs(count)
            ids = runs.first_id + np.arange(start, runs.size)
        start = study.runs.size
        self.issue(min(start + count - len(ids), self.most_runs()))
        return np.append(ids, np.arange(start, study.runs.size))

    def issue_coarse_runs(self, most: int | None = None) -> None:
        """Add the coarse runs that are planned, or so many of them, if the budget also allows a main run after them."""
        study = self.study
        if study.coarse and self.most_runs() > study.runs.size:
            inputs = study.plan.next_coarse_inputs(self._problem())[:most]
            if len(inputs):
                study.coarse.runs.issue(inputs)

    def issue(self, stop: int) -> bool:
        """Add pending runs until there are ``stop``, or as many as the plan can place yet. Return whether it did."""
        runs, before = self.study.runs, self.study.runs.size
        if stop > runs.size:
            validate.fits_in_memory(stop, self.transform.dimension, "the study")
            self.learn()
            inputs = self.study.plan.next_inputs(runs, stop, self._problem())
            if len(inputs):
                runs.issue(inputs)
        return runs.size > before

    @one_thread()
    def learn(self, progress: Progress | None = None) -> None:
        """Let a guided plan use the outputs so far. ``progress`` saves computing their intervals again."""
        self._learn_from(self.study, progress)

    @one_thread()
    def look_ahead(self) -> Progress:
        """Plan the next runs without waiting, and return the progress that is expected once all runs have ended."""
        study = replace(self.study, runs=self.study.runs.so_far(), indices={})
        outlook = progress_of(study, view_of(study, self.transform.quick))
        self._learn_from(study, outlook)
        return outlook

    def _learn_from(self, study: StudyState, progress: Progress | None) -> None:
        def excess() -> float:
            known = progress or progress_of(study, view_of(study, self.transform.quick))
            size = study.runs.size
            return np.inf if known.is_far_off(size, 2) else known.excess(size)

        if study.plan.learn(study.runs, self._problem(), excess) and self._writing:
            self.save()

    def derive_and_save(self, ids: Array | None = None) -> None:
        """The runs are saved even if the function of a derived output fails."""
        try:
            self.derived.update(self.study.runs, self.study.forget_derived, ids)
        finally:
            self.save()

    def save(self) -> None:
        if self.file is not None:
            self.file.write(self.study)
        for runs in self.study.ledgers:
            runs.unsaved.clear()

    def _problem(self) -> Problem:
        study = self.study
        derived = self.derived.by_name
        return Problem(
            self.transform, study.goal, self._categories, self.surrogate, derived, self.margin_of, study.coarse
        )

    def _adopt(self, stored: StudyState, file: StudyFile) -> None:
        try:
            check_distribution(stored, self.transform, file)
            if stored.plan.kind != self._plan_kind.kind:
                raise ValueError(f"{file.path} holds a {stored.plan.kind} study, not a {self._plan_kind.kind} one")
            _check_choices(stored.plan, self.recipe, self.method)
            if self.output_names:
                stored.name_outputs(self.output_names)
        except ValueError:
            file.forget()  # so that the next call is refused too
            raise
        stored.tables, stored.categories = self.transform.quick, self._categories
        self.started = stored


def _check_choices(plan: Plan, recipe: Recipe | None, method: str | None) -> None:
    if method is not None:
        plan.check_method(method)
    if recipe is not None and not plan.designs[0].resembles(recipe.start(np.random.default_rng(0))):
        raise ValueError(f"experiment is not the one that this study began with, a {plan.layout_name!r} design")
