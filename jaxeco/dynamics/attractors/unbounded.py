"""States that grow for ever by themselves, such as a supply that nobody eats. They are held at a huge value."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxeco.dynamics.scales import Scales
from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics import precision

_SIZES_TRIED = 64
# Sizes beyond the one at which an entry is held, in multiples of its e-folds. A start may lie far below any limit.
_FURTHER_SIZES = np.array([1.25, 1.5, 2, 3, 5])


def growing_for_ever(
    stepper: Stepper, scales: Scales, z: Array, isolated: Array
) -> tuple[Bool[Array, " n"], Float[Array, " n"]]:
    """The `isolated` entries that grow at every size; and densities in which those are huge."""
    equations, highest = stepper.equations, -2 * np.log(precision.eps())

    def raised(entries: Array, e_folds: ArrayLike) -> Array:
        above_peak = jnp.where(equations.is_log, scales.log_peak + e_folds, scales.typical * jnp.exp(e_folds))
        return jnp.where(entries, above_peak, z)

    e_folds = jnp.asarray(highest * np.append(np.linspace(0, 1, _SIZES_TRIED), _FURTHER_SIZES))
    rates = jax.vmap(lambda by: stepper.steady_rates(raised(isolated, by))[0])(e_folds)
    is_limited = jnp.any(rates[_SIZES_TRIED:] < 0, axis=0)  # so far up, a rate may have overflowed or underflowed
    grows = (stepper.steady_rates(z)[0] > 0) & jnp.all(rates[:_SIZES_TRIED] > 0, axis=0) & ~is_limited
    endless = isolated & stepper.constants.live & ~scales.signed & grows
    return endless, equations.decode(raised(endless, highest), stepper.constants.sign)


def is_saturated(stepper: Stepper, z: Array, unbounded: Array) -> Array:
    """Whether the other rates stay as they are when the `unbounded` entries grow another thousandfold."""
    rates, turnover = stepper.steady_rates(z)
    further, _ = stepper.steady_rates(jnp.where(unbounded, jnp.where(stepper.equations.is_log, z + 7, z * 1e3), z))
    is_derived = stepper.constants.live & ~stepper.free
    is_same = jnp.abs(further - rates) <= precision.eps() ** 0.6 * turnover
    return ~unbounded.any() | jnp.all(unbounded | is_derived | is_same)
