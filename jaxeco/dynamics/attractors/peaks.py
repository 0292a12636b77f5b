"""The successive maxima of each state on a cycle or an aperiodic orbit, which an orbit diagram shows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.dynamics.attractors.records import Search, loop_frame
from jaxeco.dynamics.attractors.summaries import MOST_STEPS, failure
from jaxeco.dynamics.community import Community
from jaxeco.integrate.loops import running
from jaxeco.integrate.step_control import while_any
from jaxeco.integrate.stepper import Cursor, Method, select
from jaxeco.kinds.delay.stepper import flow_of
from jaxeco.numerics import polynomial
from jaxeco.status import Kind

PEAKS = 64


class Extremes(NamedTuple):
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    peaks: Float[Array, "peaks n"]  # the last ones, and NaN where there were fewer


def of_orbit(method: Method, active: Array, community: Community, search: Search) -> tuple[Extremes, Array]:
    """A cycle is followed for more than its period, since it starts on or near a peak."""
    cycle, z = search.kind == Kind.CYCLE, search.place.x[-1]
    frame = loop_frame(method, community, search, jnp.where(cycle, search.loop.amplitude, 1))
    duration = jnp.where(cycle, 1.5 * search.loop.period, search.elapsed / 4)
    flow, until = flow_of(method, frame, tally=duration * search.chart.typical), search.place.t + duration

    def body(carry: tuple[Cursor, Extremes, Array], on: Array) -> tuple[Cursor, Extremes, Array]:
        before, seen, count = carry
        cursor, trial, taken = flow.advance(before, on, until)
        assert trial.curve is not None
        lowest, highest = -polynomial.highest(-trial.curve[:, : z.size]), polynomial.highest(trial.curve[:, : z.size])
        peak = taken & (flow.flat(before.dz) > 0) & (flow.flat(trial.dz) <= 0)
        peaks = jnp.where(peak & (jnp.arange(PEAKS)[:, None] == count % PEAKS), highest, seen.peaks)
        more = Extremes(jnp.minimum(seen.low, lowest), jnp.maximum(seen.high, highest), peaks)
        return cursor, select(taken, more, seen), count + peak

    start = flow.launch(search.place), Extremes(z, z, jnp.full((PEAKS, z.size), jnp.nan)), jnp.zeros(z.size, int)
    cursor, seen, _ = while_any(lambda c: active & running(c[0], MOST_STEPS) & (c[0].t < until), body, start)
    low, high, peaks = (method.equations.decode(values, frame.sign) for values in seen)
    return Extremes(jnp.minimum(low, high), jnp.maximum(low, high), peaks), failure(flow, cursor, cursor.t >= until)
