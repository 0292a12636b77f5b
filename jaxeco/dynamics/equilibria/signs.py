"""Which states cannot become negative, though nothing declares them to be abundances."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.numerics.batched import while_any
from jaxeco.symbolic.layout import Leaves
from jaxeco.system.equations import Equations

_SAMPLES = 24
_SPREAD = 8.0  # e-folds either side of each state's size


class _Narrowing(NamedTuple):
    positive: Bool[Array, " n"]
    changed: Array


def stays_positive(
    equations: Equations, params: Leaves, start: Float[Array, " n"], size: Float[Array, " n"], active: Array
) -> Bool[Array, " n"]:
    """The entries that start at or above zero, and whose rate at zero is never negative in a sample of states.

    One that can change sign is sampled with both, which may show that others can too.
    """
    layout, random, count = equations.states, np.random.default_rng(0), start.size
    magnitudes = size * np.exp(_SPREAD * random.uniform(-1, 1, (_SAMPLES, count)))
    signs = random.choice([-1, 1], (_SAMPLES, count))
    rates = jax.vmap(lambda x: layout.join(equations.rates(jnp.zeros(()), layout.split(x), params)))

    def narrow(old: _Narrowing, on: Array) -> _Narrowing:
        positive = old.positive
        states = jnp.where(positive, magnitudes, signs * magnitudes)
        crosses = jax.lax.map(lambda i: jnp.any(rates(states.at[:, i].set(0))[:, i] < 0), jnp.arange(count))
        lost = on & positive & crosses
        return _Narrowing(positive & ~lost, lost.any())

    return while_any(lambda last: last.changed, narrow, _Narrowing(start >= 0, active)).positive
