"""The Poincaré section of an orbit, and the return map on it.

A *leg* runs from one crossing of the section to the next. A *lap* is as many legs as make up a period.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.community import Community, run_constants
from jaxeco.dynamics.scales import Scales
from jaxeco.integrate.loops import Passage, passage_to_section, passage_until
from jaxeco.integrate.records import InitialCondition, RunConstants, SolverState
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.numerics import precision
from jaxeco.numerics.batched import select, while_any
from jaxeco.symbolic.layout import Leaves
from jaxeco.system.equations import Equations

_SMALLEST_AMPLITUDE = 1e-4  # down to which the tolerance shrinks with an oscillation
_CLOSURE = 20  # tolerances: what the errors of a lap's steps add up to
_GOLDEN = 0.618034
_DYING = 1e-3  # of its peak: below this, a species' decline fades out of the section


def cycle_constants(method: Method, community: Community, search: Search, amplitude: Array) -> RunConstants:
    """With a tolerance that is relative to the oscillation, however small that is."""
    constants = run_constants(method, community, search.presence)
    rtol = jnp.maximum(constants.rtol * jnp.clip(amplitude, _SMALLEST_AMPLITUDE, 1), precision.finest_rtol())
    return constants._replace(rtol=lax.stop_gradient(rtol))


def closure(stepper: Stepper) -> Array:
    """The scaled distance within which an orbit can be expected to meet itself."""
    return _CLOSURE * stepper.constants.rtol


def amplitude_of(stepper: Stepper, scales: Scales, low: Array, high: Array) -> Array:
    """Under forcing even a constant orbit is a cycle, and its amplitude is taken as 1."""
    ranges = scales.distances(stepper.equations, low, high) * scales.weight(stepper.equations, high)
    return jnp.ones(()) if stepper.equations.is_strobed else jnp.max(jnp.where(stepper.free, ranges, 0))


def miss(stepper: Stepper, scales: Scales, old: Array, new: Array, high: Array) -> Array:
    """The distance between two crossings. A species on its way out counts for less as it becomes rare."""
    weight = jnp.where(new < old, scales.weight(stepper.equations, high), 1)
    return jnp.max(jnp.where(stepper.free, scales.distances(stepper.equations, old, new) * weight, 0))


def whole_periods(t: Array, period: ArrayLike) -> Array:
    """How many have passed, counting one that is short only by rounding."""
    return lax.stop_gradient(jnp.floor(t / period + 1e3 * precision.eps() * (1 + t / period)))


def whole_steps(equations: Equations, duration: Array) -> Array:
    """At least one, for a map."""
    return jnp.maximum(jnp.round(duration), 1) if equations.is_discrete else duration


def whole_laps(stepper: Stepper, duration: Array, *, nearest: bool = False) -> Array:
    """Rounded up to whole periods of the forcing, or steps of a map."""
    if (lap_time := stepper.equations.lap_time(stepper.constants.params)) is None:
        return duration
    return lax.stop_gradient(jnp.maximum((jnp.round if nearest else jnp.ceil)(duration / lap_time), 1) * lap_time)


def position(stepper: Stepper, state: SolverState) -> Array:
    """What must come back for an orbit to close. Of a long past, the present is enough of a sign."""
    return stepper.restart(state).rows if stepper.equations.is_discrete else stepper.flat(state.z)


def leg(
    stepper: Stepper, scales: Scales, state: SolverState, most_steps: ArrayLike, idle_steps: ArrayLike, active: Array
) -> Passage:
    """Run to the end of the forcing period or, without one, to the next peak of a mix of log densities.

    Every bounded oscillation has such peaks, whatever its size, and equilibria lie among them. The mix is
    uneven so that no symmetry makes it constant, and leaves out the decline of a species that is dying.
    """
    equations, layout = stepper.equations, stepper.layout
    if equations.is_strobed:
        period = equations.lap_time(stepper.constants.params)
        return passage_until(stepper, state, (whole_periods(state.t, period) + 1) * period, most_steps, active)
    mix = layout.split(stepper.free * (1 + (_GOLDEN * np.arange(layout.size)) % 1))
    signed, typical = layout.split(scales.signed), layout.split(scales.typical)

    def section(z: Leaves, dz: Leaves) -> Array:
        total = jnp.zeros(())
        for i, x in enumerate(map(jnp.abs, stepper.densities(z))):
            growth = dz[i] if equations.logged[i] else dz[i] / jnp.where(signed[i] | (x == 0), typical[i], x)
            weight = jnp.where(signed[i] | (growth > 0), 1, x / (x + _DYING * typical[i]))
            total += jnp.sum(mix[i] * growth * weight)
        return total

    return passage_to_section(stepper, state, section, most_steps, idle_steps, active)


class Lap(NamedTuple):
    period: Array
    last_leg: Array  # its duration
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    closed: Array
    restart_lost: Array  # see `RestartCheck`
    restart_error: Array

    @classmethod
    def at(cls, z: Array) -> "Lap":
        """One that has only just begun."""
        zero, no = jnp.zeros(()), jnp.asarray(False)
        return cls(zero, zero, z, z, no, no, zero)


class _Lapping(NamedTuple):
    state: SolverState
    so_far: Lap
    going: Array


def lap(
    stepper: Stepper,
    scales: Scales,
    initial: InitialCondition,
    earliest: Array,
    same: Array,
    most_steps: ArrayLike,
    active: Array,
) -> tuple[InitialCondition, Lap]:
    """The return map: to the first crossing after the time `earliest`, or within `same` of the start."""
    first = stepper.start(initial)
    start = lax.stop_gradient(position(stepper, first))

    def one_leg(old: _Lapping, on: Array) -> _Lapping:
        passage = leg(stepper, scales, old.state, most_steps, most_steps, on)
        t, z = passage.state.t, position(stepper, passage.state)
        low, high = jnp.minimum(old.so_far.low, passage.low), jnp.maximum(old.so_far.high, passage.high)
        closed = passage.arrived & ((t - initial.t >= earliest) | (miss(stepper, scales, start, z, high) < same))
        so_far = old.so_far._replace(period=t - initial.t, last_leg=t - old.state.t, low=low, high=high, closed=closed)
        return _Lapping(passage.state, select(on, so_far, old.so_far), on & passage.arrived & ~closed)

    zero, no = jnp.zeros(()), jnp.asarray(False)
    begun = _Lapping(first, Lap.at(lax.stop_gradient(initial.z)), active)
    state, result, _ = while_any(lambda lapping: lapping.going, one_leg, begun)
    end = stepper.restart(state, like=initial)
    check = stepper.check_restart(state, end, lambda z: scales.size(stepper.equations, z))
    result = result._replace(
        closed=result.closed & check.is_complete, restart_lost=no | check.is_lost, restart_error=zero + check.error
    )
    return end._replace(t=zero), result
