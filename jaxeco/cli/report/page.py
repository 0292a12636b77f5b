"""The report's HTML. It has no script and loads nothing, and every text in it is escaped here."""

import base64
import io
from collections.abc import Callable, Sequence
from html import escape
from typing import TYPE_CHECKING, NamedTuple

from jaxeco.cli.outputs import figure_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DPI = 130  # sharp at the width of the page
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 52rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
pre { background: #f5f5f5; padding: .8rem; overflow-x: auto; font-size: 14px }
img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th:first-child, td:first-child { text-align: left }
.verdict { font-size: 1.3rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Section(NamedTuple):
    title: str
    paragraphs: Sequence[str] = ()
    code: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()  # with the heading first
    picture: bytes | None = None


def png(draw: Callable[["Axes"], object]) -> bytes:
    file = io.BytesIO()
    figure_of(draw).savefig(file, format="png", dpi=_DPI, bbox_inches="tight")
    return file.getvalue()


def _tagged(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def _section(section: Section) -> list[str]:
    lines = [_tagged("h2", section.title), *(_tagged("p", text) for text in section.paragraphs)]
    lines += [_tagged("pre", text) for text in section.code]
    if section.rows:
        cells = ("".join(_tagged("td" if i else "th", cell) for cell in row) for i, row in enumerate(section.rows))
        lines += ["<table>", *(f"<tr>{row}</tr>" for row in cells), "</table>"]
    if section.picture is not None:
        data = base64.b64encode(section.picture).decode()
        lines.append(f'<p><img alt="{escape(section.title)}" src="data:image/png;base64,{data}"></p>')
    return lines


def html(title: str, verdict: str, sections: Sequence[Section]) -> str:
    head = [
        '<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _tagged("title", title),
        f"<style>{_STYLE}</style>",
    ]
    body = [_tagged("h1", title), f'<p class="verdict">{escape(verdict)}</p>']
    body += [line for section in sections for line in _section(section)]
    return "\n".join(
        ["<!doctype html>", '<html lang="en">', "<head>", *head, "</head>", "<body>", *body, "</body></html>\n"]
    )
