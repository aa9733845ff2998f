"""One run as a task, for a thread or for another process."""

import gc
import os
import pickle
import random
import socket
import threading
import uuid
from dataclasses import dataclass
from functools import cache
from typing import Any

import cloudpickle
import dill
import numpy as np
import openturns as ot

from ot_rss._models import Model
from ot_rss.execution.model import Outcome, run_one
from ot_rss.execution.wrappers import forget_failures

_LOCK = threading.Lock()
_UNPACKED: dict[str, "Parcel"] = {}


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


class Parcel:
    """A model that is pickled at most once, with the globals that it uses, and unpickled once in each process."""

    def __init__(self, model: Model | None) -> None:
        self._model, self._packed = model, b""
        self.label, self.origin = uuid.uuid4().hex, _this_process()

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (self.label, self.origin, self.packed())

    def packed(self) -> bytes:
        with _LOCK:
            self._packed = self._packed or _pack(self._model)
        return self._packed

    def model(self) -> Model:
        with _LOCK:
            if self._model is None:
                try:
                    self._model = pickle.loads(self._packed)
                except Exception as error:
                    raise RuntimeError(
                        f"a worker could not load the model: {error}. Workers need the modules that it imports."
                    ) from None
        return self._model


def _pack(model: Model | None) -> bytes:
    # OpenTURNS pickles Python code with dill, which by default leaves a script's globals behind.
    recurse, dill.settings["recurse"] = dill.settings["recurse"], True
    try:
        return bytes(cloudpickle.dumps(model))
    except Exception as error:
        raise TypeError(
            f"the model cannot be sent to another process: {error}. Open files and connections inside the model."
        ) from None
    finally:
        dill.settings["recurse"] = recurse


def _arrived(label: str, origin: tuple[str, int], packed: bytes) -> Parcel:
    parcel = Parcel(None)
    parcel.label, parcel.origin, parcel._packed = label, origin, packed
    for old in list(_UNPACKED)[:-4]:  # a cluster's worker serves many studies
        _UNPACKED.pop(old, None)
    return _UNPACKED.setdefault(label, parcel)


@dataclass(frozen=True)
class Task:
    """``seed`` is the same whenever this attempt at this run is made."""

    point: list[float]
    seed: tuple[int, ...]
    repeated: bool


def run_task(parcel: Parcel, task: Task, ticket: str = "") -> Outcome:
    """``ticket`` tells calls apart for an executor that caches results by their arguments, as Dask does."""
    model = parcel.model()
    if task.repeated:
        forget_failures(model)
    if parcel.origin != _this_process():
        _reseed(parcel.label, task.seed)
    return run_one(model, task.point)


def _reseed(label: str, seed: tuple[int, ...]) -> None:
    """A worker starts with a copy of every generator, so all workers would draw the same noise."""
    generators = _generators(label, os.getpid())
    seeds = np.random.SeedSequence(seed).generate_state(len(generators) + 1).tolist()
    ot.RandomGenerator.SetSeed(seeds.pop(0))
    # The global ones come last, since they are also among the others.
    for generator, own in reversed(list(zip(generators, seeds, strict=True))):
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(own).state
        else:
            generator.seed(own)


@cache
def _generators(label: str, pid: int) -> list[Any]:
    """The global ones, and any that this model may hold."""
    kinds = (np.random.Generator, np.random.RandomState, random.Random)
    return [np.random, random, *(each for each in gc.get_objects() if type(each) in kinds)]
