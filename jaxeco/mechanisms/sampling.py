"""One member's terms, from passes along the residents' orbit with the invader rare.

On a cycle a pass is a lap. The first laps are a burn-in: they find where the steps are short, and let a structured
invader's composition settle. Two more take samples at Gauss nodes, in panels that hold equally many steps; the second
has half the panels, and shows the error. Panels also end on
every jump in the state or its rates. On an aperiodic orbit each pass is a block with a smooth window, and the
scatter of the blocks shows the error.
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

from jaxeco.coexistence.invasion import orbit_stepper
from jaxeco.dynamics.attractors import shooting
from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.attractors.summaries import MOST_STEPS, failure
from jaxeco.dynamics.community import Community
from jaxeco.dynamics.scales import log_total
from jaxeco.integrate.invaders import with_trace
from jaxeco.integrate.loops import running
from jaxeco.integrate.records import InitialCondition, SolverState
from jaxeco.integrate.saltation import rate_jumps
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.mechanisms import terms
from jaxeco.mechanisms.factors import Partition
from jaxeco.numerics import precision
from jaxeco.numerics.batched import int32, nan_unless, select, while_any
from jaxeco.numerics.nan_safe import without_derivative
from jaxeco.status import Kind, Status
from jaxeco.symbolic.layout import Leaves
from jaxeco.system.equations import Equations

# A covariance costs the square of the samples. These give each step of a usual lap a panel of its own.
_PANELS, _NODES = 128, 8
_SAMPLES = _PANELS * _NODES
_SAMPLED_LAPS = 2
_MOST_JUMPS = 32  # in a lap, that get an edge of a panel. Any more show in the error, and leave no derivatives
_BLOCKS = 64
# Of a search's length: about twice that in all, and no simple fraction, so that samples meet every season.
_BLOCK_SHARE = 0.618034 / 20
_STANDARD_ERRORS = 4  # as for an invasion rate

# The first pass of the burn-in counts the steps, and the second shares them out among the panels.
_FEWEST_BURN_IN_PASSES, _MOST_BURN_IN_PASSES = 2, 256
_SETTLED = 10  # tolerances, within which an invader's growth must repeat from lap to lap


class Contributions(NamedTuple):
    """To each term of a decomposition."""

    invader: Float[Array, " terms"]
    residents: Float[Array, " terms"]
    error: Float[Array, " terms"]  # of their difference


class _Stops(NamedTuple):
    """What was seen at the start of a pass, at each time of sampling, and at the end."""

    t: Array
    steps: Array  # since the start
    log_total: Array  # of a structured invader, as if it had never been scaled back
    sample: Leaves


class _Jumps(NamedTuple):
    """In the state or its rates, since the start of a pass."""

    made: Array
    times: Float[Array, " jumps"]
    log_gains: Float[Array, " species"]  # by pulses; on an aperiodic orbit, weighted by the block's window


class _BetweenStops(NamedTuple):
    state: SolverState
    jumps: _Jumps
    log_scaled_back: Array  # by how much a structured invader has been, since the start of the pass


class _BurnIn(NamedTuple):
    """What the latest pass of the burn-in has shown."""

    steps: Array
    edges: Float[Array, " edges"]  # as fractions of a pass
    jumps: Float[Array, " jumps"]  # likewise, and with their derivatives
    log_growth: Float[Array, " 3"]  # of a structured invader, in each of the last three passes


class _Tally(NamedTuple):
    burn_in_passes: Array
    sampled_passes: Array
    burn_in: _BurnIn
    terms: Float[Array, "blocks terms species"]  # by sampled pass
    arrived: Array  # at the end of the latest pass


class _Passes(NamedTuple):
    state: SolverState
    tally: _Tally


def _invader_stages(stepper: Stepper) -> np.ndarray:
    """A mask of the entries of a structured invader."""
    return np.isin(np.arange(stepper.layout.size), stepper.method.invader_stages)


def invader_total(stepper: Stepper, x: Leaves) -> Array:
    """Of a structured invader, relative to a trace."""
    stages = stepper.layout.join(stepper.states_of(x))[..., np.array(stepper.method.invader_stages)]
    return stages.sum(axis=-1) / precision.trace()


def sample_at(stepper: Stepper, partition: Partition, state: SolverState, t: Array, z: Leaves) -> Leaves:
    p, past = stepper.params_at(state), stepper.past_at(state, z)
    x = stepper.densities(z)
    # A density is lifted off zero for the sake of its per-capita rate, unless that rate reads its past too.
    x = tuple(map(jnp.where, stepper.layout.split(_invader_stages(stepper)), x, stepper.equations.lifted(x)))
    return partition.sample_from(t, partition.inputs.read(t, x, p, past), p)


def _jump_slots(equations: Equations) -> int:
    return _MOST_JUMPS * bool(equations.pulsed or equations.surfaces.nodes or not equations.timetable.is_empty)


def _step(
    stepper: Stepper, partition: Partition, old: _BetweenStops, on: Array, until: Array, weight: Array
) -> _BetweenStops:
    """One step, with a note of any jump at its end. The `weight` is that of a pulse."""
    (state, trial, taken), (count, times, log_gains) = stepper.advance(old.state, on, until), old.jumps
    if not times.size:
        return old._replace(state=state)
    before, after = stepper.flat(trial.z), stepper.flat(state.z)
    is_pulsed = taken & jnp.any(before != after) & stepper.equations.pulsed
    has_jumped = is_pulsed | (taken & rate_jumps(stepper.flat(trial.dz), stepper.flat(state.dz)).any())
    has_jumped |= stepper.breakpoints_passed(state) != stepper.breakpoints_passed(old.state)
    log_totals = lambda z: log_total(stepper.equations, z, np.array(partition.species))
    log_gains += jnp.where(is_pulsed, weight * (log_totals(after) - log_totals(before)), 0)
    times = jnp.where(has_jumped & (np.arange(len(times)) == count), state.t, times)
    return old._replace(state=state, jumps=_Jumps(count + has_jumped, times, log_gains))


def _run_with_stops(
    stepper: Stepper,
    partition: Partition,
    state: SolverState,
    times: Array,
    step_limits: Array,
    aperiodic: Array,
    active: Array,
) -> tuple[_BetweenStops, _Stops]:
    """Stop at each time or count of steps, whichever comes first. A kind that interpolates steps past the time."""
    steps_at_start = state.steps

    def to_next_stop(before: _BetweenStops, goal: tuple[Array, Array]) -> tuple[_BetweenStops, _Stops]:
        t, step_limit = goal
        until = times[-1] if stepper.interpolates and not stepper.equations.pulsed else t
        weight = jnp.where(aperiodic, 2 * jnp.sin(np.pi * (t - times[0]) / (times[-1] - times[0])) ** 2, 1)
        going = lambda last: active & running(last.state, steps_at_start + step_limit) & (last.state.t < t)
        state, jumps, _ = while_any(going, lambda old, on: _step(stepper, partition, old, on, until, weight), before)
        seen = jnp.where(state.t < t, state.t, t)
        # The growth of a map in its next step is that after any pulse.
        z = (
            stepper.states_of(state.z)
            if stepper.equations.is_discrete
            else stepper.layout.split(stepper.z_at(state, seen))
        )
        sample = sample_at(stepper, partition, state, seen, z)
        log_size = log_scaled_back = before.log_scaled_back
        if stepper.method.invader_stages:
            log_size += jnp.log(invader_total(stepper, sample))
            excess = lax.stop_gradient(jnp.where(active, invader_total(stepper, stepper.densities(state.z)), 1))
            state = stepper.rescale(state, jnp.asarray(_invader_stages(stepper)), 1 / excess)
            log_scaled_back += jnp.log(excess)
        return _BetweenStops(state, jumps, log_scaled_back), _Stops(
            state.t, state.steps - steps_at_start, log_size, sample
        )

    none = _Jumps(int32(0), jnp.full(_jump_slots(stepper.equations), times[0]), jnp.zeros(len(partition.species)))
    return lax.scan(to_next_stop, _BetweenStops(state, none, jnp.zeros(())), (times, step_limits))


def _quadrature(edges: Array, aperiodic: Array) -> tuple[Array, Array]:
    """Fractions of a pass at which to sample, and weights that add up to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    widths = jnp.diff(edges)[:, None]
    gauss = (edges[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()
    even = (np.arange(gauss[0].size) + 0.5) / gauss[0].size
    hann_window = even, 2 * np.sin(np.pi * even) ** 2 / even.size
    return select(aperiodic, hann_window, gauss)


def _every_step(duration: Array, aperiodic: Array) -> tuple[Array, Array]:
    """The same for a map, of which a pass has no more steps than there are samples."""
    steps = np.arange(_SAMPLES)
    window = jnp.where(aperiodic, 2 * np.sin(np.pi * (steps + 0.5) / _SAMPLES) ** 2, steps < duration)
    return jnp.minimum(steps, duration - 1) / duration, window / duration * nan_unless(duration <= _SAMPLES)


def _without_trend(stepper: Stepper, partition: Partition, stops: _Stops, fractions: Array, aperiodic: Array) -> Leaves:
    """The samples between a pass's two ends, with a structured invader's long-run growth divided out.

    On an aperiodic orbit what is left of its total would drift without bound, so only its composition stays.
    """
    samples = tuple(leaf[1:-1] for leaf in stops.sample)
    if not stepper.method.invader_stages:
        return samples
    detrended = stops.log_total[1:-1] - fractions * (stops.log_total[-1] - stops.log_total[0])
    below_peak = jnp.maximum(detrended - lax.stop_gradient(detrended.max()), np.log(precision.trace()))
    scale = jnp.exp(jnp.where(aperiodic, 0, below_peak)) / invader_total(stepper, samples)
    return terms.with_invader_scaled(partition, samples, scale)


def _is_burning_in(stepper: Stepper, tally: _Tally, aperiodic: Array) -> Array:
    growth = tally.burn_in.log_growth
    repeats = jnp.abs(jnp.diff(growth)).sum() <= _SETTLED * stepper.constants.rtol * (1 + jnp.abs(growth[-1]))
    is_unsettled = ~(aperiodic | repeats) & (tally.burn_in_passes < _MOST_BURN_IN_PASSES)
    return (tally.burn_in_passes < _FEWEST_BURN_IN_PASSES) | is_unsettled


def _burn_in_after(before: _BurnIn, stops: _Stops, jumps: _Jumps, start: Array, duration: Array) -> _BurnIn:
    steps = stops.steps[-1]
    edges = jnp.interp(np.linspace(0, 1, len(before.edges)) * steps, stops.steps, (stops.t - start) / duration)
    log_growth = jnp.append(before.log_growth[1:], stops.log_total[-1] - stops.log_total[0])
    edges, log_growth = lax.stop_gradient((edges.at[0].set(0).at[-1].set(1), log_growth))
    shares = (jumps.times - start) / duration
    shares += lax.stop_gradient(jnp.clip(shares, 0, 1) - shares)
    shares = jnp.where(jumps.made > len(shares), without_derivative(shares, stops.sample[0].ravel()), shares)
    return _BurnIn(steps, edges, shares, log_growth)


def _run_passes(
    stepper: Stepper, partition: Partition, initial: InitialCondition, duration: Array, aperiodic: Array, active: Array
) -> _Passes:
    def one_pass(old: _Passes, on: Array) -> _Passes:
        tally, burn_in = old.tally, old.tally.burn_in
        is_burn_in = _is_burning_in(stepper, tally, aperiodic)
        start = initial.t + (tally.burn_in_passes + tally.sampled_passes) * duration
        every_other_edge = burn_in.edges[np.arange(len(burn_in.edges)) // 2 * 2]
        edges = jnp.where(tally.sampled_passes == 0, burn_in.edges, every_other_edge)
        edges = jnp.sort(jnp.concatenate([edges, burn_in.jumps])) if burn_in.jumps.size else edges
        is_map = stepper.equations.is_discrete
        fractions, weights = _every_step(duration, aperiodic) if is_map else _quadrature(edges, aperiodic)

        # The burn-in stops at even counts of steps, and a sampled pass at the times of its quadrature.
        times = start + jnp.concatenate([jnp.zeros(1), jnp.where(is_burn_in, 1, fractions), jnp.ones(1)]) * duration
        times = jnp.round(times) if is_map else times
        step_limits = jnp.where(is_burn_in, int32(np.arange(len(times)) / len(fractions) * burn_in.steps), MOST_STEPS)
        # The first stop is where the run stands, which rounding might put short of `start`.
        step_limits = step_limits.at[0].set(0).at[-1].set(MOST_STEPS)
        (state, jumps, _), stops = _run_with_stops(stepper, partition, old.state, times, step_limits, aperiodic, on)
        samples = _without_trend(stepper, partition, stops, fractions, aperiodic)

        def with_this_pass() -> Array:
            found = terms.mean_growth_by_term(partition, samples, weights, stepper.constants.params)
            if stepper.equations.pulsed:
                found = jnp.concatenate([found, jumps.log_gains[None] / duration])
            return tally.terms.at[tally.sampled_passes].set(found)

        new = _Tally(
            burn_in_passes=tally.burn_in_passes + is_burn_in,
            sampled_passes=tally.sampled_passes + ~is_burn_in,
            burn_in=select(is_burn_in, _burn_in_after(burn_in, stops, jumps, start, duration), burn_in),
            terms=lax.cond(is_burn_in, lambda: tally.terms, with_this_pass),
            arrived=state.t >= start + duration,
        )
        return _Passes(state, select(on, new, tally))

    def going(passes: _Passes) -> Array:
        wanted = jnp.where(aperiodic, _BLOCKS, _SAMPLED_LAPS)
        return active & passes.tally.arrived & (passes.tally.sampled_passes < wanted)

    state = stepper.start(initial._replace(rows=with_trace(stepper.method, initial.rows)))
    # Until the steps have been counted, stops come as often as a structured invader must be scaled back.
    slots = _jump_slots(stepper.equations)
    burn_in = _BurnIn(
        int32(stepper.steps_between_rescaling * _SAMPLES),
        jnp.zeros(_PANELS + 1),
        jnp.zeros(slots),
        jnp.zeros(3),
    )
    no_terms = jnp.zeros((_BLOCKS, len(terms.term_names(partition)), len(partition.species)))
    return while_any(going, one_pass, _Passes(state, _Tally(int32(0), int32(0), burn_in, no_terms, jnp.asarray(True))))


def _contributions(stepper: Stepper, end: _Passes, weights: Array, aperiodic: Array) -> tuple[Contributions, Array]:
    """With the residents summed by their `weights`, and a status."""
    invader, each_resident = end.tally.terms[..., 0], end.tally.terms[..., 1:]
    residents = jnp.where(weights == 0, 0, weights * each_resident).sum(axis=-1)
    difference = lax.stop_gradient(invader - residents)
    on_cycle = Contributions(invader[0], residents[0], jnp.abs(difference[0] - difference[1]))
    scatter = _STANDARD_ERRORS * difference.std(0, ddof=1) / np.sqrt(_BLOCKS)
    found = select(aperiodic, Contributions(invader.mean(0), residents.mean(0), scatter), on_cycle)
    status = failure(stepper, end.state, end.tally.arrived)
    status = int32(jnp.where((status == Status.OK) & ~jnp.isfinite(found.error).all(), Status.NOT_FINITE, status))
    return jax.tree.map(lambda value: value * nan_unless(status == Status.OK), found), status


@dataclass(frozen=True)
class TermsOnOrbit:
    """A kernel for the contributions on a cycle or an aperiodic orbit, and their status."""

    partition: Partition

    def __call__(
        self, method: Method, active: Array, community: Community, search: Search, resident_weights: Array
    ) -> tuple[Contributions, Array]:
        aperiodic = search.kind == Kind.APERIODIC
        block = _SAMPLES if method.equations.is_discrete else _BLOCK_SHARE * search.elapsed
        duration = jnp.where(aperiodic, block, search.recurrence.period)
        stepper = orbit_stepper(method, community, search, jnp.asarray(self.partition.species[0]))
        end = _run_passes(stepper, self.partition, search.latest, duration, aperiodic, active)
        return _contributions(stepper, end, resident_weights, aperiodic)


@dataclass(frozen=True)
class TermsOnCycleWithDerivatives:
    """A kernel for the same contributions on a cycle, which moves with the parameters."""

    partition: Partition

    def __call__(
        self, method: Method, active: Array, community: Community, search: Search, resident_weights: Array
    ) -> Contributions:
        aperiodic = jnp.asarray(False)
        initial, period = shooting.cycle_with_derivatives(method, community, search, active)
        stepper = orbit_stepper(method, community, search, jnp.asarray(self.partition.species[0]))
        end = _run_passes(stepper, self.partition, initial, period, aperiodic, active)
        found, _ = _contributions(stepper, end, resident_weights, aperiodic)
        for values in compress(community.member.params, method.equations.switches.moved_by):
            # The samples stay where they are, and would miss a jump that moves between them.
            found = jax.tree.map(partial(without_derivative, inputs=values), found)
        return found
