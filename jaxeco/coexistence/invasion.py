"""The long-run growth rate of a rare species on the residents' attractor.

An invader that is one logged state stays at exactly zero while its log integrates its per-capita growth.
One with stages is let in at a density too low to affect anything, and is scaled back whenever it has grown:
its composition converges, and its growth rate with it, to the dominant mode.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.coexistence import limits
from jaxeco.dynamics.attractors import averages, cycles
from jaxeco.dynamics.attractors.records import Search, loop_frame
from jaxeco.dynamics.attractors.search import saturates
from jaxeco.dynamics.attractors.summaries import MOST_STEPS, failure, split_by_readers
from jaxeco.dynamics.community import Community, flow_over_time, frame_of, level
from jaxeco.dynamics.equilibria import newton
from jaxeco.integrate.loops import run_until
from jaxeco.integrate.step_control import while_any
from jaxeco.integrate.stepper import Cursor, Flow, Frame, Method, Place, code, in_lanes, select
from jaxeco.kinds.delay import characteristic
from jaxeco.kinds.delay.stepper import DelayFlow, flow_of
from jaxeco.numerics import eigen, precision
from jaxeco.numerics.nan_safe import without_derivative
from jaxeco.status import Kind, Status

# Error control keeps a step's growth below about e^2, so this many cannot lift a trace into significance.
_STEPS_BETWEEN_RESCALING = 32
# Laps go on until the composition has converged or this many steps are spent; what is left goes in the error.
_CONVERGENCE_STEPS = 300_000


class Growth(NamedTuple):
    rate: Array
    error: Array
    status: Array


Invader = Bool[Array, " n"]


def _admit(method: Method, frame: Frame, invader: Invader) -> Frame:
    sign = jnp.where(invader, 1, frame.sign) if method.stages else frame.sign
    return frame._replace(sign=sign, live=frame.live | invader, atol=jnp.where(invader, 0, frame.atol))


def with_trace(method: Method, z: Array, mix: Array) -> Array:
    """The state with a trace of the invader's stages, in the given proportions."""
    stages = np.array(method.stages)
    trace = precision.trace() * mix
    return z.at[..., stages].set(jnp.where(method.equations.is_log[stages], jnp.log(trace), trace))


def uneven_mix(method: Method) -> Array:
    """Uneven, so that no symmetry makes it a mode of its own."""
    return jnp.asarray(1.5 + np.cos(2.4 * np.arange(len(method.stages))), precision.real())


def _status(flow: Flow, search: Search, z: Array, invader: Invader) -> Array:
    """A rate means nothing if the invader has an inflow, or responds to an entry that grows for ever."""
    resident = search.place.x[-1]
    inflow = jnp.any(invader & ~flow.equations.is_log & ((flow_over_time(flow, resident)[0] != 0) | flow.fed(resident)))
    return code(
        jnp.select([inflow, ~saturates(flow, z, search.pinned)], [Status.NEVER_ABSENT, Status.BLOW_UP], Status.OK)
    )


def _turnover(flow: Flow, z: Array, invader: Invader) -> Array:
    """The invader's gross per-capita turnover: the scale of its rate's sensitivity to errors."""
    gross = flow_over_time(flow, z)[1].max(axis=0)
    amount = jnp.where(flow.equations.is_log, 1, jnp.abs(z))
    return jnp.sum(jnp.where(invader, gross, 0)) / jnp.sum(jnp.where(invader, amount, 0))


# On a point


def _projection_matrix(flow: Flow, z: Array, mix: Array) -> Float[Array, "k k"]:
    stages = np.array(flow.method.stages)

    def rates(mix: Array) -> Array:
        field = flow.steady(with_trace(flow.method, z, mix))[0][stages]
        return jnp.where(flow.equations.is_log[stages], field * mix, field / precision.trace())

    return jax.jacfwd(rates)(mix)


def _dominant_mix(flow: Flow, z: Array) -> Array:
    """The stable stage structure. It takes iteration if, as with two sexes, rates are not linear in stages."""

    def improve(_: Array, mix: Array) -> Array:
        matrix = _projection_matrix(flow, z, mix)
        shifted = eigen.eigenvalues(matrix)[0].real * jnp.eye(len(mix)) - matrix
        return jnp.abs(eigen.null_vector(shifted, jnp.abs(matrix).max() + precision.trace())) + 1e-12

    return lax.stop_gradient(lax.fori_loop(0, 6, improve, uneven_mix(flow.method)))


def _delayed(flow: DelayFlow, z: Array) -> characteristic.Linearisation:
    z = with_trace(flow.method, z, jnp.ones(len(flow.method.stages)))
    size = jnp.where(flow.equations.is_log, 1, precision.trace())
    return characteristic.Linearisation.of(flow, z, size, np.array(flow.method.stages))


def _mode(flow: Flow, z: Array) -> Any:
    """What `_rate_at` needs to know of the dominant mode: its stage structure or, with delays, its root."""
    if not flow.method.stages:
        return None
    return characteristic.rightmost(_delayed(flow, z)) if isinstance(flow, DelayFlow) else _dominant_mix(flow, z)


