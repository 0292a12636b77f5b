"""The invasion graph, with a row for each number of species."""

from typing import TYPE_CHECKING, Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch

from jaxeco.errors import InputError
from jaxeco.plot.canvas import LegendEntries, add_legend, axes_or_new, literal
from jaxeco.plot.colours import NO_ANSWER, VERMILION, YELLOW

if TYPE_CHECKING:
    from jaxeco.studies.communities.invasion_graphs import InvasionGraph

_MOST_COMMUNITIES = 128
_LETTERS_ACROSS = 60  # as many as fit in a row of labels; beyond that, species are shown by number
_PERMANENCE = {True: "permanent", False: "not permanent", None: "permanence undecided"}
# The colour and the width of each kind of arrow. The wider lie on top.
_ARROWS = {"one invasion": ("black", 1.0), "several at once": ("#C8C8C8", 0.7), "on a cycle": (VERMILION, 2.0)}


def invasion_graph(graph: "InvasionGraph", *, ax: Axes | None = None) -> Axes:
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
    ax = axes_or_new(ax)
    nodes = [*graph.communities, *(each for each in graph.end_states if each not in graph.communities)]
    rows = {size: [each for each in nodes if len(each) == size] for size in map(len, nodes)}
    positions = {each: ((i + 0.5) / len(row), size) for size, row in rows.items() for i, each in enumerate(row)}
    crowded = max(len(graph.label(row[0])) * len(row) for row in rows.values()) > _LETTERS_ACROSS
    boxes = {each: _draw_node(ax, graph, each, positions[each], crowded) for each in nodes}

    edges = _edges(graph)
    for start, end, kind in edges:
        colour, width = _ARROWS[kind]
        ends: dict[str, Any] = {"patchA": boxes[start], "patchB": boxes[end]}
        shape: dict[str, Any] = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={_bend(start, end)}"}
        look: dict[str, Any] = {"mutation_scale": 11, "color": colour, "linewidth": width, "zorder": width}
        ax.add_patch(FancyArrowPatch(positions[start], positions[end], **ends, **shape, **look))

    ax.set(xlim=(0, 1), ylim=(-0.3, max(rows, default=0) + 0.6), xticks=[], yticks=list(rows), ylabel="species present")
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    ax.set_title(_title(graph) + ("\nspecies are numbered from 0" if crowded else ""), fontsize="medium")
    if entries := _legend_entries(graph, {edge.kind for edge in edges}):
        add_legend(ax, entries)
    return ax


class _Arrow(NamedTuple):
    start: frozenset[str]
    end: frozenset[str]
    kind: str  # a key of `_ARROWS`


def _edges(graph: "InvasionGraph") -> list[_Arrow]:
    """The graph's own, and those into the full pool if it is an end state."""
    pairs = list(graph.edges)
    if (everyone := frozenset(graph.species)) in graph.end_states:
        invasion_rates = zip(graph.communities, graph.rates.values, strict=True)
        pairs += [(community, everyone) for community, rates in invasion_rates if (rates >= 0).all()]
    cycle = set(zip(graph.cycle, [*graph.cycle[1:], *graph.cycle[:1]], strict=True))

    def kind(start: frozenset[str], end: frozenset[str]) -> str:
        if (start, end) in cycle:
            return "on a cycle"
        return "several at once" if len(end - start) > 1 else "one invasion"

    return [_Arrow(start, end, kind(start, end)) for start, end in pairs]


def _bend(start: frozenset[str], end: frozenset[str]) -> float:
    """An arrow along a row, or past one, curves round the boxes on its way."""
    rows_apart = abs(len(start) - len(end))
    return {0: 0.25, 1: 0.0}.get(rows_apart, 0.12)


def _title(graph: "InvasionGraph") -> str:
    parts = ["acyclic" if graph.acyclic else "cyclic", _PERMANENCE[graph.permanent]]
    if graph.outcome == "alternative_states":
        parts.append("alternative states")
    return "; ".join(parts)


def _legend_entries(graph: "InvasionGraph", kinds: set[str]) -> LegendEntries:
    entries: LegendEntries = [
        (Line2D([], [], color=colour, linewidth=width), kind)
        for kind, (colour, width) in _ARROWS.items()
        if kind in kinds
    ]
    if graph.end_states:
        entries.append((Patch(facecolor=YELLOW, edgecolor="black"), "end state"))
    if graph.unstable:
        entries.append((Patch(facecolor="white", edgecolor=NO_ANSWER, linestyle="--"), "unstable"))
    return entries


def _draw_node(
    ax: Axes, graph: "InvasionGraph", community: frozenset[str], position: tuple[float, int], crowded: bool
) -> Patch | None:
    """Gives its outline."""
    numbers = ",".join(str(i) for i, name in enumerate(graph.species) if name in community)
    label = numbers if crowded and community else graph.label(community)
    unstable = community in graph.unstable
    box = {
        "boxstyle": "round",
        "facecolor": YELLOW if community in graph.end_states else "white",
        "edgecolor": NO_ANSWER if unstable else "black",
        "linestyle": "--" if unstable else "-",
    }
    size = "xx-small" if crowded else "small"
    text = ax.text(*position, label, ha="center", va="center", bbox=box, fontsize=size, zorder=0.5, **literal(label))
    # Arrows end at the outline, which has its size only once drawn; so it is drawn before them, and again on top.
    ax.text(*position, label, ha="center", va="center", bbox=box, fontsize=size, zorder=3, **literal(label))
    return text.get_bbox_patch()
