"""Pieces of an HTML page. Each escapes the text that it is given."""

import html
from collections.abc import Iterable, Sequence

from ot_rss._support.display import one_line

_STYLE = """
@page { size: A4; margin: 16mm; }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 46rem; margin: 2rem auto; padding: 0 1rem; color: #222; }
body { overflow-wrap: anywhere; print-color-adjust: exact; }
@media print { body { font-size: 10.5pt; margin: 0; max-width: none; } }
h1 { margin-bottom: .2rem; } h2, h3 { break-after: avoid; } h2 { margin-top: 1.8rem; border-bottom: 2px solid #222; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; margin: .8rem 0; }
th, td { text-align: left; padding: .25rem .6rem; border-bottom: 1px solid #ddd; vertical-align: top; }
th, td { overflow-wrap: break-word; } tr, figure, .status { break-inside: avoid; }
.answer td { font-size: 1.1em; font-weight: 600; } .answer td + td { white-space: nowrap; }
.status { padding: .6rem 1rem; border-left: 5px solid #667; background: #f2f3f5; }
.short { border-color: #b00; background: #fdf0ef; font-weight: 600; }
.verdict { padding: .6rem 1rem; border: 2px solid #222; font-size: 1.1em; font-weight: 600; }
.track { display: inline-block; width: 6em; margin-right: .5em; vertical-align: middle; }
.signed { background: linear-gradient(#222, #222) center / 1px 100% no-repeat; }
.bar { display: block; height: .7em; margin: .2em 0; background: #1f77b4; }
.small { break-inside: avoid; } .small.failures { break-inside: auto; } .facts td:first-child { width: 30%; }
.facts td + td, .failures td + td { overflow-wrap: anywhere; } .failures td:nth-child(2) { width: 28%; }
.runs, .failures, pre { font-size: .8em; } .runs td { padding: .05rem .4rem; } pre { white-space: pre-wrap; }
figure { margin: 1.2rem 0; } figcaption { font-weight: 600; } svg { font-size: 13px; max-height: 85mm; width: 100%; }
.signature td { height: 2.2rem; width: 33%; }
"""
# A table of so many rows stays on one page.
_SMALL_TABLE = 16


def text(words: str) -> str:
    return html.escape(one_line(words))


def paragraphs(texts: Iterable[str], kind: str = "") -> str:
    return "".join(f'<p class="{kind}">{text(each)}</p>' for each in texts)


def heading(words: str) -> str:
    return f"<h3>{text(words)}</h3>"


def listing(words: str) -> str:
    """Return the text of a file, with its lines."""
    lines = "\n".join(text(line.expandtabs()) for line in words.splitlines())
    return f"<pre>{lines}</pre>" if lines else ""


def table(header: Sequence[str], rows: Sequence[Sequence[str | float]], kind: str = "", most: int = 50) -> str:
    """Return the first rows of a table. A number is a share or a correlation, and is drawn as a bar."""
    if not rows:
        return ""
    is_signed = any(not isinstance(value, str) and value < 0 for row in rows for value in row)

    def cell(value: str | float) -> str:
        return f"<td>{text(value) if isinstance(value, str) else _bar(value, is_signed)}</td>"

    head = f"<thead><tr>{''.join(f'<th>{text(each)}</th>' for each in header)}</tr></thead>" if header else ""
    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows[:most])
    more = [f"{len(rows) - most:,} more rows are not shown."] if len(rows) > most else []
    size = "small" if len(rows) <= _SMALL_TABLE else "long"
    return f'<table class="{size} {kind}">{head}{body}</table>{paragraphs(more)}'


def _bar(value: float, is_signed: bool) -> str:
    """Return a number with its bar. Among numbers of both signs, a negative one goes left from the middle."""
    length = (3 if is_signed else 6) * min(abs(value), 1)
    start = 3.0 if is_signed else 0.0
    if is_signed and value < 0:
        start -= length
    bar = f'<span class="bar" style="margin-left:{start:.2f}em;width:{length:.2f}em"></span>'
    return f'<span class="track{" signed" * is_signed}">{bar}</span>{round(value, 2) + 0.0:.2f}'


def page(title: str, sections: dict[str, str]) -> str:
    body = "".join(f"<h2>{text(name)}</h2>{content}\n" for name, content in sections.items() if content)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">\n"""
        f"<style>{_STYLE}</style><title>{text(title)}</title></head>\n<body><h1>{text(title)}</h1>\n{body}</body></html>\n"
    )
