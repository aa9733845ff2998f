"""From the few components that are predicted and stored to the outputs."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior


@dataclass(frozen=True, eq=False)
class Basis:
    """Outputs are ``offset + components @ vectors``, but for a ``remainder`` of this standard deviation."""

    offset: Array
    vectors: Array
    remainder: Array

    @classmethod
    def joined(cls, bases: list["Basis"]) -> "Basis":
        """Of the components and the outputs of each in turn."""
        offset, remainder = np.concatenate([each.offset for each in bases]), [each.remainder for each in bases]
        return cls(offset, linalg.block_diag(*(each.vectors for each in bases)), np.concatenate(remainder))

    def select(self, columns: Array) -> "Basis":
        return Basis(self.offset[columns], self.vectors[:, columns], self.remainder[columns])

    def outputs(self, components: Array) -> Array:
        return self.offset + components @ self.vectors

    def posterior(self, components: Posterior) -> Posterior:
        same, opposite = np.square(np.maximum(self.vectors, 0)), np.square(np.minimum(self.vectors, 0))
        below, above = np.square(components.below, dtype=float), np.square(components.above, dtype=float)
        rest = np.square(self.remainder)
        spreads = np.sqrt(below @ same + above @ opposite + rest), np.sqrt(above @ same + below @ opposite + rest)
        return Posterior(self.outputs(components.values), *spreads)


def single(values: Array) -> Array:
    """The precision in which predictions are stored."""
    return values.clip(-1e18, 1e18).astype(np.float32)
