"""Derivatives across a jump in the rates, such as the end of a season written with `jnp.where`.

Error control crosses a jump in one very short step, which gives the right state but not its derivative: if the jump
comes a little later, the rates from before it act for that much longer. That share is added here. It changes no
value, so a run without derivatives skips the work.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxeco.integrate.step_control import while_any
from jaxeco.numerics import precision
from jaxeco.numerics.nan_safe import gained
from jaxeco.symbolic.layout import Leaves

if TYPE_CHECKING:
    from jaxeco.integrate.stepper import Cursor, Flow, Trial

Point = tuple[Array, Leaves]  # a time and a state

_NARROWEST = 1e-9  # of a step
# A change in a rate of less than this share of it is no jump.
_SMALLEST = 1e-6


@jax.custom_jvp
def _common(times: Array, chosen: Array) -> Array:
    """The first chosen time. Switches that are thrown together, but would move apart, leave it no derivative."""
    return times[jnp.argmax(chosen)]


@_common.defjvp
def _common_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (times, chosen), slopes = primals, tangents[0]
    first = slopes[jnp.argmax(chosen)]
    apart = jnp.any(chosen & (jnp.abs(slopes - first) > 1e-6 * (jnp.abs(slopes) + jnp.abs(first))))
    return _common(times, chosen), jnp.where(apart, jnp.nan, first)


def _bracket(thrown: Callable[[Point], Array], start: Point, end: Point, active: Array) -> tuple[Point, Point]:
    """Points of the straight line between the ends, just before and after the first switch is thrown."""
    first, last = lax.stop_gradient((start, end))
    at = lambda share: jax.tree.map(lambda a, b: jnp.where(share < 1, a + share * (b - a), b), first, last)

    def halve(carry: tuple[Array, Array], on: Array) -> tuple[Array, Array]:
        low, half = carry[0], carry[1] / 2
        return jnp.where(on & ~thrown(at(low + half)).any(), low + half, low), jnp.where(on, half, carry[1])

    low, width = while_any(lambda carry: active & (carry[1] > _NARROWEST), halve, (jnp.zeros(()), jnp.ones(())))
    # Switches that only rounding keeps apart count as one.
    width += 1e3 * precision.eps() * jnp.abs(first[0]) / (last[0] - first[0] + precision.tiny())
    moving = lambda point: jax.tree.map(lambda x, a, b: x + (a - b), point, start, first)
    return moving(at(low)), moving(at(low + width))


def attempt(flow: "Flow", cursor: "Cursor", h: Array) -> "Trial":
    """`flow.plain_attempt`, with the derivatives that the model's switches add."""
    switches, start = flow.equations.switches, (cursor.t, cursor.z)
    values = lambda point: flow.values_at(cursor, *point)
    first = switches.positions(values(start))
    thrown = lambda point: jnp.abs(switches.positions(values(point)) - first) > 0

    # A step that ends on a jump must get its length's derivative from the rates beyond, not from a blend of both.
    held = thrown(jax.tree.map(lambda x, rate: x + h * rate, start, (1.0, cursor.dz))).any()
    trial = flow.plain_attempt(cursor, jnp.where(held, lax.stop_gradient(h), h))
    length, end = jnp.where(held, h, 0), (cursor.t + h, trial.z)

    crosses = thrown(end).any() & (trial.ratio <= 1)
    before, after = _bracket(thrown, start, end, crosses)
    old, new = (ravel_pytree(flow.rate_at(cursor, *point))[0] for point in (before, after))
    jumps = crosses & (jnp.abs(old - new) > _SMALLEST * (jnp.abs(old) + jnp.abs(new)))
    z, unflatten = ravel_pytree(trial.z)
    velocity = jnp.ones_like(cursor.t), unflatten(old)
    levels, slopes = jax.jvp(lambda point: switches.levels(values(point)), (before,), (velocity,))
    moment = jnp.where(jumps.any(), _common(-levels / lax.stop_gradient(slopes), switches.causes(thrown(after))), 0)
    z += gained(moment, jnp.where(jumps, old - new, 0)) + gained(length, ravel_pytree(trial.dz)[0])

    turns, curve = jumps & (old * new < 0), trial.curve
    if curve is not None:  # An extreme at the jump is the corner, wherever in the step the curve puts it.
        curve += gained(length, curve * np.arange(8)[:, None] / (h + precision.tiny()))
        corner = ravel_pytree(cursor.z)[0] + gained(moment, old)
        curve = jnp.where(turns, lax.stop_gradient(curve).at[0].add(corner - lax.stop_gradient(corner)), curve)
    return flow.ended(cursor, trial._replace(h=h, z=unflatten(z), curve=curve, turns=turns), length)
