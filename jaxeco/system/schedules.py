"""Set times, at which a step must end: those of a pulse, or the points of a measured series."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxeco.numerics import precision


def slack(t: ArrayLike) -> Array:
    """Times this close are the same, as 3 * 0.1 and 0.3 are."""
    return lax.stop_gradient(256 * precision.eps() * jnp.abs(t))


class Schedule(NamedTuple):
    """Each field is plain numbers, or the name of a parameter."""

    times: Any
    every: Any = None  # at which they repeat; they then lie within one such period
    both_ways: bool = False  # they repeat before the first as well

    def values(self, p: dict[str, Any]) -> tuple[Array, Any]:
        times, every = (p[field] if isinstance(field, str) else field for field in self[:2])
        times = jnp.ravel(jnp.asarray(times, precision.real()))
        return jnp.sort(times) if isinstance(self.times, str) else times, every

    def after(self, t: Array, p: dict[str, Any], *, for_ever: bool) -> Array:
        """The first time later than `t`, or infinity. `for_ever` is for a long run, which has no beginning."""
        times, every = self.values(p)
        if every is None:
            following, shift = jnp.append(times, jnp.inf), 0.0
        else:
            periods = lax.stop_gradient(jnp.floor((t - times[0]) / every))
            periods = periods if for_ever or self.both_ways else jnp.maximum(periods, 0)
            # Two more cover a period that rounding has miscounted.
            following, shift = jnp.concatenate([times, times[:2] + every, times[:1] + 2 * every]), periods * every
        moments = following + shift
        return moments[jnp.searchsorted(moments, t, side="right", method="compare_all" if times.size < 64 else "scan")]

    def repeats(self, period: ArrayLike | None, p: dict[str, Any]) -> Any:
        every = self.values(p)[1]
        if period is None or every is None:
            return np.False_
        return (jnp.abs(period / every - jnp.round(period / every)) < 1e3 * precision.eps()) & (period > every / 2)

    def described(self) -> str:
        return f"{np.asarray(self.times).tolist()}{self.every}{self.both_ways}"
