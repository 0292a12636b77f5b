"""Follow the orbit for an epoch, watching for it to come back to where it has been."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.dynamics.attractors.records import (
    Epoch,
    Loop,
    Phase,
    Search,
    amplitude_of,
    closure,
    conclude,
    give_up,
    leg,
    miss,
    years_in,
)
from jaxeco.dynamics.community import Community, frame_of, level
from jaxeco.integrate.loops import Passage
from jaxeco.integrate.step_control import while_any
from jaxeco.integrate.stepper import Cursor, Flow, Method, code, in_lanes, select
from jaxeco.kinds.delay.stepper import flow_of
from jaxeco.status import Kind, Status

FIRST_STEPS = 1024  # each epoch may take twice the steps of the one before
# The first epochs hand over to Newton's method as soon as laps stop paying. Later ones run their course,
# since by then Newton's method has failed, and only long stretches can show that motion is aperiodic.
# With delays a lap of Newton's method costs some fifteen plain ones, so there it waits out the first epochs.
_EAGER_EPOCHS = 3
_WORTHWHILE_CONTRACTION = 0.6
_LAPS_TO_JUDGE = 30
_TEMPO_RANGE = 100.0  # by how much the tempo may be shorter than the present turnover time


class _Anchor(NamedTuple):
    """The crossing that later ones are compared with. As in Brent's cycle detection it moves on after
    1, 2, 4, ... crossings, so a period of any number of crossings is found without storing them."""

    z: Float[Array, " n"]
    t: Array
    steps: Array
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    age: Array
    patience: Array


class _Watch(NamedTuple):
    anchor: _Anchor
    epoch: Epoch
    loop: Loop
    returns: Array  # in a row
    contraction: Array  # of the residual, from one return to the next
    closed: Array
    going: Array


def _observe(flow: Flow, search: Search, watch: _Watch, passage: Passage, began: Array) -> _Watch:
    """Take in one leg, and decide whether the epoch goes on."""
    cursor, anchor, epoch, chart = passage.cursor, watch.anchor, watch.epoch, search.chart
    z, budget = flow.flat(cursor.z), FIRST_STEPS << epoch.number
    low, high = jnp.minimum(anchor.low, passage.low), jnp.maximum(anchor.high, passage.high)
    span, residual = amplitude_of(flow, chart, low, high), miss(flow, chart, anchor.z, z, high)
    amplitude, noise = jnp.minimum(span, 1), closure(flow) * jnp.minimum(span, 1)
    returned = passage.arrived & (anchor.patience > 0) & (residual <= jnp.maximum(search.near * amplitude, noise))
    loop = Loop(
        cursor.t - anchor.t,
        cursor.t - began,
        residual,
        amplitude,
        cursor.steps - anchor.steps,
        watch.loop.flat,
    )
    returns = jnp.where(returned, watch.returns + 1, jnp.where(anchor.age + 1 >= anchor.patience, 0, watch.returns))
    contraction = jnp.where(returns > 1, residual / watch.loop.residual, 0)

    # In a plane a closed orbit has no direction in which to be unstable unseen, so laps alone can prove it.
    planar = (jnp.sum(flow.frame.live) == 2) & flow.autonomous_ode
    exact = jnp.max(jnp.where(flow.frame.live, chart.gaps(flow.equations, anchor.z, z), 0)) <= noise
    quick = contraction < _WORTHWHILE_CONTRACTION
    closed = planar & returned & exact & quick & (amplitude > 0.01)
    ripe = ~quick | (~planar & (residual < 1e-3 * amplitude))
    if flow.equations.delays is not None:
        ripe = residual < 0.2 * noise
    hand_over = returned & ((ripe & (epoch.number < _EAGER_EPOCHS)) | (cursor.steps > 0.75 * budget))
    at_rest = span < 5 * closure(flow)
    going = passage.arrived & ~closed & ~hand_over & ~at_rest & (cursor.steps < budget)

    moved = _Anchor(
        z, cursor.t, cursor.steps, z, z, code(0), jnp.where(returned, anchor.age + 2, 2 * anchor.patience + 1)
    )
    kept = anchor._replace(low=low, high=high, age=anchor.age + 1)
    epoch = epoch._replace(
        low=jnp.minimum(epoch.low, passage.low),
        high=jnp.maximum(epoch.high, passage.high),
        laps=epoch.laps + (passage.arrived & (amplitude_of(flow, chart, passage.low, passage.high) > 1e-5)),
        returned=returned & ~at_rest & (ripe | (epoch.number >= _EAGER_EPOCHS) | (flow.equations.delays is None)),
    )
    anchor = select(returned | (kept.age >= anchor.patience), moved, kept)
    return _Watch(anchor, epoch, select(returned, loop, watch.loop), returns, contraction, closed, going)


def _judge(flow: Flow, search: Search, epoch: Epoch) -> Epoch:
    """Compare an epoch with the one before: has anything been drifting, shrinking or dying out?"""
    equations, before = flow.equations, search.epoch
    faded = ~search.chart.signed & (level(equations, epoch.high) < level(equations, before.high) - 15)
    faded |= ~equations.is_log & (epoch.high == 0) & (epoch.low == 0)
    span, earlier = epoch.high - epoch.low, before.high - before.low
    same_way = (epoch.high - before.high) * (epoch.low - before.low) > 0
    drift = jnp.minimum(jnp.abs(epoch.high - before.high), jnp.abs(epoch.low - before.low))
    moving = search.chart.gaps(equations, epoch.low, epoch.high) > 1e-4
    changed = moving & ((same_way & (drift > 0.1 * span)) | (span < 0.7 * earlier) | (span > 2 * earlier))
    pace = (epoch.laps * before.duration) / (before.laps * epoch.duration)
    lively = (jnp.minimum(epoch.laps, before.laps) >= _LAPS_TO_JUDGE) & (pace > 0.7) & (pace < 1.4)
    counted = flow.free & ~faded
    can_be_aperiodic = (jnp.sum(counted) > 2) | (not flow.autonomous_ode)
    stationary = lively & can_be_aperiodic & jnp.any(moving & counted) & ~jnp.any(changed & counted)
    return epoch._replace(stationary=stationary, faded=faded & flow.frame.live)


@in_lanes
def wander(method: Method, active: Array, community: Community, search: Search) -> Search:
    before, number = search, search.epoch.number + 1
    flow = flow_of(method, frame_of(method, community, search.presence, 1e3 * 4.0**number))
    budget, z = FIRST_STEPS << number, search.place.x[-1]

    def body(carry: tuple[Cursor, _Watch], on: Array) -> tuple[Cursor, _Watch]:
        cursor, watch = carry
        passage = leg(flow, search.chart, cursor, cursor.steps + budget, cursor.steps + budget // 6, on)
        return passage.cursor, select(on, _observe(flow, search, watch, passage, cursor.t), watch)

    zero, no = jnp.zeros(()), jnp.asarray(False)
    epoch = search.epoch._replace(number=number, low=z, high=z, laps=code(0), returned=no)
    anchor = _Anchor(z, search.place.t, code(0), z, z, code(0), code(0))
    start = flow.launch(search.place), _Watch(anchor, epoch, search.loop, code(0), zero, no, active)
    cursor, watch = while_any(lambda carry: carry[1].going, body, start)

    duration, place = cursor.t - search.place.t, flow.place(cursor)
    epoch = _judge(flow, search, watch.epoch._replace(duration=duration, stiff=flow.is_stiff(cursor)))
    repeats = epoch.returned & (watch.returns > 3) & (watch.loop.residual < 1e-5 * watch.loop.amplitude)
    epoch = epoch._replace(stationary=epoch.stationary & ~repeats)
    # A forced run goes on from the same time of year, and any other from time zero, which keeps t precise.
    year = method.equations.period(flow.frame.params)
    season = jnp.maximum(cursor.t - years_in(cursor.t, year) * year, 0) if method.equations.forced else zero
    distance = (watch.loop.residual + closure(flow)) / (1 - jnp.minimum(watch.contraction, _WORTHWHILE_CONTRACTION))
    # An almost empty pool turns over in an instant. Such a start must not set the pace for the rest of the search.
    tempo = jnp.maximum(search.presence.tempo, flow.time_scale(cursor.t, cursor.z) / _TEMPO_RANGE)
    search = search._replace(
        phase=code(Phase.SEEK),
        presence=search.presence._replace(tempo=tempo),
        place=place._replace(t=jnp.where(epoch.returned, 0, season)),
        chart=search.chart.after(method.equations, epoch.low, epoch.high),
        section=search.chart,
        epoch=epoch,
        loop=watch.loop,
        elapsed=search.elapsed + duration,
        doubt=distance * search.chart.size(method.equations, place.x[-1]),
        exponent=zero,
    )
    if place.fresh is not None:  # the run did not outlast its history: repeat it, for longer
        again = before._replace(epoch=epoch._replace(returned=no, stationary=no), phase=search.phase)
        search = select(place.fresh, again, search)
    search = select(watch.closed, conclude(search, Kind.CYCLE), search)
    status = flow.verdict(cursor)
    return select(status == Status.OK, search, give_up(search, status))
