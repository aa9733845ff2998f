"""Learning from runs that were made elsewhere, perhaps with another model."""

from dataclasses import replace

import numpy as np

from ot_rss._checks import Array
from ot_rss.surrogates.scales import Coordinates
from ot_rss.surrogates.surrogate import Lessons, Surrogate

_MOST_EARLIER = 768


def taught(
    coordinates: Coordinates, own: Lessons, earlier: Lessons | None, leading: list[int], forms: Array, reconsider: bool
) -> tuple[Surrogate, Array]:
    """The surrogate, with or without the earlier runs, that better predicts the study's own. And the next forms."""
    if earlier is None:
        surrogate = Surrogate(coordinates, own, leading, forms, reconsider)
        return surrogate, surrogate.forms
    rows = np.random.default_rng(0).permutation(len(earlier.inputs))[:_MOST_EARLIER]
    inputs, outputs = np.vstack([own.inputs, earlier.inputs[rows]]), np.vstack([own.outputs, earlier.outputs[rows]])
    own_forms, joint_forms = np.array_split(forms, 2)
    joint = Surrogate(coordinates, replace(own, inputs=inputs, outputs=outputs), leading, joint_forms, reconsider)
    if not len(own.inputs):
        return joint, np.empty(0)
    alone = Surrogate(coordinates, own, leading, own_forms, reconsider)
    errors = [_left_out_errors(each, own.outputs) for each in (alone, joint)]
    known = ~np.isnan(errors[0] + errors[1]) & (errors[0] + errors[1] > 0)
    # Each run has one vote, since one far run could outweigh all the others.
    votes = (errors[0] - errors[1])[known] / (errors[0] + errors[1])[known]
    both = np.vstack([alone.forms, joint.forms]) if alone.forms.shape == joint.forms.shape else np.empty(0)
    return joint if votes.sum() > 0 else alone, both


def _left_out_errors(surrogate: Surrogate, outputs: Array) -> Array:
    basis = surrogate.basis
    return np.hypot(surrogate.left_out_errors[: len(outputs)] @ basis.vectors, basis.remainder)
