"""The text of a solver's file, in any encoding and of any size."""

import codecs
import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ot_rss._support.encodings import HEAD, wide_encoding

_LAST_LINES = 5
_LONGEST_LINE = 200


def _as_windows_writes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("ot_rss.cp1252", _as_windows_writes)


@dataclass(frozen=True)
class Log:
    """A file, from the byte ``start`` on. ``name`` is what a message calls it."""

    path: Path
    name: str
    start: int = 0

    @property
    def size(self) -> int:
        return self.path.stat().st_size - self.start

    def tail(self, size: int) -> "Log":
        """Return about its last ``size`` bytes."""
        skipped = max(self.size - size, 0) // 4 * 4  # a character has up to four bytes
        return Log(self.path, self.name, self.start + skipped)

    def chunks(self, size: int) -> Iterator[str]:
        """Yield its text in pieces of at most so many characters. Every line ends in a line feed."""
        with self.path.open("rb") as file:
            wide = wide_encoding(file.read(HEAD))
            file.seek(self.start)
            with io.TextIOWrapper(file, wide or "utf-8", "replace" if wide else "ot_rss.cp1252") as text:
                while chunk := text.read(size):
                    yield chunk.replace("\ufeff", "")

    def text(self) -> str:
        return "".join(self.chunks(2**22))


def quoted(line: str) -> str:
    """Return a line as a message shows it."""
    return repr(" ".join(line.split())[:_LONGEST_LINE])


def last_lines(folder: Path) -> str:
    """Return what the solver printed last, as a sentence."""
    sentences = []
    for name in ("stdout", "stderr"):
        if not (folder / name).is_file():
            continue
        text = Log(folder / name, name).tail(4096).text()
        lines = [" ".join(line.split())[-_LONGEST_LINE:] for line in text.splitlines() if line.strip()]
        if lines:
            sentences.append(f"Its {name} ends with: {' | '.join(lines[-_LAST_LINES:])}")
    return ". ".join(sentences) or "It printed nothing"
