"""The long-run growth rate of a rare species on the residents' attractor.

An invader that is one logged state stays at exactly zero while its log integrates its per-capita growth.
One with stages is let in at a density too low to affect anything, and is scaled back whenever it has grown:
its composition converges, and its growth rate with it, to the dominant mode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.coexistence import limits
from jaxeco.dynamics.attractors import averages, shooting
from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.attractors.return_map import cycle_constants
from jaxeco.dynamics.attractors.summaries import MOST_STEPS, failure, split_by_readers
from jaxeco.dynamics.attractors.unbounded import is_saturated
from jaxeco.dynamics.community import Community, run_constants
from jaxeco.dynamics.equilibria import newton
from jaxeco.dynamics.scales import log_size
from jaxeco.dynamics.time_dependence import rates_over_time
from jaxeco.integrate.extinction import DEAD
from jaxeco.integrate.invaders import with_trace
from jaxeco.integrate.loops import run_until, running
from jaxeco.integrate.records import InitialCondition, RunConstants, SolverState
from jaxeco.integrate.stepper import Method, Shortcut, Stepper
from jaxeco.numerics import precision
from jaxeco.numerics.batched import in_lanes, int32, nan_unless, select, while_any
from jaxeco.numerics.nan_safe import without_derivative
from jaxeco.status import Kind, Status

# Laps go on until the composition has converged or this many steps are spent; what is left goes in the error.
_CONVERGENCE_STEPS = 300_000
_CONVERGED = 100  # tolerances
# A rate answers to a relative change in a resident by no more than this many times the invader's turnover.
_LARGEST_RESPONSE = 10

Invader = Bool[Array, " n"]


class RareGrowth(NamedTuple):
    rate: Array
    error: Array
    status: Array


def with_invader(method: Method, constants: RunConstants, invader: Invader) -> Stepper:
    sign = jnp.where(invader, 1, constants.sign) if method.invader_stages else constants.sign
    atol = jnp.where(invader, 0, constants.atol)
    return method.stepper(constants._replace(sign=sign, live=constants.live | invader, atol=atol))


def _status(stepper: Stepper, search: Search, z: Array, invader: Invader) -> Array:
    """A rate means nothing if the invader has an inflow, or responds to an entry that grows for ever."""
    residents = search.latest.z
    is_fed = (rates_over_time(stepper, residents)[0] != 0) | stepper.changed_by_pulses(residents)
    causes = [jnp.any(invader & ~stepper.equations.is_log & is_fed), ~is_saturated(stepper, z, search.unbounded)]
    return int32(jnp.select(causes, [Status.NEVER_ABSENT, Status.BLOW_UP], Status.OK))


def _turnover(stepper: Stepper, z: Array, invader: Invader) -> Array:
    """The invader's per-capita turnover: the scale of its rate's sensitivity to errors."""
    turnover = rates_over_time(stepper, z)[1].max(axis=0)
    amount = jnp.where(stepper.equations.is_log, 1, jnp.abs(z))
    return jnp.sum(jnp.where(invader, turnover, 0)) / jnp.sum(jnp.where(invader, amount, 0))


def is_wiped_out(rate: Array) -> Array:
    """Whether some step of a map leaves none of the invader."""
    return rate < DEAD * precision.eps()


def checked(growth: RareGrowth, limit: limits.Limit) -> RareGrowth:
    """A per-capita rate that grows without bound as the invader becomes rare is infinite, and has no error."""
    limit = limit._replace(
        infinite=jnp.where((limit.infinite == 0) & is_wiped_out(growth.rate), -jnp.inf, limit.infinite)
    )
    bounded = limit.infinite == 0
    rate, error = jnp.where(bounded, growth.rate, limit.infinite), jnp.where(bounded, growth.error + limit.remainder, 0)
    known = (jnp.isfinite(rate) & jnp.isfinite(error)) | jnp.isinf(limit.infinite)
    status = jnp.where((growth.status == Status.OK) & ~known, Status.NOT_FINITE, growth.status)
    ok = nan_unless(status == Status.OK)
    return RareGrowth(rate * ok, error * ok, int32(status))


# On a point


def _per_capita_rate(stepper: Stepper, z: Array, invader: Invader) -> Array:
    return jnp.sum(jnp.where(invader, stepper.steady_rates(z)[0], 0))


def on_point(method: Method, active: Array, community: Community, search: Search, invader: Invader) -> RareGrowth:
    stepper, z = with_invader(method, run_constants(method, community, search.presence), invader), search.latest.z
    invaded = with_trace(method, z)
    turnover, status = _turnover(stepper, invaded, invader), _status(stepper, search, invaded, invader)
    of_residents = jnp.where(search.presence.live & stepper.free, search.error_bound, 0)
    if method.invader_stages:
        rate, holds = stepper.rare_growth(z)
        relative = (
            of_residents / newton.step_sizes(stepper, search.scales, z) * search.scales.weight(method.equations, z)
        )
        error, status = _LARGEST_RESPONSE * turnover * relative.sum(), jnp.where(holds, status, Status.NOT_CONVERGED)
    else:
        slopes, rate = jax.jacfwd(lambda z: (_per_capita_rate(stepper, z, invader),) * 2, has_aux=True)(z)
        error = jnp.abs(jnp.nan_to_num(slopes)) @ of_residents
    error += 1e3 * precision.eps() * turnover
    return checked(RareGrowth(rate, error, status), limits.at_zero(stepper, invaded[None], invader))


def on_point_with_derivatives(
    method: Method, active: Array, community: Community, search: Search, invader: Invader
) -> Array:
    constants = run_constants(method, community, search.presence)
    z = newton.with_derivatives(method.stepper(constants), search.scales, search.latest.z)
    stepper = with_invader(method, constants, invader)
    if method.invader_stages:
        return stepper.rare_growth_with_derivatives(z, search.latest.z)
    # The invader may see the residents only through a comparison, which hides a NaN.
    return _per_capita_rate(stepper, z, invader) * nan_unless(~jnp.isnan(z).any())


# On a cycle or an aperiodic orbit


class _Rescaled(NamedTuple):
    state: SolverState
    removed: Array  # the log of the factor by which the invader has been scaled back


def _log_sizes(stepper: Stepper, state: SolverState) -> Array:
    return log_size(stepper.equations, stepper.flat(state.z))


def run_piece(
    stepper: Stepper, start: SolverState, until: Array, invader: Invader, active: Array
) -> tuple[SolverState, Array]:
    """Run to a time. Also gives the gain in each entry's log, as if it had never been scaled back."""
    if not stepper.method.invader_stages:
        end = run_until(stepper, start, until, start.steps + MOST_STEPS, active)
        return end, _log_sizes(stepper, end) - _log_sizes(stepper, start)

    def stretch(old: _Rescaled, on: Array) -> _Rescaled:
        state = run_until(stepper, old.state, until, old.state.steps + stepper.steps_between_rescaling, on)
        excess = jnp.max(jnp.where(invader, _log_sizes(stepper, state), -jnp.inf)) - np.log(precision.trace())
        # A map's present stages may all be empty while its past is not.
        excess = lax.stop_gradient(jnp.where(on & (excess > 2 * np.log(precision.trace())), excess, 0))
        is_fed = excess > -np.log(precision.trace()) / 2  # in some environment that was not tried beforehand
        state = state._replace(status=int32(jnp.where(is_fed, Status.NEVER_ABSENT, state.status)))
        return _Rescaled(stepper.rescale(state, invader, jnp.exp(-excess)), old.removed + excess)

    going = lambda last: active & running(last.state, start.steps + MOST_STEPS) & (last.state.t < until)
    end, removed = while_any(going, stretch, _Rescaled(start, jnp.zeros(())))
    return end, _log_sizes(stepper, end) - _log_sizes(stepper, start) + removed


