"""The state of the search for an attractor, and the laps by which an orbit is followed."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.dynamics.community import Chart, Community, Presence, frame_of
from jaxeco.integrate.loops import Passage, run_to_section, survey_until
from jaxeco.integrate.step_control import while_any
from jaxeco.integrate.stepper import Cursor, Flow, Frame, Method, Place, code, select
from jaxeco.kinds.delay.stepper import DelayFlow
from jaxeco.numerics import precision
from jaxeco.status import Kind, Status
from jaxeco.symbolic.layout import Leaves


class Phase(IntEnum):
    """What a member needs next."""

    WANDER = 0  # follow the orbit for an epoch
    SEEK = 1  # look for an equilibrium nearby
    TEST = 2  # find whether that equilibrium attracts
    POLISH = 3  # Newton's method on the return map
    DONE = 4


class Loop(NamedTuple):
    """The last time that the orbit came back near where it had been."""

    period: Array
    gap: Array  # between its last two crossings of the section
    residual: Array  # how far it missed, in the chart
    amplitude: Array  # in the chart, and at most 1
    steps: Array
    flat: Array  # a forced orbit that does not move


class Epoch(NamedTuple):
    """What one stretch of wandering saw."""

    number: Array
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    laps: Array
    duration: Array
    returned: Array  # it ended at such a return, and Newton's method is worth trying from there
    stationary: Array  # it oscillated throughout, within the same bounds as the epoch before
    stiff: Array
    faded: Bool[Array, " n"]  # fell far below the epoch before


class Candidate(NamedTuple):
    """An equilibrium that the orbit may be heading for."""

    z: Float[Array, " n"]
    gone: Bool[Array, " n"]
    distance: Array
    direct: Array  # the way there is monotone, with no oscillation in sight
    vanished: Array  # how many entries shrank to nothing without being driven out
    collapsed: Array  # Newton's method shrank a loop onto it
    repels: Array
    collapsing: Bool[Array, " n"]  # of those `gone`, the ones that the orbit itself has shown to be lost


class Search(NamedTuple):
    phase: Array
    status: Array
    kind: Array
    place: Place
    presence: Presence
    started_live: Bool[Array, " n"]
    pinned: Bool[Array, " n"]  # grows for ever, and is held at a huge value to which the rest are insensitive
    chart: Chart
    section: Chart  # the chart that defined the section during the last epoch
    epoch: Epoch
    loop: Loop
    candidate: Candidate
    last_epoch: Array
    near: Array  # what share of its amplitude an orbit may miss by, to count as having returned
    elapsed: Array
    undisturbed: Array  # `place` is where the start is after `elapsed`
    doubt: Float[Array, " n"]  # a bound on the error of each coordinate, once done
    exponent: Array  # the largest Lyapunov exponent of a point or cycle


def conclude(search: Search, kind: Any, status: Any = Status.OK) -> Search:
    return search._replace(phase=code(Phase.DONE), kind=code(kind), status=code(status))


def give_up(search: Search, status: Any) -> Search:
    return conclude(search, jnp.where(status == Status.BLOW_UP, Kind.UNBOUNDED, Kind.UNDECIDED), status)


def bury(method: Method, search: Search, gone: Array) -> Search:
    x = jnp.where(gone & ~method.equations.is_log, 0, search.place.x)
    return search._replace(place=search.place._replace(x=x), presence=search.presence.without(method.equations, gone))


def loop_frame(method: Method, community: Community, search: Search, amplitude: Array) -> Frame:
    """A frame whose tolerance is relative to the oscillation, however small that is."""
    frame = frame_of(method, community, search.presence)
    rtol = jnp.maximum(frame.rtol * jnp.clip(amplitude, 1e-4, 1), 50 * precision.eps())
    return frame._replace(rtol=lax.stop_gradient(rtol))


def closure(flow: Flow) -> Array:
    """How closely, in the chart, an orbit can be expected to meet itself."""
    return 20 * flow.frame.rtol


def amplitude_of(flow: Flow, chart: Chart, low: Array, high: Array) -> Array:
    spans = chart.gaps(flow.equations, low, high) * chart.weight(flow.equations, high)
    return jnp.ones(()) if flow.equations.forced else jnp.max(jnp.where(flow.free, spans, 0))


def miss(flow: Flow, chart: Chart, old: Array, new: Array, high: Array) -> Array:
    """The distance between two crossings. A species on its way out counts for less as it becomes rare."""
    weight = jnp.where(new < old, chart.weight(flow.equations, high), 1)
    return jnp.max(jnp.where(flow.free, chart.gaps(flow.equations, old, new) * weight, 0))


def years_in(t: Array, period: Any) -> Array:
    """How many whole periods have passed, counting one that is short only by rounding."""
    return lax.stop_gradient(jnp.floor(t / period + 1e3 * precision.eps() * (1 + t / period)))


def leg(flow: Flow, chart: Chart, cursor: Cursor, most_steps: Any, idle_steps: Any, active: Array) -> Passage:
    """Run to the end of the forcing period or, without one, to the next peak of a mix of log densities.

    Every bounded oscillation has such peaks, whatever its size, and equilibria lie among them. The mix is
    uneven so that no symmetry makes it constant, and leaves out the decline of a species that is dying.
    """
    equations = flow.equations
    if equations.forced:
        period = equations.period(flow.frame.params)
        return survey_until(flow, cursor, (years_in(cursor.t, period) + 1) * period, most_steps, active)
    layout = flow.layout
    mix = layout.split(flow.free * (1 + (0.618034 * np.arange(layout.size)) % 1))
    signed, typical = layout.split(chart.signed), layout.split(chart.typical)

    def section(z: Leaves, dz: Leaves) -> Array:
        total = jnp.zeros(())
        for i, x in enumerate(map(jnp.abs, flow.densities(z))):
            growth = dz[i] if equations.logged[i] else dz[i] / jnp.where(signed[i] | (x == 0), typical[i], x)
            common = jnp.where(signed[i] | (growth > 0), 1, x / (x + 1e-3 * typical[i]))
            total += jnp.sum(mix[i] * growth * common)
        return total

    return run_to_section(flow, cursor, section, most_steps, idle_steps, active)


class Lap(NamedTuple):
    period: Array
    gap: Array
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    closed: Array
    lost: Array  # with delays: more of the past was needed than could be held
    blur: Array  # and how much, in the chart, sampling the past distorts it


def lap(
    flow: Flow, chart: Chart, place: Place, earliest: Array, same: Array, most_steps: Any, active: Array
) -> tuple[Place, Lap]:
    """The return map: to the first crossing after the time `earliest`, or within `same` of the start."""
    start = lax.stop_gradient(place.x[-1])

    def body(carry: tuple[Cursor, Lap, Array], on: Array) -> tuple[Cursor, Lap, Array]:
        cursor, before, _ = carry
        passage = leg(flow, chart, cursor, most_steps, most_steps, on)
        t, z = passage.cursor.t, flow.flat(passage.cursor.z)
        low, high = jnp.minimum(before.low, passage.low), jnp.maximum(before.high, passage.high)
        closed = passage.arrived & ((t - place.t >= earliest) | (miss(flow, chart, start, z, high) < same))
        now = Lap(t - place.t, t - cursor.t, low, high, closed, before.lost, before.blur)
        return passage.cursor, select(on, now, before), on & passage.arrived & ~closed

    zero, no = jnp.zeros(()), jnp.asarray(False)
    begun = flow.launch(place), Lap(zero, zero, start, start, no, no, zero), active
    cursor, result, _ = while_any(lambda carry: carry[2], body, begun)
    end = flow.place(cursor, place.span)
    if isinstance(flow, DelayFlow):
        blur = jnp.abs(flow.sampling_error(*lax.stop_gradient((cursor, end)))) / chart.size(flow.equations, end.x[3::7])
        result = result._replace(
            closed=result.closed & (cursor.memory.reach <= place.span),
            lost=(cursor.status == Status.HISTORY_EXCEEDED) | (cursor.t - place.span < cursor.memory.buffer.forgotten),
            blur=lax.stop_gradient(jnp.max(jnp.where(flow.frame.live, blur, 0))),
        )
    return end._replace(t=zero), result
