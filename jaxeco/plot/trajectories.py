"""Simulated abundances against time and against each other."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxeco.errors import InputError
from jaxeco.plot.canvas import LegendEntries, add_legend, axes_or_new, literal
from jaxeco.plot.colours import BLUE, LINES
from jaxeco.plot.runs import EntryLines, runs_of

if TYPE_CHECKING:
    import xarray as xr

    from jaxeco.questions.results import Trajectory

# A log axis holds plain doubles, and its margins and ticks reach well past the data.
_MOST_DECADES = 200
_DASHES = ["-", "--", ":", "-."]
# Beyond this many lines, a legend names whole states, not their entries.
_MOST_NAMED = 2 * len(LINES)
# The opacity of n lines of one colour is n to this power, down to the least at which a lone line still shows.
_FADING_POWER, _FAINTEST = -0.35, 0.2
# A map has values only at whole times. Against time they get dots if there is room, and in a portrait nothing else.
_DOTS: dict[str, Any] = {"marker": "o", "markersize": 3, "markeredgewidth": 0}
_MOST_DOTS = 200


def time_series(
    simulation: "Trajectory | xr.Dataset",
    *,
    states: str | Sequence[str] | None = None,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each state against time, with one line per member of a batch (at most 100, evenly chosen).

    Args:
        simulation: what `simulate` returned, or a loaded simulation.
        states: the states, or entries such as `"N[0]"`, to draw; by default all.
        log: whether the vertical axis is logarithmic; by default it is, unless a value is negative.
            It shows troughs of any depth. Below 1e-200 the lines hold base-10 logarithms.
        ax: where to draw; by default a new figure.
    """
    runs = runs_of(simulation)
    entries = runs.entries
    if states is not None:
        names = [states] if isinstance(states, str) else list(states)
        entries = [entry for name in names for entry in runs.named(name)]
        if not entries:
            raise InputError("states is empty; name at least one, or leave it out to draw all")
    signed = any((entry.y < 0).any() for entry in entries)
    if log is None:
        log = not signed and any(np.isfinite(entry.log_y).any() for entry in entries)
    if log:
        _check_positive(entries)

    ax = axes_or_new(ax)
    groups: dict[str, list[np.ndarray]] = {}
    for entry, values in zip(entries, _scaled(ax, "y", entries, log), strict=True):
        groups.setdefault(entry.name if len(entries) <= _MOST_NAMED else entry.state, []).append(values)
    keys: LegendEntries = []
    for i, (name, parts) in enumerate(groups.items()):
        lines = np.concatenate(parts)
        dashes, colour = divmod(i, len(LINES))
        style: dict[str, Any] = {"color": LINES[colour], "linestyle": _DASHES[dashes % len(_DASHES)]}
        style |= _DOTS if runs.discrete and runs.t.size * len(lines) <= _MOST_DOTS else {}
        ax.plot(runs.t, lines.T, **style, **_weight(len(lines)))[0].set_label(name)
        keys.append((Line2D([], [], **style), f"{name} (always 0)" if np.isnan(lines).all() else name))
    ax.set_xmargin(0)
    ax.set_xlabel("time")
    ax.set_ylabel("value" if signed else "abundance")
    add_legend(ax, keys, runs.note)
    return ax


def phase_portrait(
    simulation: "Trajectory | xr.Dataset", x: str, y: str, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw one state against another, with a dot at the start of each member (at most 100, evenly chosen).

    Args:
        simulation: what `simulate` returned, or a loaded simulation.
        x, y: scalar states, or entries such as `"N[0]"`.
        log: whether both axes are logarithmic, as in `time_series`.
        ax: where to draw; by default a new figure.
    """
    runs = runs_of(simulation)
    pair = []
    for name in (x, y):
        entry, *others = runs.named(name)
        if others:
            raise InputError(f"{name!r} has {len(others) + 1} entries; name one, such as {entry.name!r}")
        if log:
            _check_positive([entry])
        pair.append(entry)

    ax = axes_or_new(ax)
    (across,) = _scaled(ax, "x", pair[:1], log)
    (up,) = _scaled(ax, "y", pair[1:], log)
    ax.plot(across.T, up.T, color=BLUE, **_weight(len(up)), **({**_DOTS, "linestyle": ""} if runs.discrete else {}))
    (start,) = ax.plot(across[:, 0], up[:, 0], "o", color="black", markersize=4)
    ax.set_xlabel(x, **literal(x))
    ax.set_ylabel(y, **literal(y))
    add_legend(ax, [(start, "start")], runs.note)
    return ax


def _check_positive(entries: list[EntryLines]) -> None:
    for entry in entries:
        if (entry.y < 0).any():
            raise InputError(f"{entry.name!r} takes negative values, which a log axis cannot show")
    if not any(np.isfinite(entry.log_y).any() for entry in entries):
        raise InputError(f"{entries[0].name!r} is always 0, which a log axis cannot show")


def _scaled(ax: Axes, which: str, entries: list[EntryLines], log: bool) -> list[np.ndarray]:
    """Set the scale of the "x" or "y" axis, and return what to draw on it. Exact zeros leave gaps."""
    if not log:
        return [entry.y for entry in entries]
    decades = [np.where(np.isfinite(entry.log_y), entry.log_y / math.log(10), np.nan) for entry in entries]
    if np.nanmax(np.abs(decades)) < _MOST_DECADES:
        ax.set(**{f"{which}scale": "log"})
        return [10**values for values in decades]
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda power, _: rf"$\mathdefault{{10^{{{power + 0:.10g}}}}}$"))
    return decades


def _weight(count: int) -> dict[str, Any]:
    """Thinner and fainter the more lines share a colour, so that their density shows."""
    return {"linewidth": 1.3} if count == 1 else {"linewidth": 0.8, "alpha": max(_FAINTEST, count**_FADING_POWER)}
