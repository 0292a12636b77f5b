"""The successive maxima of each state on a cycle or an aperiodic orbit, which an orbit diagram shows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.attractors.return_map import cycle_constants
from jaxeco.dynamics.attractors.summaries import MOST_STEPS, failure
from jaxeco.dynamics.community import Community
from jaxeco.integrate.loops import running
from jaxeco.integrate.records import SolverState
from jaxeco.integrate.stepper import Method
from jaxeco.numerics import polynomial
from jaxeco.numerics.batched import as_stepping_loop, select, while_any
from jaxeco.status import Kind

PEAKS = 64
_PERIODS = 1.5  # more than one, since a cycle starts on or near a peak
_SHARE_OF_SEARCH = 0.25  # for which an aperiodic orbit is followed


class Extremes(NamedTuple):
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    peaks: Float[Array, "peaks n"]  # the last ones, and NaN where there were fewer


class _PeakCount(NamedTuple):
    state: SolverState
    seen: Extremes
    found: Int[Array, " n"]


def of_orbit(method: Method, active: Array, community: Community, search: Search) -> tuple[Extremes, Array]:
    is_cycle, z = search.kind == Kind.CYCLE, search.latest.z
    constants = cycle_constants(method, community, search, jnp.where(is_cycle, search.recurrence.amplitude, 1))
    duration = jnp.where(is_cycle, _PERIODS * search.recurrence.period, _SHARE_OF_SEARCH * search.elapsed)
    # The integrals are not needed, but a run that carries them has the curve of each step.
    stepper = method.stepper(constants, integral_sizes=duration * search.scales.typical)
    until = search.latest.t + duration

    def step(old: _PeakCount, on: Array) -> _PeakCount:
        state, trial, taken = stepper.advance(old.state, on, until)
        if trial.curve is None:  # a map shows every value that it takes
            lowest, highest, is_peak = stepper.flat(state.z), stepper.flat(state.z), taken
        else:
            lowest, highest = (
                -polynomial.highest(-trial.curve[:, : z.size]),
                polynomial.highest(trial.curve[:, : z.size]),
            )
            is_peak = taken & (stepper.flat(old.state.dz) > 0) & (stepper.flat(trial.dz) <= 0)
        peaks = jnp.where(is_peak & (jnp.arange(PEAKS)[:, None] == old.found % PEAKS), highest, old.seen.peaks)
        seen = Extremes(jnp.minimum(old.seen.low, lowest), jnp.maximum(old.seen.high, highest), peaks)
        return _PeakCount(state, select(taken, seen, old.seen), old.found + is_peak)

    nothing = Extremes(z, z, jnp.full((PEAKS, z.size), jnp.nan))
    going = lambda last: active & running(last.state, MOST_STEPS) & (last.state.t < until)
    start = _PeakCount(stepper.start(search.latest), nothing, jnp.zeros(z.size, int))
    end = as_stepping_loop(lambda: while_any(going, step, start))
    low, high, peaks = (method.equations.decode(values, constants.sign) for values in end.seen)
    extremes = Extremes(jnp.minimum(low, high), jnp.maximum(low, high), peaks)
    return extremes, failure(stepper, end.state, end.state.t >= until)
