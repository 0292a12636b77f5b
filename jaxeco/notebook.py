"""How a model or a result shows in a notebook."""

import re
from html import escape

_ROW = re.compile(r"  ([^:\s][^:]*):\s*(.*)")


def as_table(shown: object) -> str:
    """Its repr as an HTML table, if that is a title over lines of `name: value`; otherwise as it is."""
    title, *lines = repr(shown).splitlines()
    rows = [row.groups() for row in map(_ROW.fullmatch, lines) if row]
    if len(rows) < len(lines):
        return f"<pre>{escape(repr(shown))}</pre>"
    cell = lambda tag, text: f'<{tag} style="text-align: left">{escape(text)}</{tag}>'
    body = "".join(f"<tr>{cell('th', name)}{cell('td', value)}</tr>" for name, value in rows)
    return f'<table class="tex2jax_ignore">{cell("caption", title)}{body}</table>'
