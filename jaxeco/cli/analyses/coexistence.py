"""Who invades whom, and why."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jaxeco
from jaxeco.cli.analyses.finding import Finding, Inquiry, number

if TYPE_CHECKING:
    from jaxeco.studies.communities.invasion_graphs import InvasionGraph

_PARTS = {"term": "terms", "invader_part": "invader", "residents_part": "residents", "error": "error"}


def _in_words(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "no species"


def _verdict(graph: "InvasionGraph") -> str:
    ordered = lambda community: [name for name in graph.species if name in community]
    ends = [ordered(community) for community in graph.end_states]
    if graph.outcome in ("priority", "alternative_states"):
        return "Who persists depends on the start" + (f": {', or '.join(map(_in_words, ends))}." if ends else ".")
    if graph.outcome == "undecided":
        return "Whether these species persist is undecided."
    if not ends or not ends[0]:
        return "No species persists."
    left, lost = ends[0], [name for name in graph.species if name not in ends[0]]
    verb = "persists" if len(left) == 1 else "persist" if lost else "coexist"
    return f"{_in_words(left)} {verb}" + (
        f", and {_in_words(lost)} {'die' if lost[1:] else 'dies'} out." if lost else "."
    )


def invasions(inquiry: Inquiry) -> Finding:
    inquiry.axes("an invasion graph", (0,))
    graph = jaxeco.invasion_graph(inquiry.chosen.model, **inquiry.keywords)
    attrs = inquiry.provenance("invasion_graph") | {"outcome": graph.outcome}
    by_community = list(zip(graph.communities, graph.rates.values, strict=True))
    rates = {
        graph.label(community): {name: x for name, x in zip(graph.species, row, strict=True) if name not in community}
        for community, row in by_community
    }
    summary = {
        "verdict": _verdict(graph),
        "outcome": graph.outcome,
        "permanent": graph.permanent,
        "end_states": [graph.label(each) for each in graph.end_states],
        "invasion_rates": rates,
        "edges": [list(map(graph.label, edge)) for edge in graph.edges],
    }
    rows = [("residents", *(f"rate of {name}" for name in graph.species))]
    rows += [(label, *(number(row[x]) if x in row else "" for x in graph.species)) for label, row in rates.items()]
    draw = lambda ax: jaxeco.plot.invasion_graph(graph, ax=ax)
    return Finding(graph.rates.to_dataset().assign_attrs(attrs), summary, rows, draw, [_verdict(graph)], graph.doubts)


def mechanisms(inquiry: Inquiry, invaders: Sequence[str] = ()) -> Finding:
    import numpy as np
    import xarray as xr

    from jaxeco.status import Status

    inquiry.axes("a decomposition", (0,))
    model, names = inquiry.chosen.model, inquiry.invaders(invaders)
    found = {x: jaxeco.mechanisms.decompose(model, invader=x, absent=inquiry.absent, **inquiry.keywords) for x in names}
    terms = list(dict.fromkeys(term for parts in found.values() for term in parts.terms))
    values = {
        key: np.array([[getattr(parts, field).get(term, 0) for term in terms] for parts in found.values()], float)
        for key, field in _PARTS.items()
    }
    rates = np.array([parts.rate for parts in found.values()], float)
    dataset = xr.Dataset(
        {key: (("invader", "mechanism"), x) for key, x in values.items()} | {"invasion_rate": ("invader", rates)},
        {"invader": names, "mechanism": terms},
        inquiry.provenance("decompose"),
    )
    summary = {
        name: {"invasion_rate": rates[i]} | {key: dict(zip(terms, x[i], strict=True)) for key, x in values.items()}
        for i, name in enumerate(names)
    }
    rows = [("", *(cell for name in names for cell in (name, "error")))]
    for term, sizes, errors in zip(terms, values["term"].T, values["error"].T, strict=True):
        rows.append(
            (term, *(cell for x, error in zip(sizes, errors, strict=True) for cell in (number(x), number(error, 1))))
        )
    rows.append(("invasion rate", *(cell for rate in rates for cell in (number(rate), ""))))
    answered = {name: parts for name, parts in found.items() if parts.ok}
    doubts = [f"{name}: {Status(int(parts.status)).meaning}" for name, parts in found.items() if not parts.ok]
    draw = lambda ax: jaxeco.plot.decomposition(answered, ax=ax)
    return Finding(dataset, {"invaders": summary}, rows, draw, doubts=doubts, is_answered=bool(answered))
