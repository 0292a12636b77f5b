"""Runs of many steps: to a given time, or to the next crossing of a Poincaré section."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxeco.integrate.records import SolverState
from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics import polynomial
from jaxeco.numerics.batched import as_stepping_loop, int32, select, while_any
from jaxeco.status import Status
from jaxeco.symbolic.layout import Leaves

Section = Callable[[Leaves, Leaves], Array]  # of the coordinates and their rates; zero on the section

# The derivative of a crossing's time lags behind the time, and needs the fewest tries. The most are for bisection.
_FEWEST_TRIES, _MOST_TRIES = 3, 24
_LANDING_ERROR = 0.01  # of the tolerance
# In shares of the step that crossed: the least base for a secant, and by how much a guess may leave the bracket.
_SHORTEST_SECANT, _BRACKET_SLACK = 1e-7, 1e-6
_AFTER_JUMP = 1e-3  # of the time before it
_CLEARLY_RISING = 1e-3  # the section's value times the step, above which a crossing is sure to come


def running(state: SolverState, most_steps: ArrayLike) -> Array:
    return (state.status == Status.OK) & (state.steps < most_steps)


def run_until(stepper: Stepper, state: SolverState, until: Array, most_steps: ArrayLike, active: Array) -> SolverState:
    going = lambda state: active & running(state, most_steps) & (state.t < until)
    return as_stepping_loop(lambda: while_any(going, lambda state, on: stepper.advance(state, on, until)[0], state))


class Passage(NamedTuple):
    """A stretch of a run, with the lowest and highest coordinates met on the way."""

    state: SolverState  # at its end
    low: Array
    high: Array
    arrived: Array


def passage_until(stepper: Stepper, state: SolverState, until: Array, most_steps: ArrayLike, active: Array) -> Passage:
    """Run to a time. The extremes are exact if the run carries integrals, and those at the steps' ends if not."""

    def step(old: Passage, on: Array) -> Passage:
        state, trial, taken = stepper.advance(old.state, on, until)
        lowest = highest = stepper.flat(trial.z)
        if stepper.integral_sizes is not None and trial.curve is not None:
            curve = trial.curve[:, : lowest.size]
            lowest, highest = -polynomial.highest(-curve), polynomial.highest(curve)
        # A corner wins a tie, since only it has the right derivative.
        corner = False if trial.corners is None else trial.corners[: lowest.size]
        lower = taken & ((lowest < old.low) | (corner & (lowest == old.low)))
        higher = taken & ((highest > old.high) | (corner & (highest == old.high)))
        return Passage(state, jnp.where(lower, lowest, old.low), jnp.where(higher, highest, old.high), old.arrived)

    going = lambda passage: active & running(passage.state, most_steps) & (passage.state.t < until)
    start = Passage(state, stepper.flat(state.z), stepper.flat(state.z), jnp.asarray(False))
    end = as_stepping_loop(lambda: while_any(going, step, start))
    return end._replace(arrived=end.state.t >= until)


class _Landing(NamedTuple):
    """A secant search for the length of the step that ends on the section."""

    tries: Array  # 0 until a step has crossed
    h: Array  # to try next
    slope: Array
    last_h: Array
    last_value: Array  # of the section
    too_short: Array
    too_long: Array
    crossing_h: Array  # the length of the step that crossed


def _next_try(landing: _Landing, h: Array, value: Array, before: Array) -> _Landing:
    """After a step of length `h` took the section from `before` to `value`.

    The derivative of the next length converges along with it, to that of the crossing time.
    """
    length, level, before = lax.stop_gradient((h, value, before))
    zero = jnp.zeros_like(length)
    first = _Landing(landing.tries, h, (level - before) / length, zero, before, zero, length, length)
    old = select(landing.tries == 0, first, landing)
    secant = (level - old.last_value) / (length - old.last_h)
    is_usable = (jnp.abs(length - old.last_h) > _SHORTEST_SECANT * old.crossing_h) & (secant < 0)
    slope = jnp.where(is_usable, secant, old.slope)
    too_short, too_long = jnp.where(level > 0, length, old.too_short), jnp.where(level > 0, old.too_long, length)
    guess, slack = h - value / slope, _BRACKET_SLACK * old.crossing_h
    inside = (guess >= too_short - slack) & (guess <= too_long + slack)
    guess = jnp.where(inside, guess, h + ((too_short + too_long) / 2 - length))
    return _Landing(old.tries + 1, guess, slope, length, level, too_short, too_long, old.crossing_h)


