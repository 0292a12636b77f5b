"""The state up to and at the start of a run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.integrate.step_control import error_ratio, while_any
from jaxeco.numerics import precision
from jaxeco.symbolic.layout import Leaves
from jaxeco.system.equations import Equations
from jaxeco.system.members import Member

_MOST_ITERATIONS = 300


class History(NamedTuple):
    start: Float[Array, " n"]
    scripted: Bool[Array, " n"]  # entries that followed the model's history function; the rest were constant

    def at(self, equations: Equations, params: Leaves, s: Array) -> Float[Array, " n"]:
        assert equations.delays is not None
        return jnp.where(self.scripted, equations.delays.history(s, params), self.start)


def history_of(equations: Equations, member: Member, t: Any, held: Any = False, at: Any = 0.0) -> History:
    """The `held` entries are, and always were, `at` the given values."""
    start, delays = equations.states.join(member.start), equations.delays
    if delays is None:
        return History(jnp.where(held, at, start), jnp.zeros(start.shape, bool))
    t = jnp.asarray(t, start.dtype)
    start = jnp.where(delays.scripted & ~member.overridden, delays.history(t, member.params), start)
    free = ~jnp.broadcast_to(held, start.shape)
    history = History(jnp.where(free, start, at), delays.scripted & free)
    return _consistent(equations, member.params, t, history, delays.derived & free) if delays.derived.any() else history


def _consistent(equations: Equations, params: Leaves, t: Array, history: History, derived: Array) -> History:
    """Give each derived state the value of its integral over the history; NaN if there is none."""
    layout, delays, tolerance = equations.states, equations.delays, 100 * precision.eps()
    assert delays is not None

    def improve(carry: tuple[Array, Array, Array], on: Array) -> tuple[Array, Array, Array]:
        x, ratio, count = carry
        past = lambda _, s: layout.split(jax.vmap(lambda s: history._replace(start=x).at(equations, params, s))(s))
        new = x - jnp.where(derived, delays.excess(t, layout.split(x), params, past), 0)
        new = jnp.where(derived & (new < 0), x / 4, new)  # Newton's step on a duration may overshoot
        allowed = lax.stop_gradient(tolerance * jnp.abs(new) + precision.tiny())
        change = error_ratio(new - x, new, allowed, jnp.asarray(tolerance))
        return jnp.where(on, new, x), jnp.where(on, change, ratio), count + on

    going = lambda carry: (carry[1] > 1) & (carry[2] < _MOST_ITERATIONS) & jnp.isfinite(carry[0]).all()
    x, ratio, _ = while_any(going, improve, (history.start, jnp.full((), jnp.inf), jnp.zeros((), int)))
    return history._replace(start=x * jnp.where(derived & ~(ratio < 1e4), jnp.nan, 1))
