"""One member's terms under noise, from two passes along one long run.

The first finds each factor's mean. In the second, an independent run beside it supplies the values that a factor would
have if it varied by itself.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxeco.coexistence import invasion
from jaxeco.coexistence.stochastic import rare_stepper
from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.attractors.summaries import failure
from jaxeco.dynamics.community import Community
from jaxeco.dynamics.stochastic import averaging
from jaxeco.dynamics.stochastic.averaging import Batching, Observation
from jaxeco.dynamics.stochastic.runs import Purpose
from jaxeco.dynamics.stochastic.summaries import lacking_derivatives
from jaxeco.integrate.records import SolverState
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.mechanisms import terms
from jaxeco.mechanisms.factors import Partition
from jaxeco.mechanisms.sampling import Contributions, invader_total, sample_at
from jaxeco.numerics.batched import int32, nan_unless
from jaxeco.numerics.nan_safe import without_derivative
from jaxeco.status import Status
from jaxeco.symbolic.layout import Leaves

_FEWEST_STEPS, _FEWEST_COSTLY_STEPS = 1 << 19, 1 << 16
_SAMPLES_OF_MAP, _SAMPLES_OF_FLOW = 64, 32  # in a piece
_GOLDEN = 0.6180339887  # whose multiples place the samples, so that they meet every season
_PARTNERS_PACE = 1 + _GOLDEN / 10  # so that its season has nothing to do with that of the first run


def _sampled(
    stepper: Stepper, partition: Partition, state: SolverState, start: Array, end: Array, on: Array
) -> tuple[SolverState, Leaves, Array, Array]:
    """The state at the last sample of a piece, the samples, the invader's gain since the last piece, and a status."""
    is_map, invader = stepper.equations.is_discrete, jnp.asarray(partition.species[0])
    count = _SAMPLES_OF_MAP if is_map else _SAMPLES_OF_FLOW
    numbers = np.arange(count) + count * jnp.round(lax.stop_gradient(start / (end - start)))
    times = start + (end - start) * (np.arange(count) + numbers * _GOLDEN % 1) / count
    times = jnp.floor(times) if is_map else times

    def to_next(old: SolverState, t: Array) -> tuple[SolverState, tuple[Leaves, Array]]:
        state, gains = invasion.run_piece(stepper, old, t, invader, on)
        if stepper.method.invader_stages:
            total = lax.stop_gradient(jnp.where(on, invader_total(stepper, stepper.densities(state.z)), 1))
            state = stepper.rescale(state, invader, 1 / total)
        sample = sample_at(stepper, partition, state, state.t, stepper.states_of(state.z))
        return state, (sample, invasion.gain_of_total(stepper, old, gains, invader))

    state, found = lax.scan(to_next, state._replace(steps=jnp.where(on, 1, state.steps)), times)
    samples, gains = found
    if stepper.method.invader_stages:
        samples = terms.with_invader_scaled(partition, samples, 1 / invader_total(stepper, samples))
    return state, samples, gains.sum(), failure(stepper, state, state.t >= times[-1])


def _observe_factors(
    stepper: Stepper, partition: Partition, state: SolverState, start: Array, end: Array, on: Array
) -> Observation:
    state, samples, _, status = _sampled(stepper, partition, state, start, end, on)
    means = ravel_pytree(tuple(leaf.mean(axis=0) for leaf in samples))[0]
    return Observation(state, means, stepper.switching_score(state), status)


def _compared(by_species: Array, weights: Array) -> Array:
    """The invader's terms, the residents' weighted sum, and their difference."""
    invader, residents = by_species[..., 0], jnp.where(weights == 0, 0, weights * by_species[..., 1:]).sum(axis=-1)
    return jnp.stack([invader, residents, invader - residents])


def _contributions(
    partition: Partition, method: Method, active: Array, community: Community, search: Search, weights: Array
) -> tuple[Contributions, Array]:
    invader, params, names = jnp.asarray(partition.species[0]), community.member.params, terms.term_names(partition)
    stepper, first = rare_stepper(method, community, search, invader, Purpose.AVERAGE)
    partner, second = rare_stepper(method, community, search, invader, Purpose.PARTNER)
    steps = _FEWEST_COSTLY_STEPS if stepper.is_costly else _FEWEST_STEPS
    plan = averaging.plan_for(stepper, search, community.member.sampling, steps)
    like, unflatten = ravel_pytree(sample_at(stepper, partition, first, first.t, stepper.states_of(first.z)))
    factors = averaging.average(partial(_observe_factors, stepper, partition), first, like.size, plan, active)
    means = unflatten(factors.mean)

    def observe(runs: tuple[SolverState, SolverState], start: Array, end: Array, on: Array) -> Observation:
        one, samples, gain, status = _sampled(stepper, partition, runs[0], start, end, on)
        other, apart, _, others = _sampled(
            partner, partition, runs[1], _PARTNERS_PACE * start, _PARTNERS_PACE * end, on
        )
        found = terms.mean_growth_by_term(
            partition, samples, jnp.full(len(samples[0]), 1 / len(samples[0])), params, means, apart
        )
        if method.equations.pulsed:  # what the rates leave of each species' growth, which for a resident is zero
            whole = jnp.zeros(found.shape[1]).at[0].set(gain / (end - start))
            found = jnp.concatenate([found, (whole - found.sum(axis=0))[None]])
        score = stepper.switching_score(one) + partner.switching_score(other)
        return Observation(
            (one, other), _compared(found, weights).ravel(), score, jnp.where(status == Status.OK, others, status)
        )

    wanted = averaging.wanted_error(invasion.examined(stepper.without_derivatives(), search, invader)[2])

    def is_enough(batches: Array, plan: Batching) -> Array:
        return ~jnp.any(averaging.error_of(batches[:, -len(names) :], plan) > wanted)

    is_going = active & (factors.status == Status.OK)
    found = averaging.average(observe, (first, second), 3 * len(names), plan, is_going, is_enough)
    # The error of the means moves growth between the first term and the nonlinearities.
    at_means = jax.vmap(lambda flat: _compared(partition.growth(unflatten(flat), params), weights)[2:])(factors.batches)
    is_moved = np.array([i == 0 or name.startswith(terms.NONLINEARITY) for i, name in enumerate(names)])
    error = jnp.hypot(found.error[-len(names) :], is_moved * averaging.error_of(at_means, factors.plan))
    status = jnp.where(factors.status == Status.OK, found.status, factors.status)
    status = int32(jnp.where((status == Status.OK) & ~jnp.isfinite(error).all(), Status.NOT_FINITE, status))
    own, residents, _ = found.mean.reshape(3, -1) * nan_unless(status == Status.OK)
    return Contributions(own, residents, lax.stop_gradient(error)), status


@dataclass(frozen=True)
class TermsUnderNoise:
    """A kernel for the contributions and their status."""

    partition: Partition

    def __call__(
        self, method: Method, active: Array, community: Community, search: Search, resident_weights: Array
    ) -> tuple[Contributions, Array]:
        return _contributions(self.partition, method, active, community, search, resident_weights)


@dataclass(frozen=True)
class TermsUnderNoiseWithDerivatives:
    """A kernel for the same contributions, along the same runs."""

    partition: Partition

    def __call__(
        self, method: Method, active: Array, community: Community, search: Search, resident_weights: Array
    ) -> Contributions:
        found, _ = _contributions(self.partition, method, active, community, search, resident_weights)
        lacking = lacking_derivatives(method, active, community, search)
        return jax.tree.map(partial(without_derivative, inputs=lacking), found)
