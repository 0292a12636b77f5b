"""`invasion_rate`: the long-run growth rate of a species that is rare."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxeco.coexistence import adjoint, invasion, stochastic
from jaxeco.coexistence.invasion import RareGrowth
from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.community import Community
from jaxeco.errors import InputError
from jaxeco.execution import dispatch, with_derivatives
from jaxeco.execution.derivatives import Along
from jaxeco.execution.dispatch import Cases
from jaxeco.execution.interception import interceptable
from jaxeco.integrate.stepper import Method
from jaxeco.kinds import Question
from jaxeco.numerics.batched import PerMember, array_module, blank, repeated, without_derivatives
from jaxeco.questions import residents
from jaxeco.questions.escalation import tolerance, with_retries
from jaxeco.questions.results import Invasion, shaped
from jaxeco.status import Kind, Status
from jaxeco.system import Model
from jaxeco.system.members import Overrides, entries_of, gather
from jaxeco.system.model import with_sampling, with_solver
from jaxeco.system.solvers import SolverChoice

_POINT, _ORBIT, _NEITHER = range(3)
_MEASURE = ((_POINT, invasion.on_point), (_ORBIT, invasion.on_orbit))
_DIFFERENTIATE = ((_POINT, invasion.on_point_with_derivatives), (_ORBIT, invasion.on_orbit_with_derivatives))


def _kernels(method: Method) -> tuple[Cases, Cases]:
    """For the rate, and for its derivatives."""
    if method.equations.noise is None:
        return _MEASURE, _DIFFERENTIATE
    return ((_ORBIT, stochastic.under_noise),), ((_ORBIT, stochastic.under_noise_with_derivatives),)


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
    seed: int | None = None,
    duration: float | None = None,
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
        seed: for the random numbers of a model with noise; 0 by default.
        duration: the length of an average under noise or chaos; by default, long enough for a small error.

    Examples:
        >>> import jaxeco as je
        >>> round(float(je.invasion_rate(je.models.hsu_hubbell_waltman(), invader="x2").rate), 7)
        0.0491288
    """
    model = with_sampling(model, seed, duration)
    model = with_solver(model, solver)
    members, shape = gather(model, params, y0, rtol=tolerance(rtol, residents.RTOL), atol=atol)
    entries = invader_entries(model, invader)
    method, batch = residents.communities(
        model, Question.INVASION, members, entries | entries_of(model, absent, "absent")
    )
    invasions, status = invade(method, batch, [entries])
    rate, error, _ = invasions.growths[0]
    return Invasion(*(shaped(values, shape) for values in (status, rate, error, invasions.kind)))


def invader_entries(model: Model, invader: object) -> np.ndarray:
    if not isinstance(invader, str):
        raise InputError(f"invader must be the name of one species, not {invader!r}")
    return entries_of(model, invader, "invader")


class Invasions(NamedTuple):
    """Invasions of one resident community."""

    growths: list[RareGrowth]
    kind: PerMember
    persisting: PerMember  # by entry
    state: PerMember  # a point of the attractor
    period: PerMember


Find = Callable[[Method, Community], Search]


def invade(
    method: Method, batch: Community, invaders: Sequence[np.ndarray], find: Find = residents.find_attractors
) -> tuple[Invasions, PerMember]:
    """Each invader's growth on the attractor of each member that lacks it, and each member's first failure."""
    return with_retries(partial(_ask, invaders, find), method, batch)


def _ask(invaders: Sequence[np.ndarray], find: Find, method: Method, batch: Community) -> tuple[Invasions, PerMember]:
    search = find(method, batch)
    xp, is_log = array_module(search), method.equations.is_log
    growths, status = [], search.status
    for species in invaders:
        one = _invade(method, batch, search, species)
        growth, shortcuts = one.growth, [(_ORBIT, adjoint.gradient)] if adjoint.applies(one.method) else []
        arguments = one.codes, one.method, batch, search, one.invader
        growths.append(
            growth._replace(rate=with_derivatives(growth.rate, _kernels(method)[1], *arguments, shortcuts=shortcuts))
        )
        status = xp.where(status == Status.OK, growth.status, status)
    persisting = xp.where(is_log, search.presence.sign != 0, (search.latest.rows != 0).any(axis=1))
    kind = residents.named_kind(method, search, xp.where(status == Status.BLOW_UP, Kind.UNBOUNDED, search.kind))
    return Invasions(growths, kind, persisting, residents.state_of(method, search), search.recurrence.period), status


class _OneInvasion(NamedTuple):
    """One invader's growth, with what the kernels of its derivatives need."""

    growth: RareGrowth
    codes: PerMember  # which kernel; `_NEITHER` where there is no rate
    method: Method
    invader: PerMember  # its entries


def _invade(method: Method, batch: Community, search: Search, species: np.ndarray) -> _OneInvasion:
    xp, count = array_module((search, batch.absent)), len(batch.absent)
    entries = method.kind.growing_stages(method.equations, species)
    is_one_log = entries.sum() == 1 and method.equations.is_log[entries].all()
    method = dataclasses.replace(method, invader_stages=() if is_one_log else tuple(np.flatnonzero(entries).tolist()))
    wanted = (search.status == Status.OK) & batch.absent[:, species].all(axis=1)
    codes = xp.where(wanted, xp.where(search.kind == Kind.POINT, _POINT, _ORBIT), _NEITHER)
    invader, nothing = repeated(entries, count), RareGrowth(blank(count), blank(count), search.status)
    growth = dispatch(_kernels(method)[0], codes, method, (without_derivatives(batch), search, invader), nothing)
    return _OneInvasion(growth, xp.where(xp.isfinite(growth.rate), codes, _NEITHER), method, invader)


def with_slopes(
    method: Method, batch: Community, species: np.ndarray, directions: PyTree
) -> tuple[RareGrowth, np.ndarray]:
    """The growth of a plain batch, and its slopes along each member's `directions` in (params, start).

    Unlike `jax.jvp` of the question, this compiles nothing anew for a new length of batch.
    """

    def ask(method: Method, both: tuple[Community, PyTree]) -> tuple[tuple[RareGrowth, PerMember], PerMember]:
        batch, directions = both
        search = residents.find_attractors(method, batch)
        growth, codes, method, invader = _invade(method, batch, search, species)
        nothing = blank(*jax.tree.leaves(directions)[0].shape[:2])
        kernels = [(code, Along(kernel)) for code, kernel in _kernels(method)[1]]
        return (growth, dispatch(kernels, codes, method, (directions, batch, search, invader), nothing)), growth.status

    return with_retries(ask, method, (batch, directions))[0]
