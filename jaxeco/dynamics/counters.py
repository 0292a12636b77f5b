"""States that only keep count, such as cumulative cases: which of them grow for ever on an attractor."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.attractors.summaries import MOST_STEPS
from jaxeco.dynamics.community import Community, stepper_of
from jaxeco.dynamics.equilibria.finding import SteadyState
from jaxeco.integrate.loops import passage_until
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.numerics import precision

# On a cycle, a net gain below this share of a counter's range is the error of the steps.
_BALANCED = 1e-5
# Over a stretch of aperiodic motion, a counter that drifts ends near one of its extremes.
_DRIFTING = 0.9

Counters = Bool[Array, " n"]


def _counting(method: Method, community: Community, search: Search | SteadyState, counters: Counters) -> Stepper:
    return stepper_of(method, community, search.presence._replace(live=search.presence.live | counters))


def _trend_at_rest(stepper: Stepper, z: Array, counters: Counters) -> Float[Array, " n"]:
    """1 for a counter that rises at the point `z`, -1 for one that falls, and 0 for all else."""
    rates, turnover = stepper.steady_rates(z)
    return jnp.where(counters & (jnp.abs(rates) > precision.eps() ** 0.6 * turnover), jnp.sign(rates), 0)


def on_equilibrium(
    method: Method, active: Array, community: Community, found: SteadyState, counters: Counters
) -> Array:
    return _trend_at_rest(_counting(method, community, found, counters), found.z, counters)


def on_point(method: Method, active: Array, community: Community, search: Search, counters: Counters) -> Array:
    return _trend_at_rest(_counting(method, community, search, counters), search.latest.z, counters)


def on_cycle(method: Method, active: Array, community: Community, search: Search, counters: Counters) -> Array:
    stepper = _counting(method, community, search, counters)
    return _trend_over(stepper, search, search.recurrence.period, _BALANCED, counters, active)


def on_aperiodic(method: Method, active: Array, community: Community, search: Search, counters: Counters) -> Array:
    stepper = _counting(method, community, search, counters)
    return _trend_over(stepper, search, search.epoch.duration, _DRIFTING, counters, active)


def _trend_over(
    stepper: Stepper, search: Search, duration: Array, share: float, counters: Counters, active: Array
) -> Array:
    passage = passage_until(stepper, stepper.start(search.latest), search.latest.t + duration, MOST_STEPS, active)
    gain = stepper.flat(passage.state.z) - search.latest.z
    return jnp.where(counters & (jnp.abs(gain) > share * (passage.high - passage.low)), jnp.sign(gain), 0)
