"""The gradient of an invasion rate on a cycle, in one lap forwards and one back, however many the parameters.

With Z the map over one period T, the cycle solves Z(z) = z and the rate is the invader's gain over T. Adding
multipliers times that equation to the rate, and choosing them so that the sum is stationary in z and T, leaves
the parameters' direct effect on one lap as the whole gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeco.coexistence.invasion import Invader, orbit_flow
from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.community import Community
from jaxeco.integrate import runge_kutta
from jaxeco.integrate.loops import running
from jaxeco.integrate.step_control import directional, while_any
from jaxeco.integrate.stepper import Cursor, Flow, Method, code, select
from jaxeco.numerics import linear
from jaxeco.status import Kind
from jaxeco.symbolic.layout import Leaves

_TAPE = 2048  # steps; a longer lap is left to forward derivatives
_NEUTRAL = 1e5  # and so is a cycle whose displacements last about this many laps


class _Tape(NamedTuple):
    rows: Float[Array, "steps n+2"]  # the time, length and first state of each step
    filled: Array


def applies(method: Method) -> bool:
    plain = method.equations.delays is None and method.equations.events is None and not method.equations.switches.nodes
    return plain and method.solver is None and not method.stages and not method.conserves


def _lap(flow: Flow, search: Search, z: Array, active: Array) -> tuple[Array, tuple[Cursor, _Tape]]:
    until = search.place.t + search.loop.period

    def body(carry: tuple[Cursor, _Tape], on: Array) -> tuple[Cursor, _Tape]:
        before, tape = carry
        cursor, trial, taken = flow.advance(before, on, until)
        row = lax.stop_gradient(jnp.concatenate([before.t[None], trial.h[None], flow.flat(before.z)]))
        return cursor, _Tape(lax.dynamic_update_index_in_dim(tape.rows, row, tape.filled, 0), tape.filled + taken)

    going = lambda c: active & running(c[0], 8 * _TAPE) & (c[0].t < until) & (c[1].filled < _TAPE)
    start = flow.launch(search.place._replace(x=z[None])), _Tape(jnp.zeros((_TAPE + 1, z.size + 2)), code(0))
    cursor, tape = while_any(going, body, start)
    return flow.flat(cursor.z), (cursor, tape)


def _stretch(flow: Flow, params: Leaves) -> Array:
    """1, with the relative derivative of a forcing period, in proportion to which all times move."""
    period = flow.equations.period(params) if flow.equations.forced else jnp.ones(())
    return period / lax.stop_gradient(period)


def _backwards(flow: Flow, tape: _Tape, weights: Array, active: Array) -> Leaves:
    """The gradient, in the parameters, of the weighted state at the lap's end."""

    def step(row: Array, z: Array, params: Leaves) -> Array:
        own, (t, h) = Flow(flow.method, flow.frame._replace(params=params)), row[:2] * _stretch(flow, params)
        return own.flat(runge_kutta.rolled_step(own.tableau, own.rate, t, own.layout.split(z), None, h).z)

    def body(carry: tuple[Array, Array, Leaves], on: Array) -> tuple[Array, Array, Leaves]:
        left, weights, total = carry
        row = tape.rows[left - 1]
        weights, part = jax.vjp(lambda *inputs: step(row, *inputs), row[2:], flow.frame.params)[1](weights)
        return select(on, (left - 1, weights, jax.tree.map(jnp.add, total, part)), carry)

    nothing = jax.tree.map(jnp.zeros_like, flow.frame.params)
    return while_any(lambda carry: active & (carry[0] > 0), body, (tape.filled, weights, nothing))[2]


def gradient(method: Method, active: Array, community: Community, search: Search, invader: Invader) -> Community:
    """Zero but for the parameters, and NaN there if this way does not serve."""
    flow, z, period = orbit_flow(method, community, search, invader), search.place.x[-1], search.loop.period
    live, size = search.presence.live, search.chart.size(method.equations, z)
    active = active & (search.kind == Kind.CYCLE)
    end, image, (cursor, tape) = directional(lambda z: _lap(flow, search, z, active), z, jnp.diag(size * live))
    rate, velocity = invader @ (end - z) / period, flow.flat(cursor.dz)

    # Along a free-running cycle, one more equation fixes the period and one more multiplier the phase.
    along = jnp.where(live & (not method.equations.forced), velocity / size, 0)
    length = jnp.where(method.equations.forced, 1, jnp.linalg.norm(along))
    corner = jnp.full((1, 1), method.equations.forced, z.dtype)
    matrix = jnp.block([[image / size * live - jnp.eye(z.size), along[:, None] / length], [along / length, corner]])
    inverse = linear.inverse(matrix)
    multipliers = -inverse @ jnp.append(image @ invader, (invader @ velocity - rate) / length)

    fit = active & (cursor.t >= search.place.t + period) & (jnp.abs(inverse).max() < _NEUTRAL)
    direct = _backwards(flow, tape, (jnp.where(live, multipliers[:-1] / size, 0) + invader) / period, fit)
    longer = jax.grad(lambda params: _stretch(flow, params))(flow.frame.params)
    slopes = jax.tree.map(lambda a, b: jnp.where(fit, a - rate * b, jnp.nan), direct, longer)
    zeros = jax.tree.map(jnp.zeros_like, community)
    return zeros._replace(member=zeros.member._replace(params=slopes))
