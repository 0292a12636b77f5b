"""Axes, labels and legends that look alike in every picture and show users' names as typed."""

import math
from typing import Any

from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxeco.errors import InputError
from jaxeco.plot.fonts import with_fallback

FIGURE: dict[str, Any] = {"figsize": (6.4, 4.2), "layout": "constrained"}

LegendEntries = list[tuple[Artist, str]]

# The share of a row that its bars fill together, which leaves a gap to the next.
BAR_GROUP = 0.8
# As many as fit beside a figure of the size above.
_LEGEND_ROWS = 16


def literal(text: str) -> dict[str, Any]:
    """Text properties that keep `text` from being read as mathematics or TeX, and find a font for it.

    Only where that could happen: they stay with the label, and would spoil one that the user sets later.
    """
    markup = "$_^%&#{}\\~" if rcParams["text.usetex"] else "$"
    return with_fallback(text) | ({"parse_math": False, "usetex": False} if set(markup) & set(text) else {})


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # Only here, so that a caller with its own Figure needs no backend.

        return plt.subplots(**FIGURE)[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}")
    return ax


def add_legend(ax: Axes, entries: LegendEntries, title: str | None = None, **where: Any) -> None:
    """Add a legend, by default to the right of the Axes, where it hides no data."""
    where = where or {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0, "frameon": False}
    handles = [handle for handle, _ in entries]
    columns = math.ceil(len(entries) / _LEGEND_ROWS)
    # The texts are set afterwards, because a legend may skip a label that starts with an underscore.
    legend = ax.legend(handles, ["entry"] * len(entries), title=title, ncols=columns, **where)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, **literal(label))
