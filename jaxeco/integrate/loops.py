"""Runs of many steps: to a given time, or to the next crossing of a section."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxeco.integrate.step_control import while_any
from jaxeco.integrate.stepper import Cursor, Flow, code, select
from jaxeco.numerics import polynomial
from jaxeco.status import Status
from jaxeco.symbolic.layout import Leaves

Section = Callable[[Leaves, Leaves], Array]


def running(cursor: Cursor, most_steps: Any) -> Array:
    return (cursor.status == Status.OK) & (cursor.steps < most_steps)


def run_until(flow: Flow, cursor: Cursor, until: Array, most_steps: Any, active: Array) -> Cursor:
    going = lambda c: active & running(c, most_steps) & (c.t < until)
    return while_any(going, lambda c, on: flow.advance(c, on, until)[0], cursor)


class Passage(NamedTuple):
    """A stretch of a run, with the lowest and highest coordinates met on the way."""

    cursor: Cursor
    low: Array
    high: Array
    arrived: Array


def survey_until(flow: Flow, cursor: Cursor, until: Array, most_steps: Any, active: Array) -> Passage:
    """Run to a time. The extremes are exact if the flow has a tally, and those at the steps' ends if not."""

    def body(carry: tuple[Cursor, Array, Array], on: Array) -> tuple[Cursor, Array, Array]:
        cursor, low, high = carry
        cursor, trial, take = flow.advance(cursor, on, until)
        lowest = highest = flow.flat(trial.z)
        if flow.tally is not None and trial.curve is not None:
            curve = trial.curve[:, : low.size]
            lowest, highest = -polynomial.highest(-curve), polynomial.highest(curve)
        # A corner wins a tie, since only it has the right derivative.
        corner = False if trial.turns is None else trial.turns[: low.size]
        lower, higher = (lowest < low) | (corner & (lowest == low)), (highest > high) | (corner & (highest == high))
        return cursor, jnp.where(take & lower, lowest, low), jnp.where(take & higher, highest, high)

    going = lambda carry: active & running(carry[0], most_steps) & (carry[0].t < until)
    cursor, low, high = while_any(going, body, (cursor, flow.flat(cursor.z), flow.flat(cursor.z)))
    return Passage(cursor, low, high, cursor.t >= until)


class _Landing(NamedTuple):
    """A secant search for the length of the step that ends on the section."""

    tries: Array  # 0 until a step has crossed
    h: Array  # to try next
    slope: Array
    last: tuple[Array, Array]  # the length last tried, and the section's value there
    bracket: tuple[Array, Array]
    whole: Array  # the length of the step that crossed


def _aim(landing: _Landing, h: Array, value: Array, before: Array) -> _Landing:
    """The next length to try. Its derivative converges along with it, to that of the crossing time."""
    length, level, before = lax.stop_gradient((h, value, before))
    zero = jnp.zeros_like(length)
    fresh = _Landing(landing.tries, h, (level - before) / length, (zero, before), (zero, length), length)
    tries, _, slope, last, (low, high), whole = select(landing.tries == 0, fresh, landing)
    secant = (level - last[1]) / (length - last[0])
    slope = jnp.where((jnp.abs(length - last[0]) > 1e-7 * whole) & (secant < 0), secant, slope)
    low, high = jnp.where(level > 0, length, low), jnp.where(level > 0, high, length)
    guess = h - value / slope
    inside = (guess >= low - 1e-6 * whole) & (guess <= high + 1e-6 * whole)
    guess = jnp.where(inside, guess, h + ((low + high) / 2 - length))
    return _Landing(tries + 1, guess, slope, (length, level), (low, high), whole)


def run_to_section(
    flow: Flow, cursor: Cursor, section: Section, most_steps: Any, idle_steps: Any, active: Array
) -> Passage:
    """Run until `section(z, dz)`, having been negative and then positive, falls to zero.

    After `idle_steps` the run goes on only while the section stands well above zero, so that a crossing is due.
    """

    def body(carry: tuple[Any, ...], on: Array) -> tuple[Any, ...]:
        cursor, low, high, arrived, before, armed, landing = carry
        aiming = landing.tries > 0
        trial = flow.attempt(cursor, jnp.where(aiming, landing.h, flow.propose(cursor)))
        value = section(trial.z, trial.dz)
        good = trial.ratio <= 1
        aimed = _aim(landing, trial.h, value, before)
        exact = jnp.abs(aimed.h - trial.h) <= 0.01 * flow.frame.rtol * aimed.whole
        landed = on & aiming & ((exact & (landing.tries >= 3)) | (landing.tries >= 24))
        aim = aiming | (good & armed & (before > 0) & (value <= 0))
        take = landed | (on & good & ~aim)
        moved = flow.commit(cursor, trial, take, on)
        moved = moved._replace(h=jnp.where(aim, cursor.h, moved.h))
        z = lax.stop_gradient(moved.z)
        low, high = jax.tree.map(jnp.minimum, low, z), jax.tree.map(jnp.maximum, high, z)
        before, armed = jnp.where(take, value, before), armed | (take & (value < 0))
        return moved, low, high, arrived | landed, before, armed, select(on & aim, aimed, landing)

    zero, no, z = jnp.zeros(()), jnp.asarray(False), lax.stop_gradient(cursor.z)
    start = cursor, z, z, no, zero, no, _Landing(code(0), zero, zero, (zero, zero), (zero, zero), zero)
    due = lambda carry: (carry[4] * carry[0].h > 1e-3) | (carry[6].tries > 0)
    going = lambda carry: active & running(carry[0], jnp.where(due(carry), most_steps, idle_steps)) & ~carry[3]
    cursor, low, high, arrived, *_ = while_any(going, body, start)
    return Passage(cursor, flow.flat(low), flow.flat(high), arrived)
