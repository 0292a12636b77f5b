"""The search for the attractor that a start leads to, as stages that hand a member on to one another.

An epoch of plain integration comes first, so that the answer belongs to the start. Then an equilibrium is
tried, then a cycle; if neither fits, another epoch twice as long follows. Motion that stays irregular and
within the same bounds over long epochs is aperiodic.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.dynamics.attractors import collapse, cycles
from jaxeco.dynamics.attractors.records import Candidate, Epoch, Loop, Phase, Search, bury, conclude, give_up
from jaxeco.dynamics.attractors.transient import wander
from jaxeco.dynamics.community import (
    Chart,
    Community,
    at_start,
    frame_of,
    keeps_time,
    level,
    starting_chart,
    starting_place,
)
from jaxeco.dynamics.equilibria import newton
from jaxeco.dynamics.equilibria.finding import Found
from jaxeco.dynamics.equilibria.stability import spectrum
from jaxeco.integrate.stepper import Flow, Method, code, select
from jaxeco.kinds.delay.stepper import flow_of
from jaxeco.numerics import precision
from jaxeco.status import Kind, Status

_APERIODIC_EPOCH = 5  # 64,000 steps in all
_LAST_EPOCH = 9  # a million
_LAST_EPOCH_ELSEWHERE = 7  # for a start that is one of many


def _raised(flow: Flow, chart: Chart, z: Array, entries: Array, by: Array | float) -> Array:
    """`z` with the given entries at `by` e-folds above their peak."""
    return jnp.where(entries, jnp.where(flow.equations.is_log, chart.peak + by, chart.typical * jnp.exp(by)), z)


def saturates(flow: Flow, z: Array, pinned: Array) -> Array:
    """Whether the other rates have stopped responding to the pinned entries."""
    rates, gross = flow.steady(z)
    further, _ = flow.steady(jnp.where(pinned, jnp.where(flow.equations.is_log, z + 7, z * 1e3), z))
    return ~pinned.any() | jnp.all(
        pinned | (flow.frame.live & ~flow.free) | (jnp.abs(further - rates) <= precision.eps() ** 0.6 * gross)
    )


def begin(method: Method, active: Array, community: Community) -> Search:
    equations, presence = method.equations, at_start(method, community)
    place = starting_place(method, presence.history)
    flow, z = flow_of(method, frame_of(method, community, presence)), place.x[-1]
    chart = starting_chart(flow, z, presence.tempo)
    on_time = keeps_time(flow, z, equations.period(flow.frame.params) if equations.forced else None)

    # An entry that reads no other and grows at every size, such as an uneaten supply, grows for ever.
    far = -2 * np.log(precision.eps())
    rung = lambda by: flow.steady(_raised(flow, chart, z, community.isolated, by))[0]
    pinned = community.isolated & presence.live & ~chart.signed & (flow.steady(z)[0] > 0)
    pinned &= jnp.all(jax.vmap(rung)(jnp.linspace(0, far, 64)) > 0, axis=0)
    huge = equations.decode(_raised(flow, chart, z, pinned, far), presence.sign)
    history = community.history(equations, pinned, huge)
    presence, place = presence._replace(history=history), starting_place(method, history)
    chart = select(pinned.any(), starting_chart(flow, place.x[-1], presence.tempo), chart)

    zero, no, nowhere = jnp.zeros(()), jnp.asarray(False), jnp.zeros(z.shape, bool)
    search = Search(
        phase=code(Phase.WANDER),
        status=code(Status.OK),
        kind=code(Kind.UNDECIDED),
        place=place,
        presence=presence._replace(live=presence.live & ~pinned),
        started_live=presence.live & ~pinned,
        pinned=pinned,
        chart=chart,
        section=chart,
        epoch=Epoch(code(-1), z, z, code(0), zero, no, no, no, nowhere),
        loop=Loop(zero, zero, zero, zero + 1, code(0), no),
        candidate=Candidate(z, nowhere, zero, no, code(0), no, no, nowhere),
        last_epoch=code(jnp.where(jnp.isnan(community.elsewhere).all(), _LAST_EPOCH, _LAST_EPOCH_ELSEWHERE)),
        near=zero + 0.1,
        elapsed=zero,
        undisturbed=~pinned.any(),
        doubt=jnp.zeros_like(z),
        exponent=zero,
    )
    valid = community.member.valid
    if equations.delays is not None:  # another history would change an integral that the rates conserve
        valid &= jnp.isnan(community.elsewhere).all() | ~newton.is_singular(flow, chart, z)
    status = jnp.select(
        [~valid, ~on_time, ~saturates(flow, place.x[-1], pinned)],
        [Status.INVALID_INPUT, Status.TIME_DEPENDENT, Status.BLOW_UP],
        Status.OK,
    )
    return select(status == Status.OK, search, give_up(search, status))


def at_equilibrium(method: Method, active: Array, community: Community, found: Found) -> Search:
    """A search that has ended on this equilibrium, whether or not it attracts."""
    search, flow = begin(method, active, community), flow_of(method, frame_of(method, community, found.presence))
    place = search.place._replace(x=jnp.broadcast_to(found.z, search.place.x.shape))
    doubt = jnp.fmin(newton.doubt(flow, found.chart, found.z), newton.step_sizes(flow, found.chart, found.z))
    there = search._replace(
        place=place, presence=found.presence, pinned=search.pinned & False, chart=found.chart, doubt=doubt
    )
    return conclude(there, jnp.where(found.status == Status.OK, Kind.POINT, Kind.UNDECIDED), found.status)


def _next_epoch(method: Method, search: Search) -> Search:
    """Neither a point nor a cycle: wander on, unless enough has been seen."""
    epoch = search.epoch
    long = epoch.number >= _APERIODIC_EPOCH
    more = search._replace(phase=code(Phase.WANDER), candidate=search.candidate._replace(collapsed=jnp.asarray(False)))
    more = select(epoch.number >= search.last_epoch, give_up(search, Status.NOT_CONVERGED), more)
    more = select(long & epoch.stiff & (epoch.laps < 8), give_up(search, Status.STIFF), more)
    return select(long & epoch.stationary, conclude(bury(method, search, epoch.faded), Kind.APERIODIC), more)


def _no_point(method: Method, search: Search) -> Search:
    return select(search.epoch.returned, search._replace(phase=code(Phase.POLISH)), _next_epoch(method, search))


def _nudged(method: Method, search: Search, condition: Array) -> Search:
    """Push an orbit off something unstable on which only symmetry, or an exact start, keeps it."""
    x = search.place.x
    push = jnp.where(condition & search.presence.live, 1e-3 * np.cos(2.4 * np.arange(x.shape[-1]) + 0.5), 0)
    x = jnp.where(method.equations.is_log, x + push, x * (1 + push))
    return search._replace(place=search.place._replace(x=x), undisturbed=search.undisturbed & ~condition)


def _where_it_stands(flow: Flow, z: Array) -> newton.Rest:
    """A delay model that conserves an integral has no steady equation for it, so only waiting finds its point."""
    rates, gross = flow.steady(z)
    gone = flow.equations.is_abundance & (level(flow.equations, z) < np.log(precision.trace())) & (rates <= 0)
    gone &= flow.frame.live
    still = jnp.all(gone | (jnp.abs(rates) <= 100 * flow.frame.rtol * gross))
    return newton.Rest(z, gone, still, jnp.zeros_like(z), jnp.zeros_like(z))


def seek(method: Method, active: Array, community: Community, search: Search) -> Search:
    equations, z, chart = method.equations, search.place.x[-1], search.chart
    if equations.forced:  # a point is then a cycle of no amplitude
        return _no_point(method, search)
    flow = flow_of(method, frame_of(method, community, search.presence))
    collapsing = jnp.zeros(z.shape, bool)
    if equations.vanish_together.any():  # they are held where they are, so that their ratios stay
        collapsing = collapse.lasting(flow, z, search.presence.history.start)
        flow = flow_of(method, flow.frame._replace(live=flow.frame.live & ~collapsing))
    rest = newton.settle(flow, chart, z, search.presence.tempo, 0.2, False, active)
    rest = rest._replace(gone=rest.gone & ~collapsing, z=jnp.where(collapsing, z, rest.z))
    if equations.delays is not None:
        rest = select(newton.is_singular(flow, chart, z), _where_it_stands(flow, z), rest)
    vanished = equations.is_abundance & ~rest.gone & (level(equations, rest.z) < level(equations, z) - 15)
    lingering = jnp.max(jnp.where(rest.gone, 0.1 * chart.weight(equations, z), 0))
    recent = chart.gaps(equations, search.place.x, z).max(axis=0)  # with delays, the past must be near too
    distance = jnp.maximum(jnp.max(jnp.where(rest.gone | vanished | ~flow.free, 0, rest.path + recent)), lingering)
    direct = (search.epoch.laps <= 1) & jnp.all(~flow.free | (rest.path <= 1.5 * jnp.abs(rest.net) + 0.02))
    candidate = search.candidate._replace(
        z=rest.z,
        gone=rest.gone | collapsing,
        distance=distance,
        direct=direct,
        vanished=code(vanished.sum()),
        collapsing=collapsing,
    )
    promising = rest.converged & ((direct & ~collapsing.any()) | (distance < cycles.COLLAPSED))
    # Implicit Euler steps do not keep the direction in which several states near zero.
    nearing_zero = rest.gone | vanished | (~equations.is_log & (rest.z == 0) & (z != 0))
    promising &= jnp.sum(equations.vanish_together & flow.frame.live & nearing_zero) + collapsing.any() <= 1
    if search.place.fresh is not None:
        promising &= ~search.place.fresh
    return select(promising, search._replace(phase=code(Phase.TEST), candidate=candidate), _no_point(method, search))


def test(method: Method, active: Array, community: Community, search: Search) -> Search:
    candidate = search.candidate
    there = search._replace(place=search.place._replace(x=jnp.broadcast_to(candidate.z, search.place.x.shape)))
    there = bury(method, there, candidate.gone)
    frame = frame_of(method, community, there.presence)
    seen = frame._replace(sign=jnp.where(candidate.collapsing, search.presence.sign, frame.sign))
    roots = spectrum(method, seen, search.chart, candidate.z, search.presence.live & ~candidate.collapsing)
    exponent = roots.leading
    if method.equations.vanish_together.any():
        rates = collapse.growth(flow_of(method, seen._replace(live=search.presence.live)), candidate.z)
        exponent = jnp.maximum(exponent, jnp.max(jnp.where(candidate.collapsing & (rates < 0), rates, -jnp.inf)))
    arrived = candidate.distance < 100 * frame.rtol
    # On a line of equilibria only the orbit itself knows where it stops.
    flat = 1e3 * roots.margin if method.equations.delays is None else 100 * frame.rtol * roots.scale
    on_a_line = jnp.sum(jnp.abs(roots.roots) < flat) > candidate.vanished
    neutral = (roots.leading <= flat) & (arrived | (~on_a_line & (candidate.collapsed | (candidate.vanished > 0))))
    attracts = jnp.isfinite(roots.scale) & (neutral | ((roots.leading < -roots.margin) & ~on_a_line))

    size = newton.step_sizes(flow_of(method, frame), search.chart, candidate.z)
    doubt = jnp.where(
        on_a_line, 1e3 * frame.rtol * size, newton.doubt(flow_of(method, frame), search.chart, candidate.z)
    )
    found = conclude(there._replace(doubt=jnp.fmin(doubt, size), exponent=exponent), Kind.POINT)
    repels = roots.leading > jnp.where(on_a_line, flat, roots.margin)
    search = search._replace(candidate=candidate._replace(repels=repels))
    return select(attracts, found, _no_point(method, _nudged(method, search, repels & (candidate.distance < 1e-6))))


def polish(method: Method, active: Array, community: Community, search: Search) -> Search:
    result = cycles.polish(method, community, search, active)
    loop, largest = result.loop, jnp.max(jnp.abs(result.multipliers))
    converged, stable = (
        result.outcome == cycles.CONVERGED,
        largest <= 1 + jnp.maximum(result.margin, 300 * community.member.rtol),
    )
    there = search._replace(place=result.place, loop=loop, epoch=search.epoch._replace(returned=jnp.asarray(False)))
    found = bury(method, there, result.doomed)._replace(
        doubt=result.doubt * search.chart.size(method.equations, result.place.x[-1]),
        exponent=jnp.log(largest) / loop.period if method.equations.forced else jnp.zeros(()),
    )
    shrunk = there._replace(
        phase=code(Phase.SEEK),
        candidate=search.candidate._replace(collapsed=jnp.asarray(True)),
        undisturbed=jnp.asarray(False),
    )
    # An unstable cycle may lie between the loops of a doubled one, so the next return must be closer.
    unstable, missed = converged & ~stable, search.loop.residual / search.loop.amplitude
    doubled = (unstable | (jnp.min(result.multipliers.real) < -1)) & (missed > 1e-5)
    again = search._replace(near=jnp.where(doubled, jnp.maximum(missed / 4, 1e-5), search.near))
    again = _next_epoch(method, _nudged(method, again, unstable & (missed <= 1e-5)))
    again = select(result.outcome == cycles.SHRUNK, shrunk, again)
    again = select(result.outcome == cycles.BLURRED, give_up(search, Status.HISTORY_EXCEEDED), again)
    return select(converged & stable, conclude(found, Kind.CYCLE), again)


STAGES = {Phase.WANDER: wander, Phase.SEEK: seek, Phase.TEST: test, Phase.POLISH: polish}
