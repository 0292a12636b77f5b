"""The coexistence wedge, and the terms of an invasion rate."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxeco.errors import InputError
from jaxeco.mechanisms.results import Decomposition, Differences, Overlap
from jaxeco.plot.canvas import BAR_GROUP, LegendEntries, add_legend, axes_or_new, literal
from jaxeco.plot.colours import LINES, outcome_colours
from jaxeco.status import Status

# The fitness ratio runs at least from a third to three, which shows the wedge's shape.
_LEAST_RANGE = 3.0
_RATIO_MARGIN, _OVERLAP_MARGIN = 1.5, 1.1  # the factors by which the axes reach beyond the outermost markers
_MOST_WITH_MINOR_LABELS = 50  # on an axis of ratios that reaches further, only powers of ten are labelled


class _WedgeMarkers(NamedTuple):
    overlap: np.ndarray
    fitness_ratio: np.ndarray

    @property
    def drawable(self) -> np.ndarray:
        return np.isfinite(self.overlap + self.fitness_ratio) & (self.fitness_ratio > 0)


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
    rho = np.concatenate([[1.0], *(each.overlap[each.drawable] for each in points.values())])
    ratio = np.concatenate([[1.0], *(each.fitness_ratio[each.drawable] for each in points.values())])
    top = max(_LEAST_RANGE, _RATIO_MARGIN * ratio.max(), _RATIO_MARGIN / ratio.min())
    left = min(0.0, _OVERLAP_MARGIN * rho.min())
    right = _OVERLAP_MARGIN * rho.max() if rho.max() > 1 else 1.0

    ax = axes_or_new(ax)
    entries = _regions(ax, names, left, right, top)
    markers = "^v" if len(points) == 2 else "o"
    for (name, each), marker, face in zip(points.items(), markers, ("black", "white"), strict=False):
        shown = each.drawable
        x, y = each.overlap[shown], each.fitness_ratio[shown]
        (line,) = ax.plot(x, y, marker, color="black", markerfacecolor=face, clip_on=False, zorder=3)
        entries.append((line, name + ("" if shown.all() else f" ({(~shown).sum()} not shown)")))
    ax.set(xlim=(left, right), yscale="log", ylim=(1 / top, top), xlabel="niche overlap", ylabel="fitness ratio")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if top < _MOST_WITH_MINOR_LABELS else (1,)))
    ax.yaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter())
    add_legend(ax, entries)
    return ax


def _points(result: object) -> tuple[list[str], dict[str, _WedgeMarkers]]:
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
            return names, {"the pair": _WedgeMarkers(np.sign(first) * np.sqrt(first * second), ratio)}
        points = {}
        for name, power in zip(names, (-1.0, 1.0), strict=True):  # a species invades where (1 - N)(1 - F) < 1
            niche, fitness = np.ravel(result.niche[name]), np.ravel(result.fitness[name])
            points[f"{name} invading"] = _WedgeMarkers(1 - niche, (1 - fitness) ** power)
        return names, points


def _regions(ax: Axes, names: list[str], left: float, right: float, top: float) -> LegendEntries:
    rho = np.concatenate([[left], np.geomspace(1 / top, 1, 200), np.linspace(1, right, 100)])
    lower = np.maximum(rho, 1 / top)
    inner = np.minimum(lower, 1 / lower)
    words = ["1_wins", "coexistence", "2_wins", "priority"]
    regions = [
        (f"{names[0]} wins", 1 / inner, top, None),
        ("coexistence", inner, 1 / inner, rho <= 1),
        (f"{names[1]} wins", 1 / top, inner, None),
    ]
    if right > 1:
        regions.append(("priority effect", inner, 1 / inner, rho >= 1))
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

    ax = axes_or_new(ax)
    height = BAR_GROUP / len(labelled)
    entries: LegendEntries = []
    for k, (label, result) in enumerate(labelled.items()):
        rows = np.array([*map(terms.index, result.terms), len(terms)]) - BAR_GROUP / 2 + (k + 0.5) * height
        values = np.ravel([*result.terms.values(), result.rate])
        errors = np.ravel(list(result.error.values()))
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
