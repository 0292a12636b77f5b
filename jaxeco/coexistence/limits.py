"""Whether an invader's per-capita rate at a very low density is its limit at zero.

A term such as `N**0.002` is still far from its limit at 1e-98, and `log(K / N)` has none. So the rate is worked
out at three densities, each the same factor below the last, and its changes show what is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.dynamics.time_dependence import scattered_times
from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics import precision

# The densities, as powers of a trace. Absent species lie lower still, by a further power.
_DEPTHS = np.array([1 / 3, 2 / 3, 1])
_ABSENT_DEPTH = 1.4
# Changes that shrink by less than this share from one density to the next do not add up to a limit.
_LEAST_SHRINKING = 1e-6


class Limit(NamedTuple):
    remainder: Array  # a bound on what the rate would still change by on the way to zero
    infinite: Array  # 0 if there is a limit; else plus or minus infinity, or NaN if the sign varies


def at_zero(stepper: Stepper, states: Float[Array, "k n"], invader: Bool[Array, " n"]) -> Limit:
    """Over some `states` of the residents, each with a trace of the invader if that has stages."""
    equations, layout = stepper.equations, stepper.layout
    if not (equations.has_slow_limit or equations.has_ratios):
        return Limit(jnp.zeros(()), jnp.zeros(()))
    exact = equations.is_exact_at_zero and not stepper.method.invader_stages

    def per_capita(t: Array, x: Array) -> Array:
        rates = layout.join(equations.field(t, layout.split(x), stepper.constants.params))
        return jnp.where(invader, jnp.where(equations.is_log, rates, rates / x), 0)

    def at(t: Array, z: Array) -> tuple[Array, Array]:
        x, turnover = stepper.flat(stepper.densities(layout.split(z))), stepper.steady_rates(z, t)[1]
        if exact:
            return jnp.zeros(()), jnp.sum(jnp.where(jnp.isinf(rates := per_capita(t, x)), rates, 0))
        absent = equations.is_log & (stepper.constants.sign == 0) & equations.has_ratios
        largest = jnp.max(jnp.where(invader, x, 0))
        mix = jnp.where(largest > 0, x / largest, 1)
        lowered = lambda low: jnp.where(invader, low * mix, jnp.where(absent, low**_ABSENT_DEPTH, x))
        first, second, third = jax.vmap(lambda low: per_capita(t, lowered(low)))(precision.trace() ** _DEPTHS)
        noise = 1e3 * precision.eps() * jnp.where(equations.is_log, turnover, turnover / x)
        change = jnp.where(invader & (jnp.abs(third - second) > noise), third - second, 0)
        ratio = jnp.where(change != 0, jnp.abs(change / (second - first)), 0)
        diverges = ratio > 1 - _LEAST_SHRINKING
        left = jnp.abs(change) * ratio / (1 - ratio) + jnp.abs(third - per_capita(t, x))
        return 2 * jnp.max(jnp.where(diverges, 0, left)), jnp.sum(jnp.where(diverges, change * jnp.inf, 0))

    over_time = jax.vmap(at, (0, None))
    remainders, infinite = jax.vmap(over_time, (None, 0))(scattered_times(stepper), states)
    return Limit(remainders.max(), infinite.sum())
