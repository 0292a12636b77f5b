"""One member's terms, from passes along the residents' orbit with the invader rare.

On a cycle a pass is a lap. The first laps scout where the steps are short, and let a structured invader's
composition settle. Two more take samples at Gauss nodes, in panels that hold equally many steps; the second
has half the panels, and shows the error. On an aperiodic orbit each pass is a block with a smooth window,
and the scatter of the blocks shows the error.
"""

from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.coexistence.invasion import STEPS_BETWEEN_RESCALING, orbit_stepper
from jaxeco.dynamics.attractors import shooting
from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.attractors.summaries import MOST_STEPS, failure
from jaxeco.dynamics.community import Community
from jaxeco.integrate.invaders import with_trace
from jaxeco.integrate.loops import running
from jaxeco.integrate.records import InitialCondition, SolverState
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.mechanisms import terms
from jaxeco.mechanisms.factors import Plan
from jaxeco.mechanisms.inputs import inputs_of
from jaxeco.numerics import precision
from jaxeco.numerics.batched import int32, select, while_any
from jaxeco.numerics.nan_safe import without_derivative
from jaxeco.status import Kind, Status
from jaxeco.symbolic.layout import Leaves

# A covariance costs the square of the samples. These give each step of a usual lap a panel of its own.
_PANELS, _NODES = 128, 8
_SAMPLES = _PANELS * _NODES
_BLOCKS = 64
# Of a search's length: about twice that in all, and no simple fraction, so that samples meet every season.
_BLOCK_SHARE = 0.618034 / 20
_MOST_SCOUTS = 256


class Parts(NamedTuple):
    invader: Float[Array, " terms"]
    residents: Float[Array, " terms"]
    error: Float[Array, " terms"]  # of their difference


class _Visits(NamedTuple):
    t: Array
    steps: Array
    level: Array  # the log of a structured invader's total, as if it had never been scaled back
    sample: Leaves


class _Progress(NamedTuple):
    state: SolverState
    scouted: Array
    measured: Array
    steps: Array  # of the last scouting lap
    edges: Float[Array, " panels+1"]  # as fractions of a lap
    gains: Float[Array, " 3"]  # in level, over the last three scouting laps
    terms: Float[Array, "blocks terms species"]
    arrived: Array


def _sample(stepper: Stepper, plan: Plan, state: SolverState, t: Array) -> Leaves:
    z, p = stepper.layout.split(stepper.z_at(state, t)), stepper.constants.params
    past = stepper.past_at(state, z)
    x = stepper.densities(z)
    # A density is lifted off zero for the sake of its per-capita rate, unless that rate reads its past too.
    lifted = zip(stepper.equations.lifted(x), x, stepper.layout.split(_staged(stepper)), strict=True)
    x = tuple(jnp.where(staged, own, raised) for raised, own, staged in lifted)
    return plan.extend(t, inputs_of(stepper.equations).read(t, x, p, past), p)


def _staged(stepper: Stepper) -> np.ndarray:
    return np.isin(np.arange(stepper.layout.size), stepper.method.invader_stages)


def _total(stepper: Stepper, x: Leaves) -> Array:
    """Of a structured invader, relative to a trace."""
    return (
        stepper.layout.join(stepper.states_of(x))[..., np.array(stepper.method.invader_stages)].sum(axis=-1)
        / precision.trace()
    )


def _visit(
    stepper: Stepper, plan: Plan, state: SolverState, times: Array, steps: Array, on: Array
) -> tuple[SolverState, _Visits]:
    """Stop at each time or count of steps, whichever comes first. With delays, samples are interpolated."""
    first = state.steps

    def stop(carry: tuple[SolverState, Array], goal: tuple[Array, Array]) -> tuple[tuple[SolverState, Array], _Visits]:
        (state, removed), (t, most) = carry, goal
        until = times[-1] if stepper.interpolates else t
        going = lambda c: on & running(c, first + most) & (c.t < t)
        state = while_any(going, lambda c, active: stepper.advance(c, active, until)[0], state)
        sample, level = _sample(stepper, plan, state, jnp.where(state.t < t, state.t, t)), removed
        if stepper.method.invader_stages:
            level += jnp.log(_total(stepper, sample))
            excess = lax.stop_gradient(jnp.where(on, _total(stepper, stepper.densities(state.z)), 1))
            state = stepper.rescale(state, jnp.asarray(_staged(stepper)), 1 / excess)
            removed = removed + jnp.log(excess)
        return (state, removed), _Visits(state.t, state.steps - first, level, sample)

    (state, _), visits = lax.scan(stop, (state, jnp.zeros(())), (times, steps))
    return state, visits