def gain_of_total(stepper: Stepper, start: SolverState, gains: Array, invader: Invader) -> Array:
    """In the log of the invader's total, from the `gains` of a piece."""
    if not stepper.method.invader_stages:
        return jnp.sum(jnp.where(invader, gains, 0))
    log_total = lambda logs: jax.nn.logsumexp(jnp.where(invader, logs, -jnp.inf))
    return log_total(_log_sizes(stepper, start) + gains) - log_total(_log_sizes(stepper, start))


class _LastPiece(NamedTuple):
    """From the last piece of an orbit."""

    rate: Array
    change: Array  # in that rate, from the piece before
    unsettled: Array  # how far the dominant rate may lie from it
    arrived: Array


class _PieceByPiece(NamedTuple):
    state: SolverState
    done: Array
    rates: Float[Array, " pieces"]  # of each piece of an aperiodic orbit
    last: _LastPiece


def _along(
    stepper: Stepper, initial: InitialCondition, duration: Array, invader: Invader, aperiodic: Array, active: Array
) -> _PieceByPiece:
    """Pieces of this duration: all that make up an aperiodic average, or laps until the invader's stages settle."""
    initial = initial._replace(rows=with_trace(stepper.method, initial.rows))
    by_laps = not (stepper.method.invader_stages and stepper.method.allows(Shortcut.LAP_MATRIX))

    def one_piece(old: _PieceByPiece, on: Array) -> _PieceByPiece:
        until = initial.t + (old.done + 1) * duration
        state, gains = run_piece(stepper, old.state, until, invader, on)
        ends = jnp.where(invader, _log_sizes(stepper, state), -jnp.inf)
        rates, commonest = gains / duration, jnp.argmax(ends)
        # Collatz and Wielandt: the dominant rate lies between the least and greatest rates of the stages.
        counted = ends > ends[commonest] + np.log(precision.eps())
        spread = jnp.max(jnp.where(counted, rates, -jnp.inf)) - jnp.min(jnp.where(counted, rates, jnp.inf))
        change = jnp.abs(rates[commonest] - old.last.rate)
        unsettled = (
            lax.stop_gradient(spread + change + old.last.change) if stepper.method.invader_stages else jnp.zeros(())
        )
        row = jnp.where(on & aperiodic, old.done, averages.PIECES)  # one past the end is dropped
        recorded = old.rates.at[row].set(gain_of_total(stepper, old.state, gains, invader) / duration, mode="drop")
        estimate = _LastPiece(rates[commonest], change, unsettled, state.t >= until)
        return _PieceByPiece(state, old.done + on, recorded, select(on, estimate, old.last))

    def going(pieces: _PieceByPiece) -> Array:
        enough = _CONVERGED * stepper.constants.rtol * (1 / duration + jnp.abs(pieces.last.rate))
        is_unsettled = (pieces.last.unsettled > enough) & (pieces.state.steps < _CONVERGENCE_STEPS)
        return (
            active & pieces.last.arrived & jnp.where(aperiodic, pieces.done < averages.PIECES, is_unsettled & by_laps)
        )

    unknown = jnp.full((), jnp.inf)
    nothing = _LastPiece(jnp.zeros(()), unknown, unknown, jnp.asarray(True))
    pieces = while_any(
        going, one_piece, _PieceByPiece(stepper.start(initial), int32(0), jnp.zeros(averages.PIECES), nothing)
    )
    if by_laps:
        return pieces
    rate, zero = stepper.rare_growth_over(initial, duration, active & ~aperiodic), jnp.zeros(())
    exact = _LastPiece(rate, zero, zero, nothing.arrived)
    return pieces._replace(last=select(aperiodic, pieces.last, exact))


