"""The equilibrium at which the orbit from the start comes to rest.

On a line of equilibria, such as those of an epidemic that has burnt out, the rates do not single out a point. The
value that a counter ends on is not in the rates either.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.dynamics.community import Community, initial_condition, presence_at_start, run_constants, stepper_of
from jaxeco.dynamics.equilibria import newton
from jaxeco.dynamics.equilibria.finding import REACH, Point, SteadyState, examine
from jaxeco.dynamics.scales import Scales, log_size
from jaxeco.integrate.loops import passage_until, running
from jaxeco.integrate.records import SolverState
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.numerics import precision
from jaxeco.numerics.batched import int32, select, while_any
from jaxeco.numerics.linear import irregular
from jaxeco.status import Status

_MOST_STEPS = 50_000
_RTOL = 1e-12  # near to rounding, as Newton's method would be
_NUDGE = 1e-2  # by which a point is moved, to see whether Newton's method comes back to it
_SAME_POINT = 1e-4  # loose, since that method is slow at a fold


class _Settling(NamedTuple):
    state: SolverState
    scales: Scales  # with each entry's peak over the whole run
    extinct: Bool[Array, " n"]
    at_rest: Array


def _run_to_rest(stepper: Stepper, start: _Settling, active: Array) -> _Settling:
    """Double the length of the run until nothing changes but what has all but vanished."""
    equations = stepper.equations

    def double(old: _Settling, on: Array) -> _Settling:
        passage = passage_until(stepper, old.state, 2 * old.state.t + 10 * old.state.first_h, _MOST_STEPS, on)
        scales, z = old.scales.after(equations, passage.low, passage.high), stepper.flat(passage.state.z)
        scales = scales._replace(log_peak=jnp.maximum(scales.log_peak, old.scales.log_peak))
        highest = jnp.maximum(log_size(equations, passage.low), log_size(equations, passage.high))
        rates, turnover = stepper.steady_rates(z)
        is_negligible = highest < scales.log_peak + 2 * np.log(precision.eps())
        extinct = stepper.constants.live & is_negligible & ((rates <= 0) | ~equations.is_log)
        is_still = scales.distances(equations, passage.low, passage.high) <= 100 * stepper.constants.rtol
        # A log that falls ever so slowly is still on its way, unless what moves it has gone.
        is_balanced = extinct.any() | (jnp.abs(rates) <= precision.eps() ** 0.5 * turnover)
        return select(on, _Settling(passage.state, scales, extinct, jnp.all(extinct | (is_still & is_balanced))), old)

    return while_any(lambda run: active & running(run.state, _MOST_STEPS) & ~run.at_rest, double, start)


def _is_isolated(method: Method, community: Community, found: SteadyState, active: Array) -> Array:
    """A point with a zero eigenvalue may be a fold, and not part of a line."""
    stepper = stepper_of(method, community, found.presence)
    size = newton.step_sizes(stepper, found.scales, found.z)
    nudged = found.z + _NUDGE * size * found.presence.live * (1.5 + irregular(size.size))
    again = newton.solve(stepper, found.scales, nudged, found.presence.time_scale, active, reach=REACH, newton=True)
    return again.converged & jnp.all(jnp.abs(again.z - found.z) < _SAME_POINT * size)


def where_the_start_leads(
    method: Method, active: Array, community: Community, point: Point, found: SteadyState, counters: Bool[Array, " n"]
) -> tuple[Point, SteadyState, Float[Array, " n"]]:
    """The point to give in place of `found`, which may be that one; and the `counters` there, or NaN."""
    equations, counting = method.equations, community._replace(absent=community.absent & ~counters)
    presence, rtol = presence_at_start(method, counting), jnp.asarray(max(_RTOL, precision.finest_rtol()))
    stepper = method.stepper(run_constants(method, counting, presence, jnp.inf)._replace(stabilisation=None, rtol=rtol))
    initial = initial_condition(method, presence.history)
    scales = Scales.at_start(stepper, initial.z, presence.time_scale)
    start = _Settling(stepper.start(initial), scales, jnp.zeros_like(counters), jnp.asarray(False))
    run = _run_to_rest(stepper, start, active)

    end = jnp.where(run.extinct & ~equations.is_log, 0, stepper.flat(run.state.z))
    left = presence._replace(live=presence.live & ~counters).without(equations, run.extinct)
    end_point, end_state = examine(method, community, jnp.where(counters, 0, end), left, run.scales, run.at_rest)
    usable, arrived = found.status == Status.OK, end_state.status == Status.OK
    on_a_line = usable & found.singular & ~_is_isolated(method, community, found, active & usable & found.singular)
    unanswered = found._replace(status=int32(Status.NOT_CONVERGED), stable=jnp.asarray(False))
    instead = select(arrived, (end_point, end_state), (point, select(usable, unanswered, found)))
    point, found = select(on_a_line | ~usable, instead, (point, found))

    is_same = jnp.abs(point.y - end_point.y) <= _SAME_POINT * (jnp.abs(point.y) + _SAME_POINT * run.scales.typical)
    return point, found, jnp.where(arrived & is_same.all(), end, jnp.nan)
