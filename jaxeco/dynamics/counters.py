"""States that only keep count, such as cumulative cases: which of them grow for ever on an attractor."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.attractors.summaries import MOST_STEPS
from jaxeco.dynamics.community import Community, frame_of
from jaxeco.dynamics.equilibria.finding import Found
from jaxeco.integrate.loops import survey_until
from jaxeco.integrate.stepper import Flow, Method
from jaxeco.kinds.delay.stepper import flow_of
from jaxeco.numerics import precision

# On a cycle, a net gain below this share of a counter's range is the error of the steps.
_BALANCED = 1e-5
# Over a stretch of aperiodic motion, a counter that drifts ends near one of its extremes.
_DRIFTING = 0.9

Counters = Bool[Array, " n"]


def _counting(method: Method, community: Community, search: Search | Found, counters: Counters) -> Flow:
    frame = frame_of(method, community, search.presence)
    return flow_of(method, frame._replace(live=frame.live | counters))


def _trend_at_rest(flow: Flow, z: Array, counters: Counters) -> Float[Array, " n"]:
    """1 for a counter that rises at the point `z`, -1 for one that falls, and 0 for all else."""
    rates, gross = flow.steady(z)
    return jnp.where(counters & (jnp.abs(rates) > precision.eps() ** 0.6 * gross), jnp.sign(rates), 0)


def on_equilibrium(method: Method, active: Array, community: Community, found: Found, counters: Counters) -> Array:
    return _trend_at_rest(_counting(method, community, found, counters), found.z, counters)


def on_point(method: Method, active: Array, community: Community, search: Search, counters: Counters) -> Array:
    return _trend_at_rest(_counting(method, community, search, counters), search.place.x[-1], counters)


def on_cycle(method: Method, active: Array, community: Community, search: Search, counters: Counters) -> Array:
    flow = _counting(method, community, search, counters)
    return _trend_over(flow, search, search.loop.period, _BALANCED, counters, active)


def on_aperiodic(method: Method, active: Array, community: Community, search: Search, counters: Counters) -> Array:
    flow = _counting(method, community, search, counters)
    return _trend_over(flow, search, search.epoch.duration, _DRIFTING, counters, active)


def _trend_over(flow: Flow, search: Search, duration: Array, share: float, counters: Counters, active: Array) -> Array:
    passage = survey_until(flow, flow.launch(search.place), search.place.t + duration, MOST_STEPS, active)
    gain = flow.flat(passage.cursor.z) - search.place.x[-1]
    return jnp.where(counters & (jnp.abs(gain) > share * (passage.high - passage.low)), jnp.sign(gain), 0)
