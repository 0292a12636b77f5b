"""One member's states at given times, by the batched loop."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.integrate.events import DEAD
from jaxeco.integrate.loops import running
from jaxeco.integrate.step_control import while_any
from jaxeco.integrate.stepper import Cursor, Flow, Frame, Method, Place, code, in_lanes
from jaxeco.kinds.delay.history import history_of
from jaxeco.kinds.delay.stepper import DelayFlow, flow_of
from jaxeco.numerics import precision
from jaxeco.status import Status
from jaxeco.system.equations import Equations
from jaxeco.system.members import Member

# Steps between looks at a run's pace.
_STRETCH = 4096


class Run(NamedTuple):
    member: Member
    times: Float[Array, " t"]
    most_steps: Array
    impatient: Array  # give up as soon as the pace shows that `most_steps` will not do


class Path(NamedTuple):
    y: Float[Array, "t n"]
    log_y: Float[Array, "t n"]
    drift: Float[Array, " derived"]


def longest_step(equations: Equations, member: Member, span: Array) -> Array:
    """A cap on the step, so that a run at rest does not leap over a season or a pulse."""
    if equations.forced:
        return lax.stop_gradient(jnp.minimum(equations.period(member.params) / 16, span))
    return lax.stop_gradient(span / 64 if equations.reads_time else span)


def begin(method: Method, run: Run) -> tuple[Flow, Place]:
    equations, member, times = method.equations, run.member, run.times
    history = history_of(equations, member, times[0])
    z, sign = equations.encode(history.start)
    longest = longest_step(equations, member, times[-1] - times[0])
    frame = Frame(member.params, sign, jnp.ones(z.shape, bool), member.rtol, member.atol, longest)
    floors = None if equations.events is None else equations.events.floors(member.params)
    return flow_of(method, frame._replace(history=history, floors=floors)), Place(
        z[None], times[0], fresh=jnp.asarray(True)
    )


def path_of(flow: Flow, z: Float[Array, "t n"], end: Cursor, status: Array) -> Path:
    """Densities and their logs. A failure makes them NaN, and their derivatives with them."""
    is_log, sign = flow.equations.is_log, flow.frame.sign
    y = flow.equations.decode(z, sign)
    log_y = z + jnp.log(sign) if is_log.all() else jnp.where(is_log, z, 0) + jnp.log(jnp.where(is_log, sign, z))
    if flow.equations.events is not None:
        log_y = jnp.where(is_log & (z < DEAD / 2), -jnp.inf, log_y)
    spoil = jnp.where(status == Status.OK, 1, jnp.nan)
    drift = jnp.zeros(0)
    if isinstance(flow, DelayFlow) and flow.delays.derived.any():
        value, excess = flow.equations.decode(flow.flat(end.z), sign), flow.excess(end)
        drift = jnp.abs(excess) / (jnp.maximum(jnp.abs(value), jnp.abs(value - excess)) + precision.tiny())
        drift = lax.stop_gradient(drift[np.flatnonzero(flow.delays.derived)])
    return Path(y * spoil, log_y * spoil, drift * spoil)


@in_lanes
def trajectory(method: Method, active: Array, run: Run) -> tuple[Path, Array]:
    flow, place = begin(method, run)
    times = run.times
    most_steps = run.most_steps + times.size
    active = active & run.member.valid & jnp.all(jnp.diff(times) >= 0)
    going = lambda cursor, index, limit: active & running(cursor, limit) & (index < times.size)

    def stretch(carry: tuple[Cursor, Array, Array], on: Array) -> tuple[Cursor, Array, Array]:
        before = carry[0]
        limit = jnp.minimum(before.steps + _STRETCH, most_steps)
        keep_going = lambda c: going(c[0], c[1], limit)
        cursor, index, out = while_any(keep_going, lambda c, on: _to_next_output(flow, times, limit, *c, on), carry)
        pace = (cursor.t - before.t) / _STRETCH
        hopeless = (times[-1] - cursor.t > pace * (most_steps - cursor.steps)) & (index < times.size)
        stiff = flow.is_stiff(cursor)
        stop = on & hopeless & (cursor.status == Status.OK) & (run.impatient | stiff)
        cause = jnp.where(stiff & ~run.impatient, Status.STIFF, Status.MAX_STEPS)
        return cursor._replace(status=code(jnp.where(stop, cause, cursor.status))), index, out

    start = flow.launch(place), code(0), jnp.zeros((times.size + 1, flow.layout.size), precision.real())
    cursor, index, out = while_any(lambda c: going(c[0], c[1], most_steps), stretch, start)
    status = flow.verdict(cursor)
    status = jnp.where((status == Status.OK) & (index < times.size), Status.MAX_STEPS, status)
    status = code(jnp.where(active, jnp.where(index == times.size, Status.OK, status), Status.INVALID_INPUT))
    return path_of(flow, out[:-1], cursor, status), status


def _to_next_output(
    flow: Flow, times: Array, limit: Array, cursor: Cursor, index: Array, out: Array, active: Array
) -> tuple[Cursor, Array, Array]:
    """Step until some member of the batch is at an output time, then store it.

    Steps end exactly on the output times. With delays, where many short steps would fill the buffer, outputs
    are interpolated, unless one may fall on a pulse. The store stays outside the inner loop, which XLA can
    then compile as one kernel.
    """
    until = times[jnp.minimum(index, times.size - 1)]
    interpolated = isinstance(flow, DelayFlow) and not flow.equations.pulsed
    short = lambda c: active & running(c, limit) & (c.t < until)
    there = lambda c: active & (c.t >= until) & (c.status == Status.OK)
    cursor = lax.while_loop(
        lambda c: eqxi.unvmap_any(short(c)) & ~eqxi.unvmap_any(there(c)),
        lambda c: flow.advance(c, short(c), times[-1] if interpolated else until)[0],
        cursor,
    )
    row = jnp.where(there(cursor), index, times.size)  # the spare last row takes what is not wanted
    return cursor, index + there(cursor), lax.dynamic_update_index_in_dim(out, flow.state_at(cursor, until), row, 0)
