"""Sending a model to another process."""

import functools
import io
import os
import pickle
import re
import socket
import threading
import uuid
from collections.abc import Callable
from typing import Any

import cloudpickle
import dill

from ot_rss.adapters.models import Model

_LOCK = threading.Lock()
_UNPACKED: dict[str, "Parcel"] = {}
_CACHED_FUNCTION = type(functools.cache(len))
_OPEN_THING = re.compile(r"(?i)pickle.*(file|socket|connection|lock|cursor|wrapper|reader|writer|generator)")


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


class Parcel:
    """A model that is pickled at most once, with the globals that it uses, and unpickled once in each process."""

    def __init__(self, model: Model | None) -> None:
        self._model = model
        self._packed = b""
        self.label = uuid.uuid4().hex
        self.origin = this_process()
        self.travelled = model is None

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


class _Pickler(cloudpickle.Pickler):
    """cloudpickle sends a script's cached function by its name, which a worker does not know."""

    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, _CACHED_FUNCTION) and (part.__module__ == "__main__" or "<locals>" in part.__qualname__):
            return _cached, (part.__wrapped__, part.cache_parameters())
        return super().reducer_override(part)


def _cached(function: Callable[..., Any], settings: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**settings)(function)


def _pack(model: Model | None) -> bytes:
    # OpenTURNS pickles Python code with dill, which by default leaves a script's globals behind.
    recurse = dill.settings["recurse"]
    dill.settings["recurse"] = True
    try:
        packed = io.BytesIO()
        _Pickler(packed).dump(model)
        return packed.getvalue()
    except Exception as error:
        advice = "Open files and connections inside the model."
        if not _OPEN_THING.search(str(error)):
            advice = (
                "If it is an ot.PythonFunction, OpenTURNS packs it with dill, which may not know this version of "
                "Python: upgrade dill, or give the study the Python function itself."
            )
        raise TypeError(f"the model cannot be sent to another process: {error}. {advice}") from None
    finally:
        dill.settings["recurse"] = recurse


def _arrived(label: str, origin: tuple[str, int], packed: bytes) -> Parcel:
    parcel = Parcel(None)
    parcel.label = label
    parcel.origin = origin
    parcel._packed = packed
    for old in list(_UNPACKED)[:-4]:  # a cluster's worker serves many studies
        _UNPACKED.pop(old, None)
    return _UNPACKED.setdefault(label, parcel)
