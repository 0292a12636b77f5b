"""`bifurcations`: equilibria, their special points and the attractors, along one parameter."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxeco.dynamics.attractors import peaks
from jaxeco.dynamics.attractors.peaks import PEAKS, Extremes
from jaxeco.dynamics.community import Community
from jaxeco.errors import InputError
from jaxeco.execution import chunks, dispatch
from jaxeco.integrate.stepper import Method
from jaxeco.kinds import Question, require
from jaxeco.numerics.batched import blank, take
from jaxeco.questions import residents
from jaxeco.questions.escalation import with_retries
from jaxeco.status import Kind, Status
from jaxeco.studies.communities.alternatives import label_attractors
from jaxeco.studies.communities.starts import checked_count, scattered
from jaxeco.studies.curves.boxes import Box
from jaxeco.studies.curves.branches import Branch, SpecialPoint, branches
from jaxeco.studies.provenance import flags
from jaxeco.system import Model
from jaxeco.system.members import Member, Overrides, entries_of, flat_start
from jaxeco.system.model import with_sampling
from jaxeco.system.parameter_range import ParameterRange

_VALUES = 101  # at which attractors are found, if only the ends of the range are given
_MOST_RUNS = 100_000
_TAKEN = "point state attractor peak y branch stable leading kind frequency period min max peaks status".split()  # noqa: SIM905

# A junction is found once from each branch that meets there, to about this accuracy.
_SAME_POINT_RTOL, _SAME_POINT_ATOL = 1e-5, 1e-9
_LEAST_RANGE = 1e-6  # of a state's size: a state with a smaller range moves only with the error of the steps
_SAME_PEAK_OF_RANGE, _SAME_PEAK_OF_HEIGHT = 1e-5, 1e-8  # closer peaks are one peak, seen on different laps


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
        answered = found["status"].values == Status.OK
        kinds = [Kind(code).name.lower() for code in np.unique(found["kind"].values[answered])]
        lines = [
            f"Diagram along {name}",
            f"  branches of equilibria: {len(np.unique(self.equilibria['branch']))}",
            *(f"  {kind} at {name} = {value:.9g}" for kind, value in listed),
            f"  attractors: {', '.join(kinds) or 'none found'}",
        ]
        failed = int((~answered[:, 0]).sum())
        if failed:
            lines.append(f"  no attractor was found at {failed} values; see .attractors.status")
        return "\n".join(lines)


def bifurcations(
    model: Model,
    axes: Mapping[str, ArrayLike],
    *,
    params: Overrides = None,
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    starts: int = 2,
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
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
        seed: for the random numbers of a model with noise; 0 by default.

    Examples:
        >>> import jaxeco as je
        >>> diagram = je.bifurcations(je.models.hsu_hubbell_waltman(), {"K": [100, 400, 1100]}, absent="x2")
        >>> list(zip(diagram.points.kind.values.tolist(), diagram.points.K.values.round(6).tolist()))
        [('transcritical', 200.0), ('hopf', 600.0)]
    """
    model = with_sampling(model, seed)
    require(model, Question.EQUILIBRIUM)
    box = Box(model, axes, params, y0, rtol=rtol, atol=atol, taken=_TAKEN, counts=(1,))
    (name,), (parameter,) = box.axes, box.ranges
    gone = entries_of(model, absent, "absent")
    values = box.axes[name] if len(box.axes[name]) > 2 else parameter.value(np.linspace(0, 1, _VALUES))
    if len(values) * (1 + checked_count(starts)) > _MOST_RUNS:
        raise InputError(f"{len(values):,} values from {starts + 1} starts are over {_MOST_RUNS:,} runs; ask for fewer")
    equations = model.traced.equations
    changes_with_time = equations.forced or equations.reads_time or equations.pulsed
    found = [] if changes_with_time else branches(model, box.member, gone, parameter)
    members = parameter.moved(take(box.member, np.zeros(len(values), int)), values)
    attractors = _attractors(model, members, gone, starts).rename_dims(value=name).assign_coords({name: values})

    def labelled(part: xr.Dataset, study: str) -> xr.Dataset:
        part = _without_counters(part, residents.counted(model, gone))
        return part.assign_coords(state=list(equations.states.entries)).assign_attrs(box.provenance(study), axis=name)

    return Diagram(
        labelled(_equilibria(found, name, parameter, len(gone)), "equilibria"),
        labelled(_special_points(found, name, parameter, len(gone)), "bifurcation points"),
        labelled(attractors, "attractors"),
    )


def _without_counters(part: xr.Dataset, counters: np.ndarray) -> xr.Dataset:
    """Counters are held still while equilibria and attractors are sought, and so are NaN."""
    kept = xr.DataArray(~counters, dims="state")
    return part.assign({name: x.where(kept) for name, x in part.items() if "state" in x.dims and counters.any()})


def _equilibria(found: list[Branch], name: str, parameter: ParameterRange, size: int) -> xr.Dataset:
    points = np.concatenate([np.zeros((0, size + 1)), *(branch.points for branch in found)])
    variables = {
        "branch": ("point", np.repeat(np.arange(len(found)), [len(branch.points) for branch in found])),
        "y": (("point", "state"), points[:, :-1]),
        "stable": ("point", np.array([stable for branch in found for stable in branch.stable], bool)),
        "leading": ("point", np.array([leading for branch in found for leading in branch.leading], float)),
    }
    return xr.Dataset(variables, {name: ("point", parameter.value(points[:, -1]))})