def _rate_at(flow: Flow, z: Array, invader: Invader, mode: Any) -> Array:
    if mode is None:
        return jnp.sum(jnp.where(invader, flow.steady(z)[0], 0))
    matrix: Callable[[Array], Array]
    if isinstance(flow, DelayFlow):
        matrix, (roots, scale) = _delayed(flow, z).matrix, mode
    else:
        projection = _projection_matrix(flow, z, mode)
        matrix = lambda root: root * jnp.eye(len(mode)) - projection
        roots, scale = eigen.eigenvalues(projection), lax.stop_gradient(jnp.abs(projection).max()) + precision.trace()
    return eigen.follow_root(matrix, roots, 0, scale).real


def _is_linear(flow: Flow, z: Array) -> Array:
    """Whether a delayed invader's rates are linear in its stages, as its characteristic equation assumes."""
    if not (flow.method.stages and isinstance(flow, DelayFlow)):
        return jnp.asarray(True)
    problem = _delayed(flow, z)
    other = problem._replace(z=with_trace(flow.method, z, uneven_mix(flow.method)))
    a, b = (each.response(lambda age: jnp.exp(-age / problem.lag)) for each in (problem, other))
    return flow.equations.is_log[problem.entries].all() | ~jnp.any(jnp.abs(a - b) > 1e-9 * jnp.abs(a).max())


def on_point(method: Method, active: Array, community: Community, search: Search, invader: Invader) -> Growth:
    flow = flow_of(method, _admit(method, frame_of(method, community, search.presence), invader))
    z = search.place.x[-1]
    mode = _mode(flow, z)
    invaded = with_trace(method, z, uneven_mix(method)) if method.stages else z
    gross, doubt = _turnover(flow, invaded, invader), jnp.where(search.presence.live & flow.free, search.doubt, 0)
    if mode is None:
        slopes, rate = jax.jacfwd(lambda z: (_rate_at(flow, z, invader, None),) * 2, has_aux=True)(z)
        error = jnp.abs(jnp.nan_to_num(slopes)) @ doubt
    else:  # the rate answers to a relative change in a resident by no more than a few times its turnover
        rate = mode[0][0].real if isinstance(flow, DelayFlow) else _rate_at(flow, z, invader, mode)
        relative = doubt / newton.step_sizes(flow, search.chart, z) * search.chart.weight(method.equations, z)
        error = 10 * gross * relative.sum()
    error += 1e3 * precision.eps() * gross
    status = jnp.where(_is_linear(flow, z), _status(flow, search, invaded, invader), Status.NOT_CONVERGED)
    return _checked(Growth(rate, error, status), limits.at_zero(flow, invaded[None], invader))


def follow_point(method: Method, active: Array, community: Community, search: Search, invader: Invader) -> Array:
    frame = frame_of(method, community, search.presence)
    z = newton.follow(flow_of(method, frame), search.chart, search.place.x[-1])
    flow = flow_of(method, _admit(method, frame, invader))
    frozen = flow_of(method, lax.stop_gradient(flow.frame))
    return _rate_at(flow, z, invader, _mode(frozen, search.place.x[-1]))


def _checked(growth: Growth, limit: limits.Limit) -> Growth:
    """A per-capita rate that grows without bound as the invader becomes rare is infinite, and has no error."""
    bounded = limit.infinite == 0
    rate, error = jnp.where(bounded, growth.rate, limit.infinite), jnp.where(bounded, growth.error + limit.remainder, 0)
    known = (jnp.isfinite(rate) & jnp.isfinite(error)) | jnp.isinf(limit.infinite)
    status = jnp.where((growth.status == Status.OK) & ~known, Status.NOT_FINITE, growth.status)
    spoil = jnp.where(status == Status.OK, 1, jnp.nan)
    return Growth(rate * spoil, error * spoil, code(status))


# On a cycle or an aperiodic orbit


def _piece(flow: Flow, cursor: Cursor, until: Array, invader: Invader, active: Array) -> tuple[Cursor, Array]:
    """Run to a time. Also gives each entry's gain in level, as if it had never been scaled back."""
    levels = lambda cursor: level(flow.equations, flow.flat(cursor.z))
    if not flow.method.stages:
        end = run_until(flow, cursor, until, MOST_STEPS, active)
        return end, levels(end) - levels(cursor)

    def stretch(carry: tuple[Cursor, Array], on: Array) -> tuple[Cursor, Array]:
        cursor = run_until(flow, carry[0], until, carry[0].steps + _STEPS_BETWEEN_RESCALING, on)
        excess = jnp.max(jnp.where(invader, levels(cursor), -jnp.inf)) - np.log(precision.trace())
        excess = lax.stop_gradient(jnp.where(on, excess, 0))
        return flow.rescale(cursor, invader, jnp.exp(-excess)), carry[1] + excess

    going = lambda c: active & (c[0].status == Status.OK) & (c[0].t < until) & (c[0].steps < MOST_STEPS)
    end, removed = while_any(going, stretch, (cursor, jnp.zeros(())))
    return end, levels(end) - levels(cursor) + removed


