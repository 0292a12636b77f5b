"""Derivatives across a jump in the rates, at a threshold of the states written with `jnp.where`.

Error control crosses a jump in one very short step, which gives the right state but not its derivative: if the jump
comes a little later, the rates from before it act for that much longer. That share, the saltation, is added here.
It changes no value, so a run without derivatives skips the work.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxeco.integrate.records import SolverState, TrialStep
from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics import precision
from jaxeco.numerics.batched import while_any
from jaxeco.numerics.nan_safe import gained
from jaxeco.symbolic import past as lookups
from jaxeco.symbolic.graph import Values
from jaxeco.symbolic.layout import Leaves

_NARROWEST = 1e-9  # share of a step to which a switch is located
_SMALLEST_JUMP = 1e-6  # as a share of the rate
_SAME_SLOPE = 1e-6  # relative


class _Moment(NamedTuple):
    t: Array
    z: Leaves


class _Interval(NamedTuple):
    """In shares of a step."""

    low: Array
    width: Array


@jax.custom_jvp
def common_time(times: Array, chosen: Array) -> Array:
    """The first chosen time. Switches that are thrown together, but would move apart, leave it no derivative."""
    return times[jnp.argmax(chosen)]


@common_time.defjvp
def _common_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (times, chosen), slopes = primals, tangents[0]
    first = slopes[jnp.argmax(chosen)]
    apart = jnp.any(chosen & (jnp.abs(slopes - first) > _SAME_SLOPE * (jnp.abs(slopes) + jnp.abs(first))))
    return common_time(times, chosen), jnp.where(apart, jnp.nan, first)


def rate_jumps(before: Array, after: Array) -> Array:
    """By entry."""
    return jnp.abs(before - after) > _SMALLEST_JUMP * (jnp.abs(before) + jnp.abs(after))


def _around_first_switch(
    thrown: Callable[[_Moment], Array], start: _Moment, end: _Moment, active: Array
) -> tuple[_Moment, _Moment]:
    """Points of the straight line between the ends, just before and after a switch, with the start's derivatives."""
    first, last = lax.stop_gradient((start, end))
    at = lambda share: jax.tree.map(lambda a, b: jnp.where(share < 1, a + share * (b - a), b), first, last)

    def halve(old: _Interval, on: Array) -> _Interval:
        half = old.width / 2
        is_beyond = on & ~thrown(at(old.low + half)).any()
        return _Interval(jnp.where(is_beyond, old.low + half, old.low), jnp.where(on, half, old.width))

    whole = _Interval(jnp.zeros(()), jnp.ones(()))
    low, width = while_any(lambda interval: active & (interval.width > _NARROWEST), halve, whole)
    # Switches that only rounding keeps apart count as one.
    width += 1e3 * precision.eps() * jnp.abs(first.t) / (last.t - first.t + precision.tiny())
    moving = lambda point: jax.tree.map(lambda x, a, b: x + (a - b), point, start, first)
    return moving(at(low)), moving(at(low + width))


def attempt(
    stepper: Stepper, smooth_attempt: Callable[[SolverState, Array], TrialStep], state: SolverState, h: Array
) -> tuple[TrialStep, Array]:
    """The trial with the derivatives that the model's switches add, and the length whose derivative was added so."""
    equations, switches, start = stepper.equations, stepper.equations.switches, _Moment(state.t, state.z)

    def values(point: _Moment) -> Values:
        x, past = stepper.densities(point.z), stepper.past_at(state, point.z)
        return lookups.run(equations.graph, stepper.seen_time(point.t), x, stepper.constants.params, past)

    positions = switches.positions(values(start))
    thrown = lambda point: jnp.abs(switches.positions(values(point)) - positions) > 0

    # A step that ends on a jump must get its length's derivative from the rates beyond, not from a blend of both.
    euler_end = _Moment(state.t + h, jax.tree.map(lambda z, dz: z + h * dz, state.z, state.dz))
    may_cross = thrown(euler_end).any()
    trial = smooth_attempt(state, jnp.where(may_cross, lax.stop_gradient(h), h))
    moved_h, end = jnp.where(may_cross, h, 0), _Moment(state.t + h, trial.z)

    crosses = thrown(end).any() & trial.is_accurate
    before, after = _around_first_switch(thrown, start, end, crosses)
    old_rate, new_rate = (ravel_pytree(stepper.rate_at(state, *point))[0] for point in (before, after))
    jumps = crosses & rate_jumps(old_rate, new_rate)
    z, unflatten = ravel_pytree(trial.z)
    velocity = _Moment(jnp.ones_like(state.t), unflatten(old_rate))
    levels, slopes = jax.jvp(lambda point: switches.levels(values(point)), (before,), (velocity,))
    switch_time = common_time(-levels / lax.stop_gradient(slopes), switches.causes(thrown(after)))
    switch_time = jnp.where(jumps.any(), switch_time, 0)
    z += gained(switch_time, jnp.where(jumps, old_rate - new_rate, 0)) + gained(moved_h, ravel_pytree(trial.dz)[0])

    corners, curve = jumps & (old_rate * new_rate < 0), trial.curve
    if curve is not None:  # An extreme at the jump is the corner, wherever in the step the curve puts it.
        curve += gained(moved_h, curve * np.arange(len(curve))[:, None] / (h + precision.tiny()))
        corner = ravel_pytree(state.z)[0] + gained(switch_time, old_rate)
        curve = jnp.where(corners, lax.stop_gradient(curve).at[0].add(corner - lax.stop_gradient(corner)), curve)
    return trial._replace(h=h, z=unflatten(z), curve=curve, corners=corners), moved_h
