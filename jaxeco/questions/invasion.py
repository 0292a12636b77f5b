"""`invasion_rate`: the long-run growth rate of a species that is rare."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeco.coexistence import adjoint, invasion
from jaxeco.coexistence.invasion import RareGrowth
from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.community import Community
from jaxeco.errors import InputError
from jaxeco.execution import dispatch, with_derivatives
from jaxeco.execution.derivatives import Along
from jaxeco.execution.interception import interceptable
from jaxeco.integrate.stepper import Method
from jaxeco.kinds import Question
from jaxeco.numerics.batched import array_module, blank, repeated, without_derivatives
from jaxeco.questions import residents
from jaxeco.questions.escalation import tolerance, with_retries
from jaxeco.questions.results import Invasion, shaped
from jaxeco.status import Kind, Status
from jaxeco.system import Model
from jaxeco.system.members import Overrides, entries_of, gather
from jaxeco.system.model import with_solver
from jaxeco.system.solvers import SolverChoice

_POINT, _ORBIT, _NEITHER = range(3)
_MEASURE = ((_POINT, invasion.on_point), (_ORBIT, invasion.on_orbit))
_DIFFERENTIATE = ((_POINT, invasion.on_point_with_derivatives), (_ORBIT, invasion.on_orbit_with_derivatives))


@interceptable
def invasion_rate(
    model: Model,
    params: Overrides = None,
    *,
    invader: str,
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: SolverChoice = None,
) -> Invasion:
    """The invader's long-run growth rate when rare, on the attractor that the others reach without it.

    For an invader with stages this is its dominant exponent. A rate smaller than `.error` has no known sign.

    Args:
        model: the model.
        params: values that override the defaults, by name. Extra leading axes make a batch.
        invader: the species that is rare.
        absent: other species to leave out.
        y0: starting values that override the model's, by name.
        rtol: the relative error allowed per step; 1e-9 by default.
        atol: an absolute error allowed as well, for states not stepped in logs; none by default.
        solver: an adaptive diffrax solver, such as `diffrax.Tsit5()`, or its name, in place of the built-in steps.

    Examples:
        >>> import jaxeco as je
        >>> round(float(je.invasion_rate(je.models.hsu_hubbell_waltman(), invader="x2").rate), 7)
        0.0491288
    """
    model = with_solver(model, solver)
    members, shape = gather(model, params, y0, rtol=tolerance(rtol, residents.RTOL), atol=atol)
    entries = invader_entries(model, invader)
    method, batch = residents.communities(
        model, Question.INVASION, members, entries | entries_of(model, absent, "absent")
    )
    invasions, status = invade(method, batch, [entries])
    rate, error, _ = invasions.growths[0]
    return Invasion(*(shaped(values, shape) for values in (status, rate, error, invasions.kind)))


def invader_entries(model: Model, invader: Any) -> np.ndarray:
    if not isinstance(invader, str):
        raise InputError(f"invader must be the name of one species, not {invader!r}")
    return entries_of(model, invader, "invader")


class Invasions(NamedTuple):
    """Invasions of one resident community."""

    growths: list[RareGrowth]
    kind: Any
    persisting: Any  # by entry
    state: Any  # a point of the attractor
    period: Any


Find = Callable[[Method, Community], Search]


def invade(
    method: Method, batch: Community, invaders: Sequence[np.ndarray], find: Find = residents.find_attractors
) -> tuple[Invasions, Any]:
    """Each invader's growth on the attractor of each member that lacks it, and each member's first failure."""
    return with_retries(partial(_ask, invaders, find), method, batch)


def _ask(invaders: Sequence[np.ndarray], find: Find, method: Method, batch: Community) -> tuple[Invasions, Any]:
    search = find(method, batch)
    xp, is_log = array_module(search), method.equations.is_log
    growths, status = [], search.status
    for species in invaders:
        growth, answered, own, rest = _growth(method, batch, search, species)
        shortcuts = [(_ORBIT, adjoint.gradient)] * adjoint.applies(own)
        rate = with_derivatives(growth.rate, _DIFFERENTIATE, answered, own, batch, *rest, shortcuts=shortcuts)
        growths.append(growth._replace(rate=rate))
        status = xp.where(status == Status.OK, growth.status, status)
    persisting = xp.where(is_log, search.presence.sign != 0, (search.latest.rows != 0).any(axis=1))
    kind = residents.named_kind(method, search, xp.where(status == Status.BLOW_UP, Kind.UNBOUNDED, search.kind))
    return Invasions(growths, kind, persisting, residents.state_of(method, search), search.recurrence.period), status


def _growth(
    method: Method, batch: Community, search: Search, species: np.ndarray
) -> tuple[RareGrowth, Any, Method, Any]:
    """One invader's growth; then the codes, method and further arguments of the kernels that follow it."""
    xp, count = array_module((search, batch.absent)), len(batch.absent)
    entries = method.kind.growing_stages(method.equations, species)
    simple = entries.sum() == 1 and method.equations.is_log[entries].all()
    own = dataclasses.replace(method, invader_stages=() if simple else tuple(np.flatnonzero(entries).tolist()))
    wanted = (search.status == Status.OK) & batch.absent[:, species].all(axis=1)
    codes = xp.where(wanted, xp.where(search.kind == Kind.POINT, _POINT, _ORBIT), _NEITHER)
    rest, nothing = (search, repeated(entries, count)), RareGrowth(blank(count), blank(count), search.status)
    growth = dispatch(_MEASURE, codes, own, (without_derivatives(batch), *rest), nothing)
    return growth, xp.where(xp.isfinite(growth.rate), codes, _NEITHER), own, rest


def with_slopes(
    method: Method, batch: Community, species: np.ndarray, directions: Any
) -> tuple[RareGrowth, np.ndarray]:
    """The growth of a plain batch, and its slopes along each member's `directions` in (params, start).

    Unlike `jax.jvp` of the question, this compiles nothing anew for a new length of batch.
    """

    def ask(method: Method, both: tuple[Community, Any]) -> tuple[tuple[RareGrowth, Any], Any]:
        batch, directions = both
        growth, answered, own, rest = _growth(method, batch, residents.find_attractors(method, batch), species)
        nothing = blank(*jax.tree.leaves(directions)[0].shape[:2])
        kernels = [(code, Along(kernel)) for code, kernel in _DIFFERENTIATE]
        return (growth, dispatch(kernels, answered, own, (directions, batch, *rest), nothing)), growth.status

    return with_retries(ask, method, (batch, directions))[0]
