"""The coexistence wedge, and the terms of an invasion rate."""

from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxeco.errors import InputError
from jaxeco.mechanisms.results import Decomposition, Differences, Overlap
from jaxeco.plot.canvas import add_legend, axes_or_new, literal
from jaxeco.plot.colours import LINES, outcome_colours
from jaxeco.status import Status

# The fitness ratio runs at least from a third to three, which shows the wedge's shape.
_LEAST_RANGE = 3.0


def wedge(result: Overlap | Differences | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the wedge rho < fitness ratio < 1/rho, in which two species coexist, and where a pair lies.

    From `niche_overlap`, each member is one point, in the region that its true invasion rates imply. In a linear
    model that is (rho, fitness_ratio); otherwise the two effective overlaps are averaged geometrically.

    From `niche_and_fitness`, each species has a marker. The first invades if its own is above the lower edge, and
    the second if its own is below the upper edge. The legend counts the members that have no place on these axes.

    Args:
        result: from `je.mechanisms.niche_overlap` or `niche_and_fitness`. Without it the wedge is empty.
        ax: where to draw; by default a new figure.
    """
    names, points = _points(result)
    drawn = {name: np.isfinite(rho + ratio) & (ratio > 0) for name, (rho, ratio) in points.items()}
    rho, ratio = (np.concatenate([[1.0], *(points[name][k][drawn[name]] for name in points)]) for k in range(2))
    top = max(_LEAST_RANGE, 1.5 * ratio.max(), 1.5 / ratio.min())
    left, right = min(0.0, 1.1 * rho.min()), 1.1 * rho.max() if rho.max() > 1 else 1.0

    ax = axes_or_new(ax)
    entries = _regions(ax, names, left, right, top)
    markers = "^v" if len(points) == 2 else "o"
    for (name, (x, y)), marker, face in zip(points.items(), markers, ("black", "white"), strict=False):
        shown = drawn[name]
        (line,) = ax.plot(x[shown], y[shown], marker, color="black", markerfacecolor=face, clip_on=False, zorder=3)
        entries.append((line, name + ("" if shown.all() else f" ({(~shown).sum()} not shown)")))
    ax.set(xlim=(left, right), yscale="log", ylim=(1 / top, top), xlabel="niche overlap", ylabel="fitness ratio")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if top < 50 else (1,)))
    ax.yaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter())
    add_legend(ax, entries)
    return ax


def _points(result: object) -> tuple[list[str], dict[str, tuple[np.ndarray, np.ndarray]]]:
    """The species' names, and the overlaps and fitness ratios to mark, by label."""
    if result is None:
        return ["species 1", "species 2"], {}
    if not isinstance(result, Overlap | Differences):
        raise InputError(
            f"the wedge shows a result of niche_overlap or niche_and_fitness, not a {type(result).__name__}"
        )
    names = list(result.invasion_rate)
    with np.errstate(divide="ignore", invalid="ignore"):
        if isinstance(result, Overlap):
            first, second = map(np.ravel, result.effective_rho.values())
            ratio = np.ravel(result.fitness_ratio) * np.where(first == second, 1, np.sqrt(second / first))
            return names, {"the pair": (np.sign(first) * np.sqrt(first * second), ratio)}
        return names, {  # a species invades where (1 - N)(1 - F) < 1
            f"{name} invading": (1 - np.ravel(result.niche[name]), (1 - np.ravel(result.fitness[name])) ** power)
            for name, power in zip(names, (-1.0, 1.0), strict=True)
        }


def _regions(ax: Axes, names: list[str], left: float, right: float, top: float) -> list[tuple[Artist, str]]:
    rho = np.concatenate([[left], np.geomspace(1 / top, 1, 200), np.linspace(1, right, 100)])
    lower = np.maximum(rho, 1 / top)
    inner, words = np.minimum(lower, 1 / lower), ["1_wins", "coexistence", "2_wins", "priority"]
    regions = [
        (f"{names[0]} wins", 1 / inner, top, None),
        ("coexistence", inner, 1 / inner, rho <= 1),
        (f"{names[1]} wins", 1 / top, inner, None),
        *([("priority effect", inner, 1 / inner, rho >= 1)] if right > 1 else []),
    ]
    ax.plot(rho, lower, rho, 1 / lower, color="black", linewidth=0.8)
    return [
        (ax.fill_between(rho, low, high, where=where, color=colour, alpha=0.5, linewidth=0), label)
        for (label, low, high, where), colour in zip(regions, outcome_colours(words, words), strict=False)
    ]


def decomposition(results: Decomposition | Mapping[str, Decomposition], *, ax: Axes | None = None) -> Axes:
    """Draw a bar for each term of an invasion rate, with its error, and one for their sum.

    Args:
        results: from `je.mechanisms.decompose`, for one parameter set; or several of those in a dict by label.
        ax: where to draw; by default a new figure.
    """
    labelled = dict(results) if isinstance(results, Mapping) else {"": results}
    if not 1 <= len(labelled) <= len(LINES):
        raise InputError(f"the chart shows from 1 to {len(LINES)} decompositions, not {len(labelled)}")
    for result in labelled.values():
        if not isinstance(result, Decomposition):
            raise InputError(f"the chart shows a result of decompose, not a {type(result).__name__}")
        if np.size(result.status) != 1:
            raise InputError(f"the chart shows one parameter set, not {np.size(result.status)}; decompose them singly")
        if not np.all(result.ok):
            raise InputError(f"the decomposition has no answer to draw: {Status(result.status.item()).meaning}")
    terms = list(dict.fromkeys(name for result in labelled.values() for name in result.terms))

    ax, height = axes_or_new(ax), 0.8 / len(labelled)
    entries: list[tuple[Artist, str]] = []
    for k, (label, result) in enumerate(labelled.items()):
        rows = np.array([*map(terms.index, result.terms), len(terms)]) - 0.4 + (k + 0.5) * height
        values, errors = np.ravel([*result.terms.values(), result.rate]), np.ravel(list(result.error.values()))
        bars = ax.barh(rows, values, height, xerr=np.append(errors, errors.sum()), color=LINES[k])
        entries.append((bars[0], str(label)))
    names = [*terms, "invasion rate"]
    ax.set_yticks(range(len(names)), names, **literal("".join(names)))
    ax.set(ylim=(len(terms) + 0.6, -0.6), xlabel="growth rate, invader less residents")
    ax.use_sticky_edges = False
    ax.axvline(0, color="black", linewidth=0.8)
    ax.axhline(len(terms) - 0.5, color="grey", linewidth=0.5)
    if isinstance(results, Mapping):
        add_legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax
