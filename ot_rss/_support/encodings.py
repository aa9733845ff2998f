"""Telling text of two or four bytes per character from the rest."""

import codecs

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
#: The bytes that it looks at.
HEAD = 4000


def wide_encoding(data: bytes) -> str | None:
    """In UTF-16, digits and separators each have a NUL on the same side. A stray one, or a run of them, does not."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:HEAD:2].count(0), data[1:HEAD:2].count(0)
    if marked or abs(even - odd) <= max(len(data[:HEAD]) / 8, 2):
        return marked
    return "utf-16-le" if odd > even else "utf-16-be"
