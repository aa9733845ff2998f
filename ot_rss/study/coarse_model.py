"""The coarse model that a script has set, and how the study takes it over."""

from dataclasses import dataclass
from typing import Any

import openturns as ot

from ot_rss._support import validate
from ot_rss.adapters.models import Model, PlainModel, require_model_first, to_model
from ot_rss.decks.command_model import CommandModel
from ot_rss.decks.solver import Solver
from ot_rss.experiments.fingerprint import Fingerprint
from ot_rss.experiments.transform import Transform
from ot_rss.state.coarse_runs import FIRST_ID, CoarseRuns
from ot_rss.state.identity import ModelIdentity
from ot_rss.state.runs import Runs
from ot_rss.state.study_state import StudyState
from ot_rss.study import events, fields

_NAME = "the coarse model"


@dataclass
class CoarseModel:
    """What was ``given`` to ``setCoarseModel``, and the ``model`` that makes its runs.

    Without a model, the user makes the coarse runs. Without a cost, the study is to make no more of them.

    Attributes
    ----------
    output_names : list of str
        Its outputs, if they are known before it runs.
    """

    given: Any
    cost: float | None
    model: Model | None
    output_names: list[str]

    @classmethod
    def of(cls, given: Any, cost: Any, transform: Transform) -> "CoarseModel":
        """Check the arguments of ``setCoarseModel``."""
        if given is not None or cost is not None:
            cost = validate.number(cost, "cost")
            if not 0 < cost < 1:
                raise ValueError(
                    f"cost must lie between 0 and 1, got {cost:g}. It is the time of a coarse run divided by that of a "
                    "main run, so 1/30 for a model that is 30 times as fast"
                )
        if given is None:
            return cls(None, cost, None, [])
        require_model_first(given)
        function, with_parts = given, None
        if isinstance(given, ot.RandomVector | ot.RandomVectorImplementation):
            source = events.unpack(given)
            if not Fingerprint.of(Transform(source.distribution)).matches(transform):
                raise ValueError(f"{_NAME} is a random vector of another distribution than the study's")
            function, with_parts = source.model, source.with_parts
        elif isinstance(given, fields.FIELD_MODELS):
            function, _ = fields.flattened(given)
        model = to_model(function, transform.distribution, _NAME)
        names = [] if isinstance(model, PlainModel) else list(model.getOutputDescription())
        return cls(given, cost, model if with_parts is None else with_parts, names)

    def read_deck(self, distribution: ot.Distribution) -> None:
        """Take the deck as it is now, since it may have been repaired."""
        if isinstance(self.given, CommandModel):
            self.model = to_model(self.given, distribution)

    def _identity(self) -> ModelIdentity:
        if isinstance(self.model, PlainModel):
            return ModelIdentity(deck=self.model.identity if isinstance(self.model, Solver) else {})
        return ModelIdentity.of(self.model, None, {})

    def put_into(self, study: StudyState) -> None:
        """Make the study go on with this coarse model. Any may follow any other, since main runs correct them all."""
        if self.cost is None:
            if study.coarse:
                study.coarse.is_wanted = False
            return
        if study.runs.size >= FIRST_ID:
            raise ValueError(f"a study with a coarse model can have at most {FIRST_ID:,} main runs")
        identity = self._identity()
        if study.coarse is None:
            study.coarse = CoarseRuns(Runs(study.runs.input_names, FIRST_ID), self.cost, identity)
        coarse = study.coarse
        if coarse.model.difference(identity) or coarse.mismatch(study.runs):
            coarse.start_anew(identity)
        coarse.model = coarse.model.completed(identity)
        coarse.cost = self.cost
        coarse.is_wanted = True
        if self.output_names:
            coarse.expect_outputs(self.output_names)
