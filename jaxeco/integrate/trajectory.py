"""One member's states at given times, by the batched loop."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeco.integrate.flow import Cursor, Flow, Frame, Method, Place, code, in_lanes
from jaxeco.integrate.loops import running, while_any
from jaxeco.model import precision
from jaxeco.model.equations import Equations
from jaxeco.model.members import Member
from jaxeco.model.status import Status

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


def longest_step(equations: Equations, member: Member, span: Array) -> Array:
    """A cap on the step, so that a run at rest does not leap over a season or a pulse."""
    if equations.forced:
        return lax.stop_gradient(jnp.minimum(equations.period(member.params) / 16, span))
    return lax.stop_gradient(span / 64 if equations.reads_time else span)


def begin(method: Method, run: Run) -> tuple[Flow, Place]:
    equations, member, times = method.equations, run.member, run.times
    z, sign = equations.encode(equations.states.join(member.start))
    longest = longest_step(equations, member, times[-1] - times[0])
    frame = Frame(member.params, sign, jnp.ones(z.shape, bool), member.rtol, member.atol, longest)
    return Flow(method, frame), Place(z[None], times[0])


def path_of(flow: Flow, z: Float[Array, "t n"], status: Array) -> Path:
    """Densities and their logs. A failure makes them NaN, and their derivatives with them."""
    is_log, sign = flow.equations.is_log, flow.frame.sign
    y = flow.equations.decode(z, sign)
    log_y = z + jnp.log(sign) if is_log.all() else jnp.where(is_log, z, 0) + jnp.log(jnp.where(is_log, sign, z))
    spoil = jnp.where(status == Status.OK, 1, jnp.nan)
    return Path(y * spoil, log_y * spoil)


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

    start = flow.launch(place), code(0), jnp.zeros((times.size, flow.layout.size), precision.real())
    cursor, index, out = while_any(lambda c: going(c[0], c[1], most_steps), stretch, start)
    status = flow.verdict(cursor)
    status = jnp.where((status == Status.OK) & (index < times.size), Status.MAX_STEPS, status)
    status = code(jnp.where(active, jnp.where(index == times.size, Status.OK, status), Status.INVALID_INPUT))
    return path_of(flow, out, status), status


def _to_next_output(
    flow: Flow, times: Array, limit: Array, cursor: Cursor, index: Array, out: Array, active: Array
) -> tuple[Cursor, Array, Array]:
    """Step until some member of the batch is at an output time, then store it.

    Steps end exactly on the output times. The store stays outside the inner loop, which XLA can then
    compile as one kernel.
    """
    until = times[jnp.minimum(index, times.size - 1)]
    short = lambda c: active & running(c, limit) & (c.t < until)
    there = lambda c: active & (c.t >= until) & (c.status == Status.OK)
    cursor = lax.while_loop(
        lambda c: eqxi.unvmap_any(short(c)) & ~eqxi.unvmap_any(there(c)),
        lambda c: flow.advance(c, short(c), until)[0],
        cursor,
    )
    row = jnp.where(there(cursor), index, times.size)
    # The second term is zero, but carries the derivative with respect to a repeated output time.
    z = flow.flat(cursor.z) + jnp.nan_to_num(flow.flat(cursor.dz)) * (until - cursor.t)
    return cursor, index + there(cursor), out.at[row].set(z, mode="drop")
