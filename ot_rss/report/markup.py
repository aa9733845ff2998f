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
.bar { display: inline-block; height: .7em; background: #1f77b4; margin-right: .5em; }
figure { margin: 1.2rem 0; } figcaption { font-weight: 600; } svg { font-size: 13px; max-height: 85mm; width: 100%; }
.signature td { height: 2.2rem; width: 33%; }
"""
_MOST_ROWS = 50


def text(words: str) -> str:
    return html.escape(one_line(words))


def paragraphs(texts: Iterable[str], kind: str = "") -> str:
    return "".join(f'<p class="{kind}">{text(each)}</p>' for each in texts)


def heading(words: str) -> str:
    return f"<h3>{text(words)}</h3>"


def table(header: Sequence[str], rows: Sequence[Sequence[str | float]], kind: str = "") -> str:
    """A number is a share, and is drawn as a bar."""

    def cell(value: str | float) -> str:
        if isinstance(value, str):
            return f"<td>{text(value)}</td>"
        return f'<td><span class="bar" style="width:{6 * min(abs(value), 1):.2f}em"></span>{value:.2f}</td>'

    if not rows:
        return ""
    head = f"<thead><tr>{''.join(f'<th>{text(each)}</th>' for each in header)}</tr></thead>" if header else ""
    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows[:_MOST_ROWS])
    more = [f"{len(rows) - _MOST_ROWS:,} more rows are not shown."] if len(rows) > _MOST_ROWS else []
    return f'<table class="{kind}">{head}{body}</table>{paragraphs(more)}'


def page(title: str, sections: dict[str, str]) -> str:
    body = "".join(f"<h2>{text(name)}</h2>{content}\n" for name, content in sections.items() if content)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">\n"""
        f"<style>{_STYLE}</style><title>{text(title)}</title></head>\n<body><h1>{text(title)}</h1>\n{body}</body></html>\n"
    )
