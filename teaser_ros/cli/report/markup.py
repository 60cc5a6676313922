"""The parts of an HTML report. All of the user's text reaches a page through `text`."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

from ..console import printable
from . import figures

# The browser itself then holds the page to being offline.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; "
    "img-src data: blob:"
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 1300px;
       margin: 0 auto; padding: 12px 24px 48px; }
html { overflow-y: scroll; }
h1 { margin-bottom: 0; } h2 { font-size: 1.15em; margin: 1.4em 0 .3em; } p { margin: .3em 0; }
.accepted { color: #12693c; } .refused { color: #b3261e; } .remark { color: #566270; }
.columns { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr));
           gap: 0 28px; }
.columns > * { min-width: 0; } .view { border: 1px solid #d5dbe2; }
.long { max-height: 520px; overflow: auto; }
table { border-collapse: collapse; } th { white-space: nowrap; } pre { overflow-x: auto; margin: 0; }
th, td { text-align: left; vertical-align: top; padding: 2px 16px 2px 0; } td { overflow-wrap: anywhere; }
meter { width: 180px; }
"""


def document(title: str, body: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>teaser: {text(title)}</title><style>{_STYLE}</style>"
        f"<script>{figures.library()}</script></head>"
        f"<body>{body}</body></html>\n"
    )


def text(value: object) -> str:
    return html.escape(printable(value))


def paragraph(words: str, style: str = "") -> str:
    return f'<p class="{style}">{text(words)}</p>'


def section(heading: str, markup: str) -> str:
    return f"<section><h2>{text(heading)}</h2>{markup}</section>"


def columns(*sections: str) -> str:
    return f'<div class="columns">{"".join(sections)}</div>'


def facts(named: Iterable[tuple[str, str]]) -> str:
    rows = (f"<tr><th>{text(label)}</th><td>{text(value)}</td></tr>" for label, value in named)
    return f"<table>{''.join(rows)}</table>"


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"
