"""The equilibrium at which the orbit from the start comes to rest.

On a line of equilibria, such as those of an epidemic that has burnt out, the rates do not single out a point. The
value that a counter ends on is not in the rates either.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.dynamics.community import Chart, Community, at_start, frame_of, level, starting_chart, starting_place
from jaxeco.dynamics.equilibria import newton
from jaxeco.dynamics.equilibria.finding import Found, Point, examine
from jaxeco.integrate.loops import running, survey_until
from jaxeco.integrate.step_control import while_any
from jaxeco.integrate.stepper import Cursor, Flow, Method, code, select
from jaxeco.kinds.delay.stepper import flow_of
from jaxeco.numerics import precision
from jaxeco.status import Status

_MOST_STEPS = 50_000
_RTOL = 1e-12  # near to rounding, as Newton's method would be
_NUDGE = 1e-2  # by which a point is moved, to see whether Newton's method comes back to it
_SAME_POINT = 1e-4  # loose, since that method is slow at a fold


class _Run(NamedTuple):
    cursor: Cursor
    chart: Chart  # with each entry's peak over the whole run
    gone: Bool[Array, " n"]
    at_rest: Array


def _run_to_rest(flow: Flow, start: _Run, active: Array) -> _Run:
    """Double the length of the run until nothing changes but what has all but vanished."""
    equations = flow.equations

    def double(old: _Run, on: Array) -> _Run:
        passage = survey_until(flow, old.cursor, 2 * old.cursor.t + 10 * old.cursor.first, _MOST_STEPS, on)
        chart, z = old.chart.after(equations, passage.low, passage.high), flow.flat(passage.cursor.z)
        chart = chart._replace(peak=jnp.maximum(chart.peak, old.chart.peak))
        highest = jnp.maximum(level(equations, passage.low), level(equations, passage.high))
        rates, gross = flow.steady(z)
        shrinks = jnp.where(equations.is_log, rates, rates * z) <= 0
        gone = flow.frame.live & (highest < chart.peak + 2 * np.log(precision.eps())) & (shrinks | ~equations.is_log)
        still = chart.gaps(equations, passage.low, passage.high) <= 100 * flow.frame.rtol
        # A log that falls ever so slowly is still on its way, unless what moves it has gone.
        balanced = gone.any() | (jnp.abs(rates) <= precision.eps() ** 0.5 * gross)
        return select(on, _Run(passage.cursor, chart, gone, jnp.all(gone | (still & balanced))), old)

    return while_any(lambda run: active & running(run.cursor, _MOST_STEPS) & ~run.at_rest, double, start)


def _is_isolated(method: Method, community: Community, found: Found, active: Array) -> Array:
    """A point with a zero eigenvalue may be a fold, and not part of a line."""
    flow = flow_of(method, frame_of(method, community, found.presence))
    size = newton.step_sizes(flow, found.chart, found.z)
    nudged = found.z + _NUDGE * size * flow.frame.live * (1.5 + np.cos(2.4 * np.arange(size.size)))
    again = newton.settle(flow, found.chart, nudged, found.presence.tempo, 1.2, True, active)
    return again.converged & jnp.all(jnp.abs(again.z - found.z) < _SAME_POINT * size)


def where_the_start_leads(
    method: Method, active: Array, community: Community, point: Point, found: Found, counters: Bool[Array, " n"]
) -> tuple[Point, Found, Float[Array, " n"]]:
    """The point to give in place of `found`, which may be that one; and the `counters` there, or NaN."""
    equations, counting = method.equations, community._replace(absent=community.absent & ~counters)
    presence = at_start(method, counting)
    rtol = jnp.asarray(max(_RTOL, 50 * precision.eps()))
    flow = flow_of(method, frame_of(method, counting, presence, jnp.inf)._replace(pull=None, rtol=rtol))
    place = starting_place(method, presence.history)
    chart = starting_chart(flow, place.x[-1], presence.tempo)
    run = _run_to_rest(flow, _Run(flow.launch(place), chart, counters & False, jnp.asarray(False)), active)

    end = jnp.where(run.gone & ~equations.is_log, 0, flow.flat(run.cursor.z))
    left = presence._replace(live=presence.live & ~counters).without(equations, run.gone)
    reached = examine(method, community, jnp.where(counters, 0, end), left, run.chart, run.at_rest)
    usable, arrived = found.status == Status.OK, reached[1].status == Status.OK
    on_a_line = usable & found.singular & ~_is_isolated(method, community, found, active & usable & found.singular)
    unanswered = found._replace(status=code(Status.NOT_CONVERGED), stable=jnp.asarray(False))
    instead = select(arrived, reached, (point, select(usable, unanswered, found)))
    point, found = select(on_a_line | ~usable, instead, (point, found))

    there = jnp.abs(point.y - reached[0].y) <= _SAME_POINT * (jnp.abs(point.y) + _SAME_POINT * run.chart.typical)
    return point, found, jnp.where(arrived & there.all(), end, jnp.nan)
