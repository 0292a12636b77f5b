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

from jaxeco.coexistence.invasion import Invader, orbit_stepper
from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.community import Community
from jaxeco.integrate import runge_kutta
from jaxeco.integrate.adaptive import AdaptiveStepper
from jaxeco.integrate.loops import running
from jaxeco.integrate.records import SolverState
from jaxeco.integrate.stepper import Method, Shortcut, Stepper
from jaxeco.numerics import linear
from jaxeco.numerics.batched import as_stepping_loop, directional, int32, select, while_any
from jaxeco.status import Kind
from jaxeco.symbolic.layout import Leaves

_TAPE = 2048  # steps; a longer lap is left to forward derivatives
_NEUTRAL = 1e5  # and so is a cycle whose displacements last about this many laps


class _Taped(NamedTuple):
    """A run with a record of its steps."""

    state: SolverState
    rows: Float[Array, "steps n+2"]  # the time, length and first state of each step
    filled: Array


class _Backward(NamedTuple):
    steps_left: Array
    weights: Float[Array, " n"]  # of the state after those steps
    gradient: Leaves  # through the later ones


def applies(method: Method) -> bool:
    is_smooth = method.allows(Shortcut.CYCLE_ADJOINT) and not method.equations.switches.nodes
    return is_smooth and method.solver is None and not method.invader_stages and not method.conserves


def _lap(stepper: Stepper, search: Search, z: Array, active: Array) -> tuple[Array, _Taped]:
    until = search.latest.t + search.recurrence.period

    def step(old: _Taped, on: Array) -> _Taped:
        state, trial, taken = stepper.advance(old.state, on, until)
        row = lax.stop_gradient(jnp.concatenate([old.state.t[None], trial.h[None], stepper.flat(old.state.z)]))
        return _Taped(state, lax.dynamic_update_index_in_dim(old.rows, row, old.filled, 0), old.filled + taken)

    going = lambda run: active & running(run.state, 8 * _TAPE) & (run.state.t < until) & (run.filled < _TAPE)
    start = _Taped(stepper.start(search.latest._replace(rows=z[None])), jnp.zeros((_TAPE + 1, z.size + 2)), int32(0))
    end = as_stepping_loop(lambda: while_any(going, step, start))
    return stepper.flat(end.state.z), end


def _time_unit(stepper: Stepper, params: Leaves) -> Array:
    """1, with the relative derivative of a forcing period, in proportion to which all times move."""
    period = stepper.equations.period(params) if stepper.equations.forced else jnp.ones(())
    return period / lax.stop_gradient(period)


def _backwards(stepper: Stepper, tape: _Taped, weights: Array, active: Array) -> Leaves:
    """The gradient, in the parameters, of the weighted state at the lap's end."""

    def replay(row: Array, z: Array, params: Leaves) -> Array:
        own, (t, h) = stepper.with_constants(params=params), row[:2] * _time_unit(stepper, params)
        assert isinstance(own, AdaptiveStepper)
        return own.flat(runge_kutta.rolled_step(own.tableau, own.rate, t, own.layout.split(z), None, h).z)

    def step_back(old: _Backward, on: Array) -> _Backward:
        row = tape.rows[old.steps_left - 1]
        weights, part = jax.vjp(lambda *inputs: replay(row, *inputs), row[2:], stepper.constants.params)[1](old.weights)
        return select(on, _Backward(old.steps_left - 1, weights, jax.tree.map(jnp.add, old.gradient, part)), old)

    start = _Backward(tape.filled, weights, jax.tree.map(jnp.zeros_like, stepper.constants.params))
    return while_any(lambda last: active & (last.steps_left > 0), step_back, start).gradient


def gradient(method: Method, active: Array, community: Community, search: Search, invader: Invader) -> Community:
    """Zero but for the parameters, and NaN there if this way does not serve."""
    stepper, z, period = orbit_stepper(method, community, search, invader), search.latest.z, search.recurrence.period
    live, size, forced = search.presence.live, search.scales.size(method.equations, z), method.equations.forced
    active = active & (search.kind == Kind.CYCLE)
    end, image, tape = directional(lambda z: _lap(stepper, search, z, active), z, jnp.diag(size * live))
    rate, velocity = invader @ (end - z) / period, stepper.flat(tape.state.dz)

    # Along a free-running cycle, one more equation fixes the period and one more multiplier the phase.
    along = jnp.where(live & (not forced), velocity / size, 0)
    length, corner = jnp.where(forced, 1, jnp.linalg.norm(along)), jnp.full((1, 1), forced, z.dtype)
    matrix = jnp.block([[image / size * live - jnp.eye(z.size), along[:, None] / length], [along / length, corner]])
    inverse = linear.inverse(matrix)
    multipliers = -inverse @ jnp.append(image @ invader, (invader @ velocity - rate) / length)

    serves = active & (tape.state.t >= search.latest.t + period) & (jnp.abs(inverse).max() < _NEUTRAL)
    direct = _backwards(stepper, tape, (jnp.where(live, multipliers[:-1] / size, 0) + invader) / period, serves)
    of_period = jax.grad(lambda params: _time_unit(stepper, params))(stepper.constants.params)
    slopes = jax.tree.map(lambda a, b: jnp.where(serves, a - rate * b, jnp.nan), direct, of_period)
    zeros = jax.tree.map(jnp.zeros_like, community)
    return zeros._replace(member=zeros.member._replace(params=slopes))
