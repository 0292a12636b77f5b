"""Whether a model's rates change with time, and whether they repeat with its period."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics import precision

# No time tried is a simple multiple of another, so that no rhythm escapes them all.
_SHARES_OF_PERIOD = (np.arange(1, 9) * 0.618033988749) % 1
_TIMES_OF_ANY_SCALE = np.append(0, 0.37 * 7.3 ** np.arange(-2.0, 9))


def scattered_times(stepper: Stepper) -> Array:
    """Over the forcing period, or over many scales if there is none; just one if the rates never read the time."""
    equations = stepper.equations
    if equations.forced:
        times = equations.period(stepper.constants.params) * jnp.asarray(_SHARES_OF_PERIOD)
    else:
        times = jnp.asarray(_TIMES_OF_ANY_SCALE if equations.reads_time else np.zeros(1))
    return jnp.concatenate([times, stepper.telling_times()]) if equations.reads_time else times


def rates_over_time(stepper: Stepper, z: Array, shift: ArrayLike = 0.0) -> tuple[Array, Array]:
    """Steady rates and their turnover at scattered times."""
    return jax.vmap(lambda t: stepper.steady_rates(z, t))(scattered_times(stepper) + shift)


def repeats(stepper: Stepper, z: Array, period: ArrayLike | None) -> Array:
    """Whether the model at `z` repeats with this period; with None, whether it does not change at all."""
    rates, turnover = rates_over_time(stepper, z)
    others = rates[:1] if period is None else rates_over_time(stepper, z, period)[0]
    changes = jnp.any(jnp.abs(rates - others) > precision.eps() ** 0.5 * turnover.max(axis=0))
    return ~changes & stepper.repeats(z, period)
