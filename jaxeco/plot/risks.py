"""The probability of having fallen below a threshold, against time."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxeco.errors import InputError
from jaxeco.plot.canvas import LegendEntries, add_legend, axes_or_new
from jaxeco.plot.colours import LINES

if TYPE_CHECKING:
    from jaxeco.questions.results import Risk

_DASHES: list[Any] = ["-", "--", ":", "-."]
_MOST_MEMBERS = 12


def risk(result: "Risk", *, ax: Axes | None = None) -> Axes:
    """Draw each species' risk against time, within a band of two standard errors. A batch has a line for each member.

    Args:
        result: what `extinction_risk` returned.
        ax: where to draw; by default a new figure.
    """
    if not hasattr(result, "probability"):
        raise InputError(f"this picture takes the result of extinction_risk, not a {type(result).__name__}")
    t, members = np.asarray(result.t), np.flatnonzero(np.ravel(result.ok))
    if not members.size:
        raise InputError("no member has an answer to draw; the status says why")
    if members.size > _MOST_MEMBERS:
        raise InputError(f"{members.size:,} members are too many lines to tell apart; draw at most {_MOST_MEMBERS}")
    ax, keys = axes_or_new(ax), LegendEntries()
    are_told_apart = 1 < members.size <= len(_DASHES)
    styles = _DASHES[: members.size] if are_told_apart else _DASHES[:1] * members.size
    for i, name in enumerate(result.probability):
        colour = LINES[i % len(LINES)]
        shares, errors = (
            np.reshape(values[name], (-1, t.size))[members] for values in (result.probability, result.error)
        )
        for share, error, dashes in zip(shares, errors, styles, strict=True):
            ax.fill_between(
                t, (share - error / 2).clip(0), (share + error / 2).clip(max=1), color=colour, alpha=0.2, lw=0
            )
            ax.plot(t, share, color=colour, linewidth=1.3, linestyle=dashes)
        keys.append((Line2D([], [], color=colour), name))
    if are_told_apart:
        for member, dashes in zip(members, styles, strict=True):
            keys.append((Line2D([], [], color="black", linestyle=dashes), f"member {member}"))
    ax.set(xlabel="time", ylabel="probability of having fallen below the threshold", xlim=t[[0, -1]], ylim=(0, None))
    failed = result.status.size - members.size
    add_legend(ax, keys, f"({failed} failed)" if failed else None)
    return ax
