"""A copula, as a map between independent normal scores and those of the inputs."""

import json
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot
from scipy import linalg, special

from ot_rss._support.convert import class_name, to_sample
from ot_rss._support.validate import Array
from ot_rss.adapters.distributions import SINGULAR
from ot_rss.experiments.joint_maps import Map, by_openturns, of_joint

EDGE = 2.0**-53
# Those that their name and parameters define, so that a file can hold them without any code.
_STORABLE = (
    "AliMikhailHaqCopula", "ClaytonCopula", "FarlieGumbelMorgensternCopula", "FrankCopula", "GalambosCopula",
    "GumbelCopula", "JoeCopula", "PlackettCopula",
)  # fmt: skip
_OF_ANY_DIMENSION = ("IndependentCopula", "MinCopula", "NormalCopula")


class Dependence:
    """``copula`` is None for independent inputs. A normal one has a ``cholesky`` factor, and any other a ``map``."""

    def __init__(
        self, copula: ot.Distribution | None = None, map_of: Callable[[ot.Distribution], Map] = by_openturns
    ) -> None:
        independent = copula is None or (copula.isCopula() and copula.hasIndependentCopula())
        self.copula = None if independent else ot.Distribution(copula)
        self.cholesky: Array | None = None
        self.map: Map | None = None
        if self.copula is not None and class_name(self.copula) == "NormalCopula":
            self.cholesky = cholesky_of(self.copula.getShapeMatrix())
        elif self.copula is not None:
            self.map = of_joint(self.copula, map_of)

    def correlated(self, scores: Array) -> Array:
        if self.map:
            return special.ndtri(self.map(_to_unit(scores)).clip(1e-300, 1 - EDGE))
        return scores if self.cholesky is None else (self.cholesky @ scores.T).T

    def decorrelated(self, scores: Array) -> Array:
        if self.cholesky is not None:
            return linalg.solve_triangular(self.cholesky, scores.T, lower=True).T
        if self.copula is None:
            return scores
        rosenblatt = ot.DistributionTransformation(self.copula, ot.IndependentCopula(scores.shape[1]))
        return special.ndtri(np.clip(rosenblatt(to_sample(_to_unit(scores))), EDGE, 1 - EDGE))

    def log_density(self, scores: Array) -> Array:
        """Of the copula, at correlated scores."""
        if self.copula is None:
            return np.zeros(len(scores))
        if self.cholesky is None:
            return np.ravel(self.copula.computeLogPDF(to_sample(_to_unit(scores))))
        squares = np.square(scores) - np.square(self.decorrelated(scores))
        return squares.sum(axis=1) / 2 - np.log(self.cholesky.diagonal()).sum()

    @cached_property
    def stored(self) -> Array | None:
        """As the bytes of a JSON text, or None if it cannot be stored."""
        try:
            return np.frombuffer(json.dumps(self.copula and _described(self.copula)).encode(), np.uint8)
        except LookupError:
            return None

    @classmethod
    def from_stored(cls, stored: Array) -> "Dependence":
        description = json.loads(stored.tobytes())
        return cls(description and ot.Distribution(_built(*description)))


def cholesky_of(correlation: ot.CorrelationMatrix) -> Array:
    try:
        return np.linalg.cholesky(np.array(correlation))
    except np.linalg.LinAlgError:
        raise ValueError(f"distribution {SINGULAR}") from None


def _to_unit(scores: Array) -> Array:
    return special.ndtr(scores).clip(EDGE, 1 - EDGE)


def _described(copula: ot.Distribution) -> list[Any]:
    kind = class_name(copula)
    if kind == "BlockIndependentCopula":
        return [kind, 0, [_described(block) for block in copula.getImplementation().getCopulaCollection()]]
    if kind not in _STORABLE + _OF_ANY_DIMENSION:
        raise LookupError(kind)
    return [kind, copula.getDimension(), list(copula.getParameter())]


def _built(kind: str, dimension: int, parameters: list[Any]) -> Any:
    if kind == "BlockIndependentCopula":
        return ot.BlockIndependentCopula([_built(*block) for block in parameters])
    if kind not in _STORABLE + _OF_ANY_DIMENSION:
        raise ValueError(f"unknown copula {kind!r}")
    copula = getattr(ot, kind)(dimension) if kind in _OF_ANY_DIMENSION else getattr(ot, kind)()
    if parameters:
        copula.setParameter(parameters)
    return copula