class _Tally(NamedTuple):
    cursor: Cursor
    pieces: Array
    rates: Float[Array, " pieces"]  # of each piece of an aperiodic orbit
    rate: Array  # of the last piece
    change: Array  # in that rate, from the piece before
    unsettled: Array  # how far the dominant rate may lie from it
    arrived: Array


def _along(flow: Flow, place: Place, duration: Array, invader: Invader, aperiodic: Array, active: Array) -> _Tally:
    staged = bool(flow.method.stages)
    place = place._replace(x=with_trace(flow.method, place.x, uneven_mix(flow.method))) if staged else place

    def body(old: _Tally, on: Array) -> _Tally:
        until = place.t + (old.pieces + 1) * duration
        cursor, gains = _piece(flow, old.cursor, until, invader, on)
        ends = jnp.where(invader, level(flow.equations, flow.flat(cursor.z)), -jnp.inf)
        rates, top = gains / duration, jnp.argmax(ends)
        # Collatz and Wielandt: the dominant rate lies between the least and greatest rates of the stages.
        counted = ends > ends[top] + np.log(precision.eps())
        spread = jnp.max(jnp.where(counted, rates, -jnp.inf)) - jnp.min(jnp.where(counted, rates, jnp.inf))
        change = jnp.abs(rates[top] - old.rate)
        unsettled = lax.stop_gradient(spread + change + old.change) if staged else jnp.zeros(())
        row = jnp.where(on & aperiodic, old.pieces, averages.PIECES)
        total = lambda levels: jax.nn.logsumexp(jnp.where(invader, levels, -jnp.inf))
        starts = level(flow.equations, flow.flat(old.cursor.z))
        recorded = old.rates.at[row].set((total(starts + gains) - total(starts)) / duration, mode="drop")
        return _Tally(
            cursor,
            old.pieces + on,
            recorded,
            *select(on, (rates[top], change, unsettled, cursor.t >= until), old[3:]),
        )

    def going(tally: _Tally) -> Array:
        enough = 100 * flow.frame.rtol * (1 / duration + jnp.abs(tally.rate))
        unsettled = (tally.unsettled > enough) & (tally.cursor.steps < _CONVERGENCE_STEPS)
        return active & tally.arrived & jnp.where(aperiodic, tally.pieces < averages.PIECES, unsettled)

    far = jnp.full((), jnp.inf)
    start = _Tally(flow.launch(place), code(0), jnp.zeros(averages.PIECES), jnp.zeros(()), far, far, jnp.asarray(True))
    return while_any(going, body, start)


def orbit_flow(method: Method, community: Community, search: Search, invader: Invader) -> Flow:
    amplitude = jnp.where(search.kind == Kind.CYCLE, search.loop.amplitude, 1)
    return flow_of(method, _admit(method, loop_frame(method, community, search, amplitude), invader))


@in_lanes
def on_orbit(method: Method, active: Array, community: Community, search: Search, invader: Invader) -> Growth:
    flow, aperiodic = orbit_flow(method, community, search, invader), search.kind == Kind.APERIODIC
    duration, z = jnp.where(aperiodic, averages.piece_duration(search), search.loop.period), search.place.x[-1]
    seeded = lambda z: with_trace(method, z, uneven_mix(method)) if method.stages else z
    status = _status(flow, search, seeded(z), invader)
    states = [seeded(z), seeded(jnp.where(search.presence.live, search.epoch.high, z))]
    limit = limits.at_zero(flow, jnp.stack(states), invader)
    measurable = (status == Status.OK) & (limit.infinite == 0)
    tally = _along(flow, search.place, duration, invader, aperiodic, active & measurable)

    gross = jnp.maximum(*(_turnover(flow, state, invader) for state in states))
    offset = jnp.max(
        jnp.where(search.presence.live & flow.free, search.doubt / search.chart.size(method.equations, z), 0)
    )
    stepping = flow.frame.rtol * (tally.cursor.steps / (tally.cursor.t - search.place.t) + gross)
    mean, scatter = averages.smooth_average(tally.rates)
    rate = jnp.where(aperiodic, mean, tally.rate)
    error = stepping + jnp.where(aperiodic, scatter, offset * gross + tally.unsettled)
    status = jnp.where(measurable, failure(flow, tally.cursor, tally.arrived), status)
    return _checked(Growth(rate, error, status), limit)


def follow_orbit(method: Method, active: Array, community: Community, search: Search, invader: Invader) -> Array:
    aperiodic = search.kind == Kind.APERIODIC
    place, period = cycles.follow(method, community, search, active & ~aperiodic)
    held, steering = split_by_readers(method, community, search)
    community, place, duration = select(
        aperiodic, (held, search.place, averages.piece_duration(search)), (community, place, period)
    )
    tally = _along(orbit_flow(method, community, search, invader), place, duration, invader, aperiodic, active)
    mean = without_derivative(averages.smooth_average(tally.rates)[0], steering)
    return jnp.where(aperiodic, mean, tally.rate) * jnp.where(tally.arrived, 1, jnp.nan)
