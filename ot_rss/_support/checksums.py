"""Checksums of the parts of a model, by which a study sees that one has changed."""

import dis
import functools
import os
import sys
import zlib
from types import CodeType, FunctionType
from typing import Any

# The checksum of a function has the version of Python above these bits, since each version compiles code its own way.
_BITS = 32
_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_SUBSCR")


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
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    if code is None:
        return []
    used += getattr(function, "__defaults__", None) or ()
    used += [getattr(function, "__globals__", {}).get(name) for name in code.co_names]
    used += [_content(cell) for cell in getattr(function, "__closure__", None) or ()]

    # A function that keeps a count or a list changes those by itself.
    keeps_state = any(
        step.opname in _STORES or step.argval in ("append", "extend") for step in dis.get_instructions(code)
    )
    values = [each for each in used if (isinstance(each, float) if keeps_state else _is_plain(each))]
    helpers = [each for each in used if isinstance(each, FunctionType) and each.__module__ == function.__module__]
    return [_of_code(code), values, [_of_callable(helper, depth - 1) for helper in helpers if depth]]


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