def _is_same(a: SpecialPoint, b: SpecialPoint) -> bool:
    return a.kind == b.kind and np.allclose(a.point, b.point, rtol=_SAME_POINT_RTOL, atol=_SAME_POINT_ATOL)


def _special_points(found: list[Branch], name: str, parameter: ParameterRange, size: int) -> xr.Dataset:
    """In the order of the parameter, and each once."""
    specials = [special for branch in found for special in branch.special_points]
    branch_of = np.repeat(np.arange(len(found)), [len(branch.special_points) for branch in found])
    order = sorted(range(len(specials)), key=lambda i: specials[i].point[-1])
    kept = [i for k, i in enumerate(order) if not any(_is_same(specials[i], specials[j]) for j in order[:k])]
    points = np.reshape([specials[i].point for i in kept], (-1, size + 1))
    variables = {
        "kind": ("point", np.array([specials[i].kind for i in kept], str)),
        "branch": ("point", branch_of[kept]),
        "y": (("point", "state"), points[:, :-1]),
        "frequency": ("point", np.array([specials[i].frequency for i in kept], float)),
    }
    return xr.Dataset(variables, {name: ("point", parameter.value(points[:, -1]))})


class _Reached(NamedTuple):
    """The attractors that runs reached."""

    low: np.ndarray
    high: np.ndarray
    peaks: np.ndarray
    kind: np.ndarray
    period: np.ndarray
    status: np.ndarray


def _reach(method: Method, batch: Community) -> tuple[_Reached, np.ndarray]:
    search = residents.find_attractors(method, batch)
    state, kind = residents.state_of(method, search), residents.named_kind(method, search, search.kind)
    status = np.where(search.unbounded.any(axis=1) & (search.status == Status.OK), Status.BLOW_UP, search.status)
    at_rest = Extremes(state, state, blank(len(state), PEAKS, state.shape[1])), status.astype("int32")
    moving = (status == Status.OK) & (kind != Kind.POINT)
    extremes, status = dispatch([(True, peaks.of_orbit)], moving, method, (batch, search), at_rest)
    for values in extremes:
        values[status != Status.OK] = np.nan
    kind = np.select([status == Status.OK, status == Status.BLOW_UP], [kind, Kind.UNBOUNDED], Kind.UNDECIDED)
    period = np.where(kind == Kind.CYCLE, search.recurrence.period, np.nan)
    return _Reached(extremes.low, extremes.high, extremes.peaks, kind, period, status), status


def _from_every_start(model: Model, members: Member, gone: np.ndarray, starts: int) -> _Reached:
    """The first axes are member and start. Each member's own start comes first."""

    def reached_from(other_start: np.ndarray | None) -> _Reached:
        method, batch = residents.communities(model, Question.ATTRACTOR, members, gone, other_start)
        reached, status = with_retries(_reach, method, batch)
        return reached._replace(status=np.asarray(status))

    with chunks.part_of(len(members.valid) // 8 + 1):
        own = reached_from(None)
        other_starts = scattered(model, starts, flat_start(members), own.high).swapaxes(0, 1)
        runs = [own, *map(reached_from, other_starts)]
    return _Reached(*(np.stack(field, axis=1) for field in zip(*runs, strict=True)))


def _attractors(model: Model, members: Member, gone: np.ndarray, starts: int) -> xr.Dataset:
    runs = _from_every_start(model, members, gone, starts)
    first_alike = np.array([label_attractors(*cell) for cell in zip(runs.kind, runs.low, runs.high, strict=True)])
    is_new = first_alike == np.arange(first_alike.shape[1])
    is_new[:, 0] = True  # the member's own start is reported even if it failed
    new_first = np.argsort(~is_new, axis=1, kind="stable")[:, : is_new.sum(axis=1).max()]
    chosen = np.arange(len(is_new))[:, None], new_first

    def distinct(values: np.ndarray, padding: float) -> np.ndarray:
        is_used = is_new[chosen].reshape(new_first.shape + (1,) * (values.ndim - 2))
        return np.where(is_used, values[chosen], padding)

    low, high = distinct(runs.low, np.nan), distinct(runs.high, np.nan)
    heights = _distinct_peaks(distinct(runs.peaks, np.nan).swapaxes(2, 3), low, high)
    dims = ("value", "attractor")
    return xr.Dataset(
        {
            "kind": (dims, distinct(runs.kind, Kind.UNDECIDED).astype(np.int8), flags(Kind, np.int8)),
            "status": (dims, distinct(runs.status, Status.NOT_CONVERGED).astype(np.int8), flags(Status, np.int8)),
            "period": (dims, distinct(runs.period, np.nan)),
            "min": ((*dims, "state"), low),
            "max": ((*dims, "state"), high),
            "peaks": ((*dims, "state", "peak"), heights),
        }
    )


def _distinct_peaks(heights: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Highest first, each once, and none for a state that does not move."""
    descending = lambda values: -np.sort(-values)  # with NaN last
    extent = (high - low)[..., None]
    heights = descending(np.where(extent > _LEAST_RANGE * np.abs(high)[..., None], heights, np.nan))
    gaps = np.abs(np.diff(heights, prepend=np.inf))
    is_repeat = gaps < _SAME_PEAK_OF_RANGE * extent + _SAME_PEAK_OF_HEIGHT * np.abs(heights)
    heights = descending(np.where(is_repeat, np.nan, heights))
    return heights[..., : np.isfinite(heights).sum(axis=-1).max(initial=1)]
