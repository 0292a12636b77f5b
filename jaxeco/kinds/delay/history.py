"""A delay model's state up to and at the start of a run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxeco.integrate.records import History
from jaxeco.integrate.step_control import error_ratio
from jaxeco.numerics import precision
from jaxeco.numerics.batched import while_any
from jaxeco.symbolic.layout import Layout, Leaves
from jaxeco.system.delays import Delays
from jaxeco.system.equations import Equations
from jaxeco.system.members import Member

_MOST_ITERATIONS = 300
_ACCEPTABLE_CHANGE = 1e4  # in tolerances: rounding may keep the iteration from meeting the tolerance itself


class _StartGuess(NamedTuple):
    start: Float[Array, " n"]
    change: Array  # in tolerances
    iterations: Array


def at(delays: Delays, history: History, params: Leaves, s: Array) -> Float[Array, " n"]:
    return jnp.where(history.scripted, delays.history(s, params), history.start)


def of_member(equations: Equations, member: Member, t: ArrayLike, held: ArrayLike, values: ArrayLike) -> History:
    start, delays = equations.states.join(member.start), equations.form
    assert isinstance(delays, Delays)
    t = jnp.asarray(t, start.dtype)
    start = jnp.where(delays.scripted & ~member.overridden, delays.history(t, member.params), start)
    free = ~jnp.broadcast_to(held, start.shape)
    history = History(jnp.where(free, start, values), delays.scripted & free)
    if not delays.derived.any():
        return history
    return _with_integrals(delays, equations.states, member.params, t, history, delays.derived & free)


def _with_integrals(
    delays: Delays, layout: Layout, params: Leaves, t: Array, history: History, derived: Array
) -> History:
    """Give each derived state the value of its integral over the history; NaN if there is none."""
    tolerance = 100 * precision.eps()

    def improve(old: _StartGuess, on: Array) -> _StartGuess:
        x = old.start
        past = lambda _, s: layout.split(jax.vmap(lambda s: at(delays, history._replace(start=x), params, s))(s))
        new = x - jnp.where(derived, delays.excess(t, layout.split(x), params, past), 0)
        new = jnp.where(derived & (new < 0), x / 4, new)  # Newton's step on a duration may overshoot
        allowed = lax.stop_gradient(tolerance * jnp.abs(new) + precision.tiny())
        change = error_ratio(new - x, new, allowed, jnp.asarray(tolerance))
        return _StartGuess(jnp.where(on, new, x), jnp.where(on, change, old.change), old.iterations + on)

    going = lambda last: (last.change > 1) & (last.iterations < _MOST_ITERATIONS) & jnp.isfinite(last.start).all()
    found = while_any(going, improve, _StartGuess(history.start, jnp.full((), jnp.inf), jnp.zeros((), int)))
    return history._replace(start=found.start * jnp.where(derived & ~(found.change < _ACCEPTABLE_CHANGE), jnp.nan, 1))
