"""Follow the orbit for an epoch, watching for it to come back to where it has been."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.dynamics.attractors.records import Epoch, Phase, Recurrence, Search
from jaxeco.dynamics.attractors.return_map import amplitude_of, closure, leg, miss, position, whole_periods
from jaxeco.dynamics.attractors.shooting import POINT_LIKE
from jaxeco.dynamics.community import Community, run_constants
from jaxeco.dynamics.scales import log_size
from jaxeco.integrate.extinction import DEAD
from jaxeco.integrate.loops import Passage
from jaxeco.integrate.records import SolverState
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.numerics.batched import in_lanes, int32, select, while_any
from jaxeco.status import Kind, Status

_FIRST_STEPS = 1024  # each epoch may take twice the steps of the one before
_FIRST_LONGEST_STEP = 1e3  # in time scales; and each epoch allows four times that of the one before
_IDLE_PART = 6  # a leg that takes this part of an epoch's steps, with no peak in sight, ends the epoch
_LATE = 0.75  # share of an epoch's steps after which it ends at the next recurrence
_TIME_SCALE_RANGE = 100.0  # by how much the search's time scale may be shorter than the present one

# When to hand over to shooting. The first epochs do so as soon as laps stop paying. Later ones run their course,
# since by then shooting has failed, and only long stretches can show that motion is aperiodic.
_EAGER_EPOCHS = 3
_WORTHWHILE_CONTRACTION = 0.6  # of the miss from lap to lap: while it shrinks faster, plain laps are the cheaper
_NEARLY_CLOSED = 1e-3  # a miss, in amplitudes, from which shooting converges at once
# Where shooting costs dozens of plain laps, it waits for a miss of this many amplitudes; while laps pay, the second.
_CLOSE_FOR_COSTLY_SHOOTING, _CLOSER_FOR_COSTLY_SHOOTING = 1e-2, 1e-5
_NEARLY_AT_REST = POINT_LIKE / 3  # the amplitude of a leg at which an equilibrium is worth trying
_CLEAR_AMPLITUDE = 0.01  # a smaller orbit may be a slow spiral
_AT_REST = 5  # closures: a smaller range is the error of the steps

# When motion counts as stationary, from one epoch to the next.
_LEAST_OSCILLATION, _LEAST_RANGE = 1e-5, 1e-4  # scaled: of a leg that is counted, and of an entry that moves
_FEWEST_OSCILLATIONS = 30  # for the extremes of an epoch to be those of the attractor
_FADING = 15  # e-folds by which the peak of a species that is dying out falls
_LARGEST_DRIFT = 0.1  # of an entry's range
_SHRINKING, _GROWING = 0.7, 2  # factors on that range; extremes that are rare make it grow with the epoch's length
_SLOWER, _FASTER = 0.7, 1.4  # factors on the frequency; near a heteroclinic cycle it keeps falling
_PERIODIC_RETURNS, _PERIODIC_MISS = 3, 1e-5  # more recurrences in a row, each closer in amplitudes, are a cycle


class _Reference(NamedTuple):
    """The crossing that later ones are compared with. As in Brent's cycle detection it moves on after
    1, 2, 4, ... crossings, so a period of any number of crossings is found without storing them."""

    position: Array
    t: Array
    steps: Array
    low: Float[Array, " n"]  # the extremes since then
    high: Float[Array, " n"]
    age: Array  # in crossings
    lifetime: Array  # 0 for the start, which is no crossing


class _Watch(NamedTuple):
    reference: _Reference
    epoch: Epoch
    recurrence: Recurrence
    returns: Array  # in a row
    contraction: Array  # of the residual, from one return to the next
    closed: Array  # the laps alone have shown a stable cycle
    going: Array


class _Progress(NamedTuple):
    state: SolverState
    watch: _Watch


def _budget(stepper: Stepper, epoch: Array) -> Array:
    """How many steps the epoch of this number may take."""
    return (_FIRST_STEPS << epoch) + stepper.starting_steps


def _after_leg(stepper: Stepper, search: Search, watch: _Watch, passage: Passage, began: Array) -> _Watch:
    """Take in one leg, which `began` at that time, and decide whether the epoch goes on."""
    state, reference, epoch, scales = passage.state, watch.reference, watch.epoch, search.scales
    z, budget, live = stepper.flat(state.z), _budget(stepper, epoch.number), stepper.constants.live
    here = position(stepper, state)
    low, high = jnp.minimum(reference.low, passage.low), jnp.maximum(reference.high, passage.high)
    extent, residual = amplitude_of(stepper, scales, low, high), miss(stepper, scales, reference.position, here, high)
    amplitude = jnp.minimum(extent, 1)
    noise = closure(stepper) * amplitude
    is_near = residual <= jnp.maximum(search.allowed_miss * amplitude, noise)
    returned = passage.arrived & (reference.lifetime > 0) & is_near
    is_expired = reference.age + 1 >= reference.lifetime
    returns = jnp.where(returned, watch.returns + 1, jnp.where(is_expired, 0, watch.returns))
    contraction = jnp.where(returns > 1, residual / watch.recurrence.residual, 0)
    laps_pay = contraction < _WORTHWHILE_CONTRACTION

    # In a plane a closed orbit has no direction in which to be unstable unseen, so laps alone can prove it.
    is_planar = (jnp.sum(live) == 2) & stepper.is_autonomous_flow
    meets_itself = jnp.max(jnp.where(live, scales.distances(stepper.equations, reference.position, here), 0)) <= noise
    closed = is_planar & returned & meets_itself & laps_pay & (amplitude > _CLEAR_AMPLITUDE)
    is_eager = epoch.number < _EAGER_EPOCHS
    if not stepper.shooting.is_eager:
        is_ready, is_worth_shooting = residual <= noise, returned
    elif stepper.shooting.is_complete:
        is_ready = ~laps_pay | (~is_planar & (residual < _NEARLY_CLOSED * amplitude))
        is_worth_shooting = returned
    else:
        is_ready = residual < jnp.where(laps_pay, _CLOSER_FOR_COSTLY_SHOOTING, _CLOSE_FOR_COSTLY_SHOOTING) * amplitude
        # Irregular motion comes back by chance, if it is given long enough. A long cycle comes back ever closer.
        is_closing = (state.steps - reference.steps < _FIRST_STEPS) | laps_pay | (residual < _PERIODIC_MISS * amplitude)
        is_worth_shooting = returned & jnp.where(is_eager, is_ready, (returns > 1) & is_closing)
    hands_over = returned & ((is_ready & is_eager) | (state.steps > _LATE * budget))
    at_rest = extent < _AT_REST * closure(stepper)
    swing = amplitude_of(stepper, scales, passage.low, passage.high)
    is_settling = is_eager & ~search.candidate.repels & (epoch.oscillations > 1) & (swing < _NEARLY_AT_REST)
    going = passage.arrived & ~closed & ~hands_over & ~at_rest & ~is_settling & (state.steps < budget)

    oscillated = passage.arrived & (swing > _LEAST_OSCILLATION)
    epoch = epoch._replace(
        low=jnp.minimum(epoch.low, passage.low),
        high=jnp.maximum(epoch.high, passage.high),
        oscillations=epoch.oscillations + oscillated,
        recurred=is_worth_shooting & ~at_rest,
    )
    period, steps = state.t - reference.t, state.steps - reference.steps
    recurrence = Recurrence(period, state.t - began, residual, amplitude, steps, watch.recurrence.is_constant)
    lifetime = jnp.where(returned, reference.age + 2, 2 * reference.lifetime + 1)
    moved = _Reference(here, state.t, state.steps, z, z, int32(0), lifetime)
    reference = select(returned | is_expired, moved, reference._replace(low=low, high=high, age=reference.age + 1))
    return _Watch(reference, epoch, select(returned, recurrence, watch.recurrence), returns, contraction, closed, going)


def _compared_with_last(stepper: Stepper, search: Search, epoch: Epoch) -> Epoch:
    """Has anything been drifting, shrinking or dying out since the epoch before?"""
    equations, before = stepper.equations, search.epoch
    faded = ~search.scales.signed & (log_size(equations, epoch.high) < log_size(equations, before.high) - _FADING)
    faded |= ~equations.is_log & (epoch.high == 0) & (epoch.low == 0)
    counted = stepper.free & ~faded
    moves = counted & (search.scales.distances(equations, epoch.low, epoch.high) > _LEAST_RANGE)

    extent, extent_before = epoch.high - epoch.low, before.high - before.low
    top_shift, bottom_shift = epoch.high - before.high, epoch.low - before.low
    drift = jnp.minimum(jnp.abs(top_shift), jnp.abs(bottom_shift))
    drifts = (top_shift * bottom_shift > 0) & (drift > _LARGEST_DRIFT * extent)
    changes_range = (extent < _SHRINKING * extent_before) | (extent > _GROWING * extent_before)

    speed_up = (epoch.oscillations * before.duration) / (before.oscillations * epoch.duration)
    is_long_enough = jnp.minimum(epoch.oscillations, before.oscillations) >= _FEWEST_OSCILLATIONS
    keeps_oscillating = is_long_enough & (speed_up > _SLOWER) & (speed_up < _FASTER)
    can_be_aperiodic = (jnp.sum(counted) > 2) | (not stepper.is_autonomous_flow)
    stationary = keeps_oscillating & can_be_aperiodic & moves.any() & ~jnp.any(moves & (drifts | changes_range))
    return epoch._replace(stationary=stationary, faded=faded & stepper.constants.live)


def _run_epoch(stepper: Stepper, search: Search, number: Array, active: Array) -> _Progress:
    budget, z = _budget(stepper, number), search.latest.z

    def one_leg(old: _Progress, on: Array) -> _Progress:
        steps = old.state.steps
        idle = jnp.maximum(steps + budget // _IDLE_PART, jnp.where(number == 0, stepper.starting_steps, 0))
        passage = leg(stepper, search.scales, old.state, steps + budget, idle, on)
        watch = _after_leg(stepper, search, old.watch, passage, old.state.t)
        return _Progress(passage.state, select(on, watch, old.watch))

    no = jnp.asarray(False)
    epoch = search.epoch._replace(number=number, low=z, high=z, oscillations=int32(0), recurred=no)
    first = stepper.start(search.latest)
    reference = _Reference(position(stepper, first), search.latest.t, int32(0), z, z, int32(0), int32(0))
    watch = _Watch(reference, epoch, search.recurrence, int32(0), jnp.zeros(()), no, active)
    return while_any(lambda progress: progress.watch.going, one_leg, _Progress(first, watch))


@in_lanes
def run_transient(method: Method, active: Array, community: Community, search: Search) -> Search:
    equations, number, zero, no = method.equations, search.epoch.number + 1, jnp.zeros(()), jnp.asarray(False)
    stepper = method.stepper(run_constants(method, community, search.presence, _FIRST_LONGEST_STEP * 4.0**number))
    state, watch = _run_epoch(stepper, search, number, active)

    duration, latest, recurrence = state.t - search.latest.t, stepper.restart(state), watch.recurrence
    epoch = _compared_with_last(stepper, search, watch.epoch._replace(duration=duration, stiff=stepper.is_stiff(state)))
    is_close = recurrence.residual < _PERIODIC_MISS * recurrence.amplitude
    is_periodic = epoch.recurred & (watch.returns > _PERIODIC_RETURNS) & is_close
    epoch = epoch._replace(stationary=epoch.stationary & ~is_periodic)
    # A forced run goes on from the same time of year, and any other from time zero, which keeps t precise.
    year = equations.lap_time(stepper.constants.params)
    season = jnp.maximum(state.t - whole_periods(state.t, year) * year, 0) if equations.is_strobed else zero
    # The misses still to come add up as a geometric series.
    distance = (recurrence.residual + closure(stepper)) / (1 - jnp.minimum(watch.contraction, _WORTHWHILE_CONTRACTION))
    # An almost empty pool turns over in an instant. Such a start must not set the pace for the rest of the search.
    time_scale = jnp.maximum(search.presence.time_scale, stepper.time_scale(state.t, state.z) / _TIME_SCALE_RANGE)
    advanced = search._replace(
        presence=search.presence._replace(time_scale=time_scale),
        latest=latest._replace(t=jnp.where(epoch.recurred, 0, season)),
        scales=search.scales.after(equations, epoch.low, epoch.high),
        section_scales=search.scales,
        epoch=epoch,
        recurrence=recurrence,
        elapsed=search.elapsed + duration,
        error_bound=distance * search.scales.size(equations, latest.z),
        exponent=zero,
    )
    if equations.is_discrete:  # a generation without offspring is the last
        advanced = advanced.with_extinct(equations, equations.is_log & (latest.rows < DEAD / 2).all(axis=0))
    to_be_repeated = search._replace(epoch=epoch._replace(recurred=no, stationary=no))  # for twice as long
    search = select(stepper.can_restart(latest), advanced, to_be_repeated).next(Phase.EQUILIBRIUM)
    search = select(watch.closed, search.found(equations, Kind.CYCLE), search)
    status = stepper.final_status(state)
    return select(status == Status.OK, search, search.failed(status))
