"""A deck in words, for someone who checks a study."""

import hashlib
import shlex
from functools import lru_cache

from ot_rss.decks.deck_files import DeckFile
from ot_rss.decks.solver import Deck

_MOST_FILES = 200


def facts_of(deck: Deck) -> list[list[str]]:
    """Return a row with a label and a text for each step, file, computed value, test and output."""
    facts = []
    for number, words in enumerate(deck.steps, 1):
        facts.append([f"Step {number}" if len(deck.steps) > 1 else "Command", shlex.join(words)])

    files = [(f"Template {name}", file) for name, file in deck.templates.items()]
    files += [(f"File {name}", file) for name, file in deck.files.items()]
    facts += [[label, f"{file.size:,} bytes, SHA-256 {_sha256(file)}"] for label, file in files[:_MOST_FILES]]
    if len(files) > _MOST_FILES:
        facts.append(["Other files", f"{len(files) - _MOST_FILES:,}"])

    facts += [[f"Constant {name}", f"{value!r}"] for name, value in deck.constants.items()]
    for name, rule in deck.computed.items():
        facts.append([f"Computed {name}", rule if isinstance(rule, str) else "a function of Python"])

    results = deck.results
    tests = [f"it exits with status {' or '.join(map(str, results.exit_codes))}"]
    if results.success:
        tests.append(f"{results.success.place} matches {results.success.pattern.text}")
    if results.failure:
        tests.append(f"nothing in {results.failure.place} matches {results.failure.pattern.text}")
    facts.append(["A run counts if", ", and ".join(tests)])
    return facts + [[f"Output {name}", reader.in_words()] for name, reader in results.readers.items()]


def _sha256(file: DeckFile) -> str:
    if file.data is not None:
        return hashlib.sha256(file.data).hexdigest()
    return _sha256_on_disk(file.source, file.checksum)


@lru_cache(maxsize=_MOST_FILES)
def _sha256_on_disk(path: str, checksum: int) -> str:
    """Return the digest of a large file, which is read again only if its own checksum changes."""
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while piece := file.read(2**22):
            digest.update(piece)
    return digest.hexdigest()
