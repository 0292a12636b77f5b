"""`bifurcations`: equilibria, their special points and the attractors, along one parameter."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco.dynamics.attractors import peaks
from jaxeco.dynamics.attractors.peaks import PEAKS, Extremes
from jaxeco.dynamics.community import Community
from jaxeco.errors import InputError
from jaxeco.execution import chunks, dispatch
from jaxeco.integrate.stepper import Method
from jaxeco.kinds import Question
from jaxeco.numerics.batched import blank, take
from jaxeco.questions import residents
from jaxeco.questions.escalation import with_retries
from jaxeco.status import Kind, Status
from jaxeco.studies.communities.alternatives import label_attractors
from jaxeco.studies.communities.starts import checked_count, scattered
from jaxeco.studies.curves.boxes import Box
from jaxeco.studies.curves.branches import Branch, branches
from jaxeco.studies.provenance import flags
from jaxeco.system import Model
from jaxeco.system.members import Member, Overrides, entries_of, flat_start

_VALUES = 101  # at which attractors are found, if only the ends of the range are given
_MOST_RUNS = 100_000
_TAKEN = "point state attractor peak y branch stable leading kind frequency period min max peaks status".split()  # noqa: SIM905


@dataclasses.dataclass(frozen=True)
class Diagram:
    """The result of `bifurcations`: three Datasets, each of which `je.save` can write.

    Attributes:
        equilibria: along `point`, the parameter, `branch`, `y` by `state`, `stable`, and the `leading` real part.
        points: along `point`, the parameter, `kind`, `branch`, `y`, and a Hopf point's angular `frequency`.
        attractors: by parameter value and `attractor`, the `kind`, `period`, and `min`, `max` and `peaks` by `state`.
    """

    equilibria: xr.Dataset
    points: xr.Dataset
    attractors: xr.Dataset

    def __repr__(self) -> str:
        name, found = self.attractors.attrs["axis"], self.attractors
        listed = zip(self.points["kind"].values, self.points[name].values, strict=True)
        kinds = [Kind(code).name.lower() for code in np.unique(found["kind"].values[found["status"].values == 0])]
        lines = [
            f"Diagram along {name}",
            f"  branches of equilibria: {len(np.unique(self.equilibria['branch']))}",
            *(f"  {kind} at {name} = {value:.9g}" for kind, value in listed),
            f"  attractors: {', '.join(kinds) or 'none found'}",
        ]
        failed = int((found["status"].values[:, 0] != Status.OK).sum())
        return "\n".join(
            lines + [f"  no attractor was found at {failed} values; see .attractors.status"] * (failed > 0)
        )


def bifurcations(
    model: Model,
    axes: Mapping[str, Any],
    *,
    params: Overrides = None,
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    starts: int = 2,
    rtol: Any = None,
    atol: Any = None,
) -> Diagram:
    """A bifurcation diagram along one parameter.

    Args:
        model: the model.
        axes: one parameter -> the values at which to find attractors, or the two ends of a range for 101 values.
            Equilibria are followed continuously between the ends.
        params: fixed values that override the defaults.
        absent: species to hold at zero.
        y0: starting values that override the model's.
        starts: from how many other starts to look for further attractors at each value.
        rtol: the relative error allowed per step; 1e-9 by default.
        atol: an absolute error allowed as well, for states not stepped in logs; none by default.

    Examples:
        >>> import jaxeco as je
        >>> diagram = je.bifurcations(je.models.hsu_hubbell_waltman(), {"K": [100, 400, 1100]}, absent="x2")
        >>> list(zip(diagram.points.kind.values.tolist(), diagram.points.K.values.round(6).tolist()))
        [('transcritical', 200.0), ('hopf', 600.0)]
    """
    box = Box(model, axes, params, y0, rtol=rtol, atol=atol, taken=_TAKEN, counts=(1,))
    ((name, values),), (line,), gone = box.axes.items(), box.lines, entries_of(model, absent, "absent")
    values = values if len(values) > 2 else line.value(np.linspace(0, 1, _VALUES))
    if len(values) * (1 + checked_count(starts)) > _MOST_RUNS:
        raise InputError(f"{len(values):,} values from {starts + 1} starts are over {_MOST_RUNS:,} runs; ask for fewer")
    timed = model.traced.equations.forced or model.traced.equations.reads_time or model.traced.equations.pulsed
    found = [] if timed else branches(model, box.member, gone, line)
    attractors = _attractors(model, line.moved(take(box.member, np.zeros(len(values), int)), values), gone, starts)
    parts = {
        "equilibria": _equilibria(found, name, line.value, len(gone)),
        "bifurcation points": _points(found, name, line.value, len(gone)),
        "attractors": attractors.rename_dims(value=name).assign_coords({name: values}),
    }
    counted = residents.counted(model, gone)
    labelled = (
        _without(part, counted).assign_coords(state=list(model.traced.states.entries)) for part in parts.values()
    )
    return Diagram(*(part.assign_attrs(box.origin(s), axis=name) for s, part in zip(parts, labelled, strict=True)))


def _without(part: xr.Dataset, counted: np.ndarray) -> xr.Dataset:
    """Counters are not followed, and so are NaN."""
    kept = xr.DataArray(~counted, dims="state")
    return part.assign({name: x.where(kept) for name, x in part.items() if "state" in x.dims and counted.any()})


def _equilibria(found: list[Branch], name: str, value_of: Any, size: int) -> xr.Dataset:
    points = np.concatenate([np.zeros((0, size + 1)), *(branch.points for branch in found)])
    joined = lambda field, dtype: ("point", np.array([x for branch in found for x in getattr(branch, field)], dtype))
    variables = {
        "branch": ("point", np.repeat(np.arange(len(found)), [len(branch.points) for branch in found])),
        "y": (("point", "state"), points[:, :-1]),
        "stable": joined("stable", bool),
        "leading": joined("leading", float),
    }
    return xr.Dataset(variables, {name: ("point", value_of(points[:, -1]))})


def _points(found: list[Branch], name: str, value_of: Any, size: int) -> xr.Dataset:
    events = sorted(((i, e) for i, branch in enumerate(found) for e in branch.events), key=lambda x: x[1].point[-1])
    near = lambda a, b: a.kind == b.kind and np.allclose(a.point, b.point, rtol=1e-5, atol=1e-9)
    events = [(i, e) for k, (i, e) in enumerate(events) if not any(near(e, other) for _, other in events[:k])]
    points = np.reshape([event.point for _, event in events], (-1, size + 1))
    variables = {
        "kind": ("point", np.array([event.kind for _, event in events], str)),
        "branch": ("point", np.array([i for i, _ in events], int)),
        "y": (("point", "state"), points[:, :-1]),
        "frequency": ("point", np.array([event.frequency for _, event in events], float)),
    }
    return xr.Dataset(variables, {name: ("point", value_of(points[:, -1]))})


def _ask(method: Method, batch: Community) -> tuple[Any, np.ndarray]:
    search = residents.find_attractors(method, batch)
    state, kind = residents.state_of(method, search), residents.named_kind(method, search, search.kind)
    status = np.where(search.unbounded.any(axis=1) & (search.status == Status.OK), Status.BLOW_UP, search.status)
    at_rest = Extremes(state, state, blank(len(state), PEAKS, state.shape[1])), status.astype("int32")
    moving = (status == Status.OK) & (kind != Kind.POINT)
    extremes, status = dispatch([(True, peaks.of_orbit)], moving, method, (batch, search), at_rest)
    for values in extremes:
        values[status != Status.OK] = np.nan
    kind = np.select([status == Status.OK, status == Status.BLOW_UP], [kind, Kind.UNBOUNDED], Kind.UNDECIDED)
    return (*extremes, kind, np.where(kind == Kind.CYCLE, search.recurrence.period, np.nan)), status


def _attractors(model: Model, members: Member, gone: np.ndarray, starts: int) -> xr.Dataset:
    count = len(members.valid)
    with chunks.part_of(count // 8 + 1):
        own, status = with_retries(_ask, *residents.communities(model, Question.ATTRACTOR, members, gone))
        runs = [(*own, status)]
        for other_start in scattered(model, starts, flat_start(members), own[1]).swapaxes(0, 1):
            other, status = with_retries(
                _ask, *residents.communities(model, Question.ATTRACTOR, members, gone, other_start)
            )
            runs.append((*other, status))
    low, high, tops, kind, period, status = (np.stack(field, axis=1) for field in zip(*runs, strict=True))
    new = np.array([label_attractors(*cell) for cell in zip(kind, low, high, strict=True)]) == np.arange(len(runs))
    new[:, 0] = True
    order = np.arange(count)[:, None], np.argsort(~new, axis=1, kind="stable")[:, : new.sum(axis=1).max()]
    new, dims = new[order], ("value", "attractor")
    kept = lambda values, fill: np.where(new.reshape(new.shape + (1,) * (values.ndim - 2)), values[order], fill)
    tops = _distinct_peaks(kept(tops, np.nan).swapaxes(2, 3), kept(low, np.nan), kept(high, np.nan))
    return xr.Dataset(
        {
            "kind": (dims, kept(kind, Kind.UNDECIDED).astype(np.int8), flags(Kind, np.int8)),
            "status": (dims, kept(status, Status.NOT_CONVERGED).astype(np.int8), flags(Status, np.int8)),
            "period": (dims, kept(period, np.nan)),
            "min": ((*dims, "state"), kept(low, np.nan)),
            "max": ((*dims, "state"), kept(high, np.nan)),
            "peaks": ((*dims, "state", "peak"), tops),
        }
    )


def _distinct_peaks(tops: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Highest first, each once, and none for a state that only trembles with the error of the steps."""
    tops = -np.sort(-np.where((high - low > 1e-6 * np.abs(high))[..., None], tops, np.nan))
    again = np.abs(np.diff(tops, prepend=np.inf)) < 1e-5 * (high - low)[..., None] + 1e-8 * np.abs(tops)
    tops = -np.sort(-np.where(again, np.nan, tops))
    return tops[..., : np.isfinite(tops).sum(axis=-1).max(initial=1)]
