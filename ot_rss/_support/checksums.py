"""Checksums of the parts of a model, by which a study sees that one has changed."""

import dis
import functools
import os
import sys
import zlib
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import openturns as ot

# The checksum of a function has the version of Python above these bits, since each version compiles code its own way.
_BITS = 32
_ASSIGNMENTS = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_LOOKUPS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR")


def of_text(*parts: Any) -> int:
    """Return the checksum of some built-in values."""
    return zlib.crc32(repr(parts if len(parts) > 1 else parts[0]).encode(errors="replace"))


def of_file(path: str | os.PathLike[str], size: int) -> int:
    """Return the checksum of the first ``size`` bytes of a file."""
    checksum = 0
    with open(path, "rb") as file:
        while piece := file.read(min(size - file.tell(), 2**22)):
            checksum = zlib.crc32(piece, checksum)
    return checksum


def of_function(function: Any) -> int:
    """Return the checksum of a function's code, of the plain values that it uses, and of its helpers in its module."""
    return sys.version_info.minor << _BITS | of_text(_of_callable(function, depth=3))


def _of_callable(function: Any, depth: int) -> list[Any]:
    used: list[Any] = []
    while isinstance(function, functools.partial):
        used += [*function.args, *function.keywords.values()]
        function = function.func
    owner = getattr(function, "__self__", function)
    if not hasattr(function, "__code__"):
        function = type(function).__call__
    if not hasattr(function, "__code__"):
        return []
    code = function.__code__
    steps = list(_steps_of(code))

    # A function that keeps a count or a list changes those by itself.
    assigned = {step.argval for step in steps if step.opname in _ASSIGNMENTS}
    changes_tables = any(step.opname == "STORE_SUBSCR" or step.argval in ("append", "extend") for step in steps)
    variables = function.__globals__ | getattr(owner, "__dict__", {})
    variables |= dict(zip(code.co_freevars, map(_content, function.__closure__ or ()), strict=True))
    names = dict.fromkeys(step.argval for step in steps if step.opname in _LOOKUPS and step.argval not in assigned)
    used += [variables.get(name) for name in names]
    used += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]

    values = [_as_built_in(each) for each in used]
    values = [each for each in values if _is_plain(each) and not (changes_tables and isinstance(each, list | dict))]
    helpers = [each for each in used if isinstance(each, FunctionType) and each.__module__ == function.__module__]
    return [_of_code(code), values, [_of_callable(helper, depth - 1) for helper in helpers if depth]]


def _steps_of(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of some code, with those of the comprehensions and functions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps_of(constant)


def _as_built_in(value: Any) -> Any:
    """Return the numbers of NumPy or OpenTURNS as those of Python, and any other value as it is."""
    if isinstance(value, np.ndarray | np.generic | ot.Point | ot.Sample):
        return np.asarray(value).tolist()
    return value


def _is_plain(value: Any) -> bool:
    """Return whether a value is a number, text, or a table of those. A path may be a temporary one, and is not."""
    if isinstance(value, list | tuple | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, int | float) or (isinstance(value, str) and not os.path.isabs(value))


def is_of_function(checksum: int | None) -> bool:
    return checksum is not None and checksum >> _BITS > 0


def differ(before: int | None, now: int | None) -> bool:
    """Return whether two checksums show a change. None stands for a part that is absent.

    A function counts as the same if it was compiled by another Python, or if an earlier release did not note it.
    """
    if now is not None and is_of_function(now):
        if before is None:
            return False
        if is_of_function(before) and before >> _BITS != now >> _BITS:
            return False
    return before != now


def _of_code(code: Any) -> Any:
    if isinstance(code, CodeType):
        return code.co_code, code.co_names, [_of_code(each) for each in code.co_consts]
    return sorted(map(repr, code)) if isinstance(code, frozenset) else code  # the order of a set varies


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it is not assigned yet
        return None
