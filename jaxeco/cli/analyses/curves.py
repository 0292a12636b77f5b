"""Where something changes along one or two parameters: bifurcations, and the boundaries of invasion."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jaxeco
from jaxeco.cli.analyses.finding import Finding, Inquiry, number
from jaxeco.errors import InputError, unknown_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DIGITS = 9  # which the default tolerances give to a located point


def bifurcations(inquiry: Inquiry, state: str | None = None) -> Finding:
    """The Dataset is that of the attractors."""
    from jaxeco.status import Status
    from jaxeco.system.members import entries_of

    model, axes = inquiry.chosen.model, inquiry.axes("a bifurcation diagram", (1,))
    (name,), entries = axes, model.traced.states.entries
    if state is not None and state not in entries:
        raise InputError(f"in --show: {unknown_name('state', state, entries, model.name)}")
    drawn = state or entries[entries_of(model, inquiry.absent, "absent").argmin()]
    diagram = jaxeco.bifurcations(model, axes, absent=inquiry.absent, **inquiry.keywords)
    points, branches = diagram.points, diagram.equilibria
    listed = [
        {"kind": str(kind), "at": at, "y": dict(zip(entries, y, strict=True))}
        for kind, at, y in zip(points["kind"].values, points[name].values, points["y"].values, strict=True)
    ]
    along = {"at": branches[name].values} | {key: branches[key].values for key in ("branch", "stable")}
    along_states = {"y": dict(zip(entries, branches["y"].values.T, strict=True))}
    rows = [("bifurcation", name, *entries)]
    rows += [(each["kind"], number(each["at"], _DIGITS), *map(number, each["y"].values())) for each in listed]
    failed = diagram.attractors["status"].values[:, 0] != Status.OK
    return Finding(
        diagram.attractors,
        {"points": listed, "equilibria": along | along_states},
        rows if listed else [],
        lambda ax: jaxeco.plot.bifurcation_diagram(diagram, drawn, ax=ax),
        remarks=[] if listed else ["No equilibrium changes its stability in this range."],
        doubts=[f"no attractor was found at {failed.sum()} of {failed.size} values"] if failed.any() else [],
        is_answered=not failed.all() or bool(branches.sizes["point"]),
    )


def boundaries(inquiry: Inquiry, invaders: Sequence[str] = ()) -> Finding:
    """The curves of all invaders are numbered on from one another."""
    import numpy as np
    import xarray as xr

    model, axes, names = inquiry.chosen.model, inquiry.axes("a boundary", (1, 2)), inquiry.invaders(invaders)
    edges, rows, listed, count = [], [("invader", *axes, "points")], [], 0
    for name in names:
        edge = jaxeco.boundary(model, axes, invader=name, absent=inquiry.absent, **inquiry.keywords)
        edges.append(edge.assign(curve=edge["curve"] + count, of=("point", np.full(edge.sizes["point"], name))))
        for curve in np.unique(edge["curve"].values):
            values = {axis: edge[axis].values[edge["curve"].values == curve] for axis in axes}
            span = lambda x: number(x[0], _DIGITS) if len(x) == 1 else f"{number(x.min())} to {number(x.max())}"
            rows.append((name, *map(span, values.values()), str(int((edge["curve"] == curve).sum()))))
            listed.append({"invader": name, "points": values})
        count = len(listed)
    dataset = xr.concat(edges, "point").assign_attrs(invader=", ".join(names))

    def draw(ax: "Axes") -> None:
        if not inquiry.absent:  # which a scan does not take
            jaxeco.plot.outcome_map(jaxeco.scan(model, axes, **inquiry.keywords), ax=ax)
        jaxeco.plot.boundary(dataset, ax=ax)

    without = [name for name, edge in zip(names, edges, strict=True) if not edge.sizes["point"]]
    remarks = [f"No zero of the invasion rate of {name} was found in this range." for name in without]
    return Finding(dataset, {"curves": listed}, rows if listed else [], draw, remarks)
