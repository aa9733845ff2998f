"""Learning from runs that were made elsewhere, perhaps with another model."""

from dataclasses import replace

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.surrogates.components import Components, TrainingData
from ot_rss.surrogates.scales import Coordinates


def best_fit(
    coordinates: Coordinates, own: TrainingData, earlier: TrainingData | None, starts: Array, reconsider: bool
) -> tuple[Components, Array]:
    """The surrogate, with or without the earlier runs, that better predicts the study's own. And the next starts."""
    if earlier is None:
        surrogate = Components(coordinates, own, starts, reconsider)
        return surrogate, surrogate.hyperparameters
    rows = np.random.default_rng(0).permutation(len(earlier.inputs))[: SETTINGS.most_earlier_runs]
    inputs, outputs = np.vstack([own.inputs, earlier.inputs[rows]]), np.vstack([own.outputs, earlier.outputs[rows]])
    own_starts, joint_starts = np.array_split(starts, 2)
    joint = Components(coordinates, replace(own, inputs=inputs, outputs=outputs), joint_starts, reconsider)
    if not len(own.inputs):
        return joint, np.empty(0)
    alone = Components(coordinates, own, own_starts, reconsider)
    predictions = (each.basis.outputs(each.left_out().values[: len(own.inputs)]) for each in (alone, joint))
    both = [each.hyperparameters for each in (alone, joint)]
    starts = np.vstack(both) if both[0].shape == both[1].shape else np.empty(0)
    return alone if predicts_no_worse(own.outputs, *predictions) else joint, starts


def predicts_no_worse(outputs: Array, first: Array, second: Array, *, handicap: float = 1.0) -> bool:
    """Return whether the first predictions, with their errors times ``handicap``, are as good as the second.

    Each run has one vote, since one far run could outweigh all the others.
    """
    errors = handicap * np.abs(outputs - first), np.abs(outputs - second)
    known = errors[0] + errors[1] > 0
    return bool(((errors[0] - errors[1])[known] / (errors[0] + errors[1])[known]).sum() <= 0)