def orbit_stepper(method: Method, community: Community, search: Search, invader: Invader) -> Stepper:
    """For the residents' cycle or aperiodic orbit, with the invader rare."""
    amplitude = jnp.where(search.kind == Kind.CYCLE, search.recurrence.amplitude, 1)
    return with_invader(method, cycle_constants(method, community, search, amplitude), invader)


def examined(stepper: Stepper, search: Search, invader: Invader) -> tuple[Array, limits.Limit, Array]:
    """From two states of a moving community: whether the invader has a rate, its limit at zero, and its turnover."""
    z = search.latest.z
    samples = [with_trace(stepper.method, each) for each in (z, jnp.where(search.presence.live, search.epoch.high, z))]
    turnover = jnp.maximum(*(_turnover(stepper, sample, invader) for sample in samples))
    return _status(stepper, search, samples[0], invader), limits.at_zero(stepper, jnp.stack(samples), invader), turnover


def _piece_duration(method: Method, community: Community, search: Search) -> Array:
    return averages.pieces_of(method.equations, community.member.sampling, search).duration


@in_lanes
def on_orbit(method: Method, active: Array, community: Community, search: Search, invader: Invader) -> RareGrowth:
    stepper = orbit_stepper(method, community, search, invader)
    aperiodic = search.kind == Kind.APERIODIC
    z = search.latest.z
    duration = jnp.where(aperiodic, _piece_duration(method, community, search), search.recurrence.period)
    status, limit, turnover = examined(stepper, search, invader)
    measurable = (status == Status.OK) & (limit.infinite == 0)
    pieces = _along(stepper, search.latest, duration, invader, aperiodic, active & measurable)

    scaled_errors = search.error_bound / search.scales.size(method.equations, z)
    off_cycle = jnp.max(jnp.where(search.presence.live & stepper.free, scaled_errors, 0))
    pace = 1 if method.equations.is_discrete else pieces.state.steps / (pieces.state.t - search.latest.t)
    of_steps = stepper.constants.rtol * (pace + turnover)
    mean, scatter = averages.smooth_average(pieces.rates)
    rate = jnp.where(aperiodic, mean, pieces.last.rate)
    error = of_steps + jnp.where(aperiodic, scatter, off_cycle * turnover + pieces.last.unsettled)
    status = jnp.where(measurable, failure(stepper, pieces.state, pieces.last.arrived), status)
    return checked(RareGrowth(rate, error, status), limit)


def on_orbit_with_derivatives(
    method: Method, active: Array, community: Community, search: Search, invader: Invader
) -> Array:
    aperiodic = search.kind == Kind.APERIODIC
    on_cycle = community, *shooting.cycle_with_derivatives(method, community, search, active & ~aperiodic)
    held, read_by_residents = split_by_readers(method, community, search)
    community, initial, duration = select(
        aperiodic, (held, search.latest, _piece_duration(method, community, search)), on_cycle
    )
    pieces = _along(orbit_stepper(method, community, search, invader), initial, duration, invader, aperiodic, active)
    mean = without_derivative(averages.smooth_average(pieces.rates)[0], read_by_residents)
    # A cycle without derivatives has NaN for its period, so no lap is run, and the rate would seem to be constant.
    return jnp.where(aperiodic, mean, pieces.last.rate) * nan_unless(pieces.last.arrived & ~jnp.isnan(duration))
