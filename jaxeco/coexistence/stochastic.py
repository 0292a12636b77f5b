"""The long-run growth rate of a rare species under noise: its mean over the residents' stationary law.

Its own white noise adds nothing in the long run, and nor does the part of its growth that is linear in an environment
of known mean. Both are left out, unless the residents' response cancels them, as it can where the noise is shared.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeco.coexistence import invasion
from jaxeco.coexistence.invasion import Invader, RareGrowth
from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.attractors.summaries import failure
from jaxeco.dynamics.community import Community
from jaxeco.dynamics.scales import log_size
from jaxeco.dynamics.stochastic import averaging
from jaxeco.dynamics.stochastic.averaging import Batching, Observation
from jaxeco.dynamics.stochastic.runs import Purpose, constants_for
from jaxeco.dynamics.stochastic.summaries import lacking_derivatives
from jaxeco.integrate.invaders import with_trace
from jaxeco.integrate.records import SolverState
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.numerics.batched import in_lanes, nan_unless
from jaxeco.numerics.nan_safe import without_derivative
from jaxeco.status import Status

_FEWEST_STEPS, _FEWEST_COSTLY_STEPS = 1 << 18, 1 << 15  # unless only the sign is wanted
_CLEAR = 1.25  # errors: a rate this large has a sign, with room for the bias of the grid
# On the error with all noise in, without the invader's own, and without the environment's too. These factors keep the
# choice among them from changing by chance from one member to the next.
_PREFERENCE = (1.3, 1.15, 1.0)


def rare_stepper(
    method: Method, community: Community, search: Search, invader: Invader, purpose: Purpose, finer: int = 0
) -> tuple[Stepper, SolverState]:
    """With the start of a run on the residents' stationary law."""
    stepper = invasion.with_invader(method, constants_for(method, community, search.presence, purpose), invader)
    stepper = stepper.with_fixed_grid(with_trace(method, search.candidate.z), finer)
    return stepper, stepper.start(search.latest._replace(rows=with_trace(method, search.latest.rows)))


def _observe(
    stepper: Stepper, invader: Invader, effects: Array, old: SolverState, start: Array, end: Array, on: Array
) -> Observation:
    old = old._replace(steps=jnp.where(on, 1, old.steps))
    state, gains = invasion.run_piece(stepper, old, end, invader, on)
    gain = invasion.gain_of_total(stepper, old, gains, invader)
    known = stepper.known_noise(state) - stepper.known_noise(old)
    rates = jnp.stack([gain, gain - known[0], gain - known[0] - effects @ known[1:]]) / (end - start)
    return Observation(state, rates, stepper.switching_score(state), failure(stepper, state, state.t >= end))


def _direct_effects(stepper: Stepper, search: Search, invader: Invader) -> Float[Array, " variables"]:
    """Of the environment on the invader's growth, at the residents' mean. Other values would give the same rate."""
    plain, z = stepper.without_derivatives(), with_trace(stepper.method, search.candidate.z)
    amounts = (
        jnp.where(invader, jnp.exp(log_size(plain.equations, z)), 0) if plain.method.invader_stages else 1.0 * invader
    )
    return plain.effects_of_environment(z, jnp.where(plain.equations.is_log, amounts, invader) / amounts.sum())


def _best(errors: Float[Array, " 3"]) -> Array:
    return jnp.argmin(errors * jnp.asarray(_PREFERENCE))


def _growth(
    method: Method, active: Array, community: Community, search: Search, invader: Invader, *, with_bias: bool
) -> RareGrowth:
    (stepper, start), sampling = (
        rare_stepper(method, community, search, invader, Purpose.AVERAGE),
        community.member.sampling,
    )
    status, limit, turnover = lax.stop_gradient(invasion.examined(stepper.without_derivatives(), search, invader))
    measurable, effects = (status == Status.OK) & (limit.infinite == 0), _direct_effects(stepper, search, invader)

    def is_enough(batches: Array, plan: Batching) -> Array:
        errors = averaging.error_of(batches, plan)
        rate, error = batches.mean(axis=0)[_best(errors)], errors[_best(errors)]
        has_sign = sampling.sign_suffices | invasion.is_wiped_out(rate)
        return ~(error > averaging.wanted_error(turnover)) | (has_sign & (jnp.abs(rate) > _CLEAR * error))

    fewest_steps = _FEWEST_COSTLY_STEPS if stepper.is_costly else _FEWEST_STEPS
    plan = averaging.plan_for(stepper, search, sampling, jnp.where(sampling.sign_suffices, 1, fewest_steps))
    found = averaging.average(
        partial(_observe, stepper, invader, effects), start, 3, plan, active & measurable, is_enough
    )
    errors, best = found.error + stepper.constants.rtol * turnover, _best(found.error)
    if with_bias and method.kind.has_grid(method.equations):
        finer, again = rare_stepper(method, community, search, invader, Purpose.AVERAGE, finer=1)
        errors += averaging.bias_of_grid(
            found, plan, partial(_observe, finer, invader, effects), again, active & measurable
        )
    growth = RareGrowth(found.mean[best], errors[best], jnp.where(measurable, found.status, status))
    return invasion.checked(growth, limit)


@in_lanes
def under_noise(method: Method, active: Array, community: Community, search: Search, invader: Invader) -> RareGrowth:
    return _growth(method, active, community, search, invader, with_bias=True)


def under_noise_with_derivatives(
    method: Method, active: Array, community: Community, search: Search, invader: Invader
) -> Array:
    """Along the same run, with the same random numbers."""
    growth = _growth(method, active, community, search, invader, with_bias=False)
    rate = without_derivative(growth.rate, lacking_derivatives(method, active, community, search))
    return rate * nan_unless(growth.status == Status.OK)
