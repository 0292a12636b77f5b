"""The invasion graph, with a row for each number of species."""

from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch

from jaxeco.errors import InputError
from jaxeco.plot.canvas import add_legend, axes_or_new, literal
from jaxeco.plot.colours import LINES, NO_ANSWER

_MOST_COMMUNITIES = 128
_END = "#F0E442"
_ARROWS = {"one invasion": ("black", 1.0), "several at once": ("#C8C8C8", 0.7), "on a cycle": (LINES[5], 2.0)}


def invasion_graph(graph: Any, *, ax: Axes | None = None) -> Axes:
    """Communities from the empty one upwards, with an arrow for each edge.

    End states are filled, and a community whose equilibrium does not attract has a dashed outline.

    Args:
        graph: what `invasion_graph` returned, with at most 128 communities.
        ax: where to draw; by default a new figure.
    """
    if not hasattr(graph, "end_states"):
        raise InputError(f"this picture takes what invasion_graph returns, not a {type(graph).__name__}")
    if len(graph.communities) > _MOST_COMMUNITIES:
        raise InputError(
            f"the graph has {len(graph.communities)} communities, and more than {_MOST_COMMUNITIES} cannot be told "
            "apart in a picture; read .end_states and .edges instead"
        )
    ax, everyone = axes_or_new(ax), frozenset(graph.species)
    nodes, edges = list(graph.communities), list(graph.edges)
    if everyone in graph.end_states:
        rates = graph.rates.values
        edges += [(each, everyone) for each, row in zip(nodes, rates, strict=True) if (row >= 0).all()]
    nodes += [each for each in graph.end_states if each not in nodes]
    rows = {size: [each for each in nodes if len(each) == size] for size in map(len, nodes)}
    places = {each: ((i + 0.5) / len(row), size) for size, row in rows.items() for i, each in enumerate(row)}
    crowded = max(len(graph.label(row[0])) * len(row) for row in rows.values()) > 60
    boxes = {each: _node(ax, graph, each, places[each], crowded) for each in nodes}

    cycle, used = set(zip(graph.cycle, [*graph.cycle[1:], *graph.cycle[:1]], strict=True)), set()
    for a, b in edges:
        kind = "on a cycle" if (a, b) in cycle else "several at once" if len(b - a) > 1 else "one invasion"
        used.add(kind)
        bend = 0.25 * (len(a) == len(b)) + 0.12 * (abs(len(a) - len(b)) > 1)
        ends: dict[str, Any] = {"patchA": boxes[a], "patchB": boxes[b], "connectionstyle": f"arc3,rad={bend}"}
        look: dict[str, Any] = {"color": _ARROWS[kind][0], "linewidth": _ARROWS[kind][1], "zorder": _ARROWS[kind][1]}
        ax.add_patch(FancyArrowPatch(places[a], places[b], arrowstyle="-|>", mutation_scale=11, **ends, **look))

    ax.set(xlim=(0, 1), ylim=(-0.3, max(rows, default=0) + 0.6), xticks=[], yticks=list(rows), ylabel="species present")
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    verdict = {True: "permanent", False: "not permanent", None: "permanence undecided"}[graph.permanent]
    title = f"{'acyclic' if graph.acyclic else 'cyclic'}; {verdict}"
    title += "; alternative states" * (graph.outcome == "alternative_states")
    ax.set_title(title + ("\nspecies are numbered from 0" if crowded else ""), fontsize="medium")
    entries: list[tuple[Artist, str]] = [
        (Line2D([], [], color=colour, linewidth=width), kind)
        for kind, (colour, width) in _ARROWS.items()
        if kind in used
    ]
    entries += [(Patch(facecolor=_END, edgecolor="black"), "end state")] * bool(graph.end_states)
    entries += [(Patch(facecolor="white", edgecolor=NO_ANSWER, linestyle="--"), "unstable")] * bool(graph.unstable)
    if entries:
        add_legend(ax, entries)
    return ax


def _node(ax: Axes, graph: Any, community: frozenset[str], place: tuple[float, int], crowded: bool) -> Any:
    numbers = ",".join(str(i) for i, name in enumerate(graph.species) if name in community)
    label, unstable = numbers if crowded and community else graph.label(community), community in graph.unstable
    box = {
        "boxstyle": "round",
        "facecolor": _END if community in graph.end_states else "white",
        "edgecolor": NO_ANSWER if unstable else "black",
        "linestyle": "--" if unstable else "-",
    }
    size = "xx-small" if crowded else "small"
    text = ax.text(*place, label, ha="center", va="center", bbox=box, fontsize=size, zorder=0.5, **literal(label))
    # Arrows end at the outline, which has its size only once drawn; so it is drawn before them, and again on top.
    ax.text(*place, label, ha="center", va="center", bbox=box, fontsize=size, zorder=3, **literal(label))
    return text.get_bbox_patch()