class _Approach(NamedTuple):
    """A run on its way to the section."""

    state: SolverState
    low: Leaves
    high: Leaves
    arrived: Array
    value: Array  # of the section
    was_negative: Array
    landing: _Landing
    end: Array | None  # the time at which it arrives, once a jump has decided that


def passage_to_section(
    stepper: Stepper, state: SolverState, section: Section, most_steps: ArrayLike, idle_steps: ArrayLike, active: Array
) -> Passage:
    """Run until `section(z, dz)`, having been negative and then positive, falls to zero.

    After `idle_steps` the run goes on only while the section stands well above zero, so that a crossing is due.

    A jump that the state sets off counts as a crossing. The run then ends a little after it, so that whether a
    stretch of one period from there holds the next jump does not hang on rounding.
    """
    began, jumps = state.t, stepper.jumps_made(state)

    def step(old: _Approach, on: Array) -> _Approach:
        is_landing, until = old.landing.tries > 0, jnp.inf if old.end is None else old.end
        trial = stepper.attempt(old.state, jnp.where(is_landing, old.landing.h, stepper.next_h(old.state, until)))
        value = section(trial.z, trial.dz)
        landing = _next_try(old.landing, trial.h, value, old.value)
        is_exact = jnp.abs(landing.h - trial.h) <= _LANDING_ERROR * stepper.constants.rtol * landing.crossing_h
        is_enough = (is_exact & (old.landing.tries >= _FEWEST_TRIES)) | (old.landing.tries >= _MOST_TRIES)
        landed = on & is_landing & is_enough
        is_landing |= trial.is_accurate & old.was_negative & (old.value > 0) & (value <= 0) & (until == jnp.inf)
        take = landed | (on & trial.is_accurate & ~is_landing)
        state, end = stepper.commit(old.state, trial, take, on, until), old.end
        if end is not None:
            has_jumped = (end == jnp.inf) & (stepper.jumps_made(state) != jumps)
            landed = jnp.where(has_jumped, False, landed | (take & (state.t >= end)))
            landing, is_landing = (
                landing._replace(tries=jnp.where(has_jumped, 0, landing.tries)),
                is_landing | has_jumped,
            )
            end = jnp.where(has_jumped, state.t + _AFTER_JUMP * (state.t - began), end)
        z = lax.stop_gradient(state.z)
        return _Approach(
            state._replace(h=jnp.where(is_landing, old.state.h, state.h)),
            jax.tree.map(jnp.minimum, old.low, z),
            jax.tree.map(jnp.maximum, old.high, z),
            old.arrived | landed,
            jnp.where(take, value, old.value),
            old.was_negative | (take & (value < 0)),
            select(on & is_landing, landing, old.landing),
            end,
        )

    def going(approach: _Approach) -> Array:
        is_due = (approach.value * approach.state.h > _CLEARLY_RISING) | (approach.landing.tries > 0)
        return active & running(approach.state, jnp.where(is_due, most_steps, idle_steps)) & ~approach.arrived

    zero, no, z = jnp.zeros(()), jnp.asarray(False), lax.stop_gradient(state.z)
    start = _Approach(
        state, z, z, no, zero, no, _Landing(int32(0), *[zero] * 7), None if jumps is None else zero + jnp.inf
    )
    end = as_stepping_loop(lambda: while_any(going, step, start))
    return Passage(end.state, stepper.flat(end.low), stepper.flat(end.high), end.arrived)
