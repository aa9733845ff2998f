"""The coarse model that a script has set, and how the study takes it over."""

from dataclasses import dataclass, replace
from typing import Any

import openturns as ot

from ot_rss._support import checksums, validate
from ot_rss.adapters.models import Model, PlainModel, require_model_first, to_model
from ot_rss.decks.command_model import CommandModel
from ot_rss.decks.solver import Solver
from ot_rss.experiments.fingerprint import Fingerprint
from ot_rss.experiments.transform import Transform
from ot_rss.state.coarse_runs import FIRST_ID, CoarseRuns
from ot_rss.state.deck_history import changed_parts
from ot_rss.state.identity import ModelIdentity
from ot_rss.state.runs import Runs
from ot_rss.state.study_state import StudyState
from ot_rss.study import events, fields, model_facts

_NAME = "the coarse model"


@dataclass
class CoarseModel:
    """What was ``given`` to ``setCoarseModel``, and the ``model`` that makes its runs.

    Without a model, the user makes the coarse runs. Without a cost, the study is to make no more of them.

    Attributes
    ----------
    output_names : list of str
        Its outputs, if they are known before it runs.
    identity : ModelIdentity or None
        What can be seen of the model, if there is one.
    is_taken : bool
        Whether the study has taken it over.
    """

    given: Any
    cost: float | None
    model: Model | None
    output_names: list[str]
    identity: ModelIdentity | None = None
    is_taken: bool = False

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
        return cls(given, cost, model if with_parts is None else with_parts, names, _identity_of(given, model))

    def read_deck(self, distribution: ot.Distribution) -> None:
        """Take the deck as it is now, since it may have been repaired."""
        if isinstance(self.given, CommandModel):
            self.model = to_model(self.given, distribution)
            self.identity = _identity_of(self.given, self.model)

    def put_into(self, study: StudyState) -> None:
        """Make the study go on with this coarse model. Any may follow any other, since main runs correct them all."""
        if self.cost is None:
            if study.coarse:
                study.coarse.is_wanted = False
            return
        if study.runs.size >= FIRST_ID:
            raise ValueError(f"a study with a coarse model can have at most {FIRST_ID:,} main runs")
        if study.coarse is None:
            study.coarse = CoarseRuns(Runs(study.runs.input_names, FIRST_ID), self.cost)
        coarse = study.coarse
        identity = self.identity or coarse.model
        is_another = coarse.model.deck and (
            coarse.model.difference(identity) or changed_parts(coarse.model.deck, identity.deck)
        )
        # A model whose outputs did not match may have been repaired out of sight, so it gets one more try.
        if is_another or (coarse.mismatch(study.runs) and not self.is_taken):
            coarse.start_anew()
        self.is_taken = True
        if self.model is not None:
            coarse.constants = self.model.deck.constants if isinstance(self.model, Solver) else {}
        coarse.model = identity
        study.coarse_facts = model_facts.facts_of(self.given, self.model) or study.coarse_facts
        coarse.cost = self.cost
        coarse.is_wanted = True
        if self.output_names:
            coarse.expect_outputs(self.output_names)


def _identity_of(given: Any, model: Model) -> ModelIdentity:
    """Return what can be seen of a coarse model. To see a change where there is none only costs a new opening."""
    if isinstance(model, Solver):
        return ModelIdentity(deck=model.identity)
    if isinstance(model, PlainModel):
        return ModelIdentity(deck={"its code": checksums.of_function(given), "a function of Python": 0})
    return replace(ModelIdentity.of(model, None, {}), deck={"a function of OpenTURNS": 0})