def _quadrature(edges: Array, aperiodic: Array) -> tuple[Array, Array]:
    """Fractions of a pass at which to sample, and weights that add up to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    widths, even = jnp.diff(edges)[:, None], (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    gauss = (edges[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()
    return select(aperiodic, (even, 2 * np.sin(np.pi * even) ** 2 / _SAMPLES), gauss)


def _without_trend(stepper: Stepper, visits: _Visits, fractions: Array, aperiodic: Array) -> Leaves:
    """The samples between a pass's two ends, with a structured invader's long-run growth divided out.

    On an aperiodic orbit what is left of its total would wander without bound, so only its composition stays.
    """
    samples = tuple(leaf[1:-1] for leaf in visits.sample)
    if not stepper.method.invader_stages:
        return samples
    swing = visits.level[1:-1] - fractions * (visits.level[-1] - visits.level[0])
    swing = jnp.maximum(swing - lax.stop_gradient(swing.max()), np.log(precision.trace()))
    scale = jnp.exp(jnp.where(aperiodic, 0, swing)) / _total(stepper, samples)
    owners = inputs_of(stepper.equations).owners
    scaled = (
        leaf * jnp.where(np.isin(owner, stepper.method.invader_stages), scale.reshape(-1, *(1,) * owner.ndim), 1)
        for leaf, owner in zip(samples, owners, strict=False)
    )
    return (*scaled, *samples[len(owners) :])


def _passes(
    stepper: Stepper, plan: Plan, initial: InitialCondition, duration: Array, aperiodic: Array, active: Array
) -> _Progress:
    def scouting(progress: _Progress) -> Array:
        drift = jnp.abs(jnp.diff(progress.gains)).sum()
        settled = aperiodic | (drift <= 10 * stepper.constants.rtol * (1 + jnp.abs(progress.gains[-1])))
        return (progress.scouted < 2) | (~settled & (progress.scouted < _MOST_SCOUTS))

    def one_pass(old: _Progress, on: Array) -> _Progress:
        scouts, start = scouting(old), initial.t + (old.scouted + old.measured) * duration
        edges = jnp.where(old.measured == 0, old.edges, old.edges[np.arange(_PANELS + 1) // 2 * 2])
        fractions, weights = _quadrature(edges, aperiodic)
        stops = jnp.concatenate([jnp.zeros(1), jnp.where(scouts, 1, fractions), jnp.ones(1)])
        limits = jnp.where(scouts, int32(np.arange(_SAMPLES + 2) / _SAMPLES * old.steps), MOST_STEPS)
        # The first stop is where the run stands, which rounding might put short of `start`.
        limits = limits.at[0].set(0).at[-1].set(MOST_STEPS)
        state, visits = _visit(stepper, plan, old.state, start + stops * duration, limits, on)

        samples = _without_trend(stepper, visits, fractions, aperiodic)
        measure = lambda: old.terms.at[old.measured].set(terms.split(plan, samples, weights, stepper.constants.params))
        found = lax.cond(scouts, lambda: old.terms, measure)
        edges = jnp.interp(
            np.linspace(0, 1, _PANELS + 1) * visits.steps[-1], visits.steps, (visits.t - start) / duration
        )
        gains = jnp.append(old.gains[1:], visits.level[-1] - visits.level[0])
        scouted = lax.stop_gradient((visits.steps[-1], edges.at[0].set(0).at[-1].set(1), gains))
        counts = old.scouted + scouts, old.measured + ~scouts
        new = (*counts, *select(scouts, scouted, old[3:6]), found, state.t >= start + duration)
        return _Progress(state, *select(on, new, old[1:]))

    initial = initial._replace(rows=with_trace(stepper.method, initial.rows))
    nothing = jnp.zeros((_BLOCKS, len(terms.term_names(plan)), len(plan.species)))
    steps, edges = int32(STEPS_BETWEEN_RESCALING * _SAMPLES), jnp.zeros(_PANELS + 1)
    start = _Progress(
        stepper.start(initial), int32(0), int32(0), steps, edges, jnp.zeros(3), nothing, jnp.asarray(True)
    )
    going = lambda progress: active & progress.arrived & (progress.measured < jnp.where(aperiodic, _BLOCKS, 2))
    return while_any(going, one_pass, start)


@dataclass(frozen=True)
class OnOrbit:
    """A kernel. `shares` weighs the residents; with `follow`, it gives a cycle's parts with their derivatives."""

    plan: Plan
    follow: bool = False

    def __call__(
        self, method: Method, active: Array, community: Community, search: Search, shares: Array
    ) -> Parts | tuple[Parts, Array]:
        aperiodic = search.kind == Kind.APERIODIC
        initial, duration = search.latest, jnp.where(aperiodic, _BLOCK_SHARE * search.elapsed, search.recurrence.period)
        if self.follow:
            initial, duration = shooting.cycle_with_derivatives(method, community, search, active)
        stepper = orbit_stepper(method, community, search, jnp.asarray(self.plan.species[0]))
        end = _passes(stepper, self.plan, initial, duration, aperiodic, active)

        invader, residents = end.terms[..., 0], jnp.where(shares == 0, 0, shares * end.terms[..., 1:]).sum(axis=-1)
        difference = lax.stop_gradient(invader - residents)
        on_cycle = Parts(invader[0], residents[0], jnp.abs(difference[0] - difference[1]))
        # Four standard errors, as for an invasion rate.
        in_blocks = Parts(invader.mean(0), residents.mean(0), 4 * difference.std(0, ddof=1) / np.sqrt(_BLOCKS))
        parts, status = select(aperiodic, in_blocks, on_cycle), failure(stepper, end.state, end.arrived)
        status = int32(jnp.where((status == Status.OK) & ~jnp.isfinite(parts.error).all(), Status.NOT_FINITE, status))
        parts = jax.tree.map(lambda value: value * jnp.where(status == Status.OK, 1, jnp.nan), parts)
        if not self.follow:
            return parts, status
        for values in compress(community.member.params, method.equations.switches.moved_by):
            # The samples stay where they are, and would miss a jump that moves between them.
            parts = jax.tree.map(partial(without_derivative, inputs=values), parts)
        return parts
