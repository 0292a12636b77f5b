"""States that vanish together where the rates divide them by one another, as in ratio-dependent predation.

The rates have no value at that zero, and so no eigenvalues: whether it attracts depends on the direction from which
the orbit comes. So the orbit is followed until it is far down, and its direction has stopped changing.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.dynamics.scales import Scales, log_size
from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics import precision

_SAME_RATE = 1e-3  # relative: two states that fall alike to within this keep their ratio
_FURTHER = 1e-3


def growth(stepper: Stepper, z: Float[Array, " n"]) -> Float[Array, " n"]:
    """Per capita, whether or not an entry is stepped in logs."""
    return stepper.steady_rates(z)[0] / jnp.where(stepper.equations.is_log | (z == 0), 1, z)


def lasting(stepper: Stepper, z: Float[Array, " n"], start: Float[Array, " n"]) -> Bool[Array, " n"]:
    """The entries that lie far below their `start` and will go on falling, if several do or they have underflowed."""
    equations, negligible = stepper.equations, np.log(precision.eps())
    levels, rates = log_size(equations, z), growth(stepper, z)
    usual = jnp.log(jnp.where(start != 0, jnp.abs(start), jnp.abs(start).max()))
    deep = equations.vanish_together & stepper.constants.live & (levels < usual + 1.5 * negligible)
    falling = deep & (equations.is_log | (z != 0))
    has_ratios = deep.sum() > 1
    if (lost := equations.underflowed(equations.decode(z, stepper.constants.sign))) is not None:
        falling, has_ratios = falling & ~lost, has_ratios | jnp.any(deep & lost)
    is_lasting = keep_their_direction(levels, rates, falling) & jnp.all(~falling | (rates < 0))
    return deep & is_lasting & has_ratios


def no_longer_matter(
    stepper: Stepper, z: Float[Array, " n"], collapsing: Bool[Array, " n"], scales: Scales, time_scale: Array
) -> Bool[Array, " n"]:
    """For each other entry, whether it stays where it is when the `collapsing` ones fall further.

    One that does not is falling with them, and seems to rest only because they are held.
    """
    lower = jnp.where(collapsing, jnp.where(stepper.equations.is_log, z + np.log(_FURTHER), z * _FURTHER), z)
    change = stepper.steady_rates(lower)[0] - stepper.steady_rates(z)[0]
    return ~collapsing.any() | (
        jnp.abs(change) * time_scale <= precision.eps() ** 0.5 * scales.size(stepper.equations, z)
    )


def keep_their_direction(logs: Float[Array, " n"], rates: Float[Array, " n"], falling: Bool[Array, " n"]) -> Array:
    """Whether each pair of `falling` entries keeps its ratio, or is too far apart, and parting, for it to matter."""
    gap, parting = logs[:, None] - logs, rates[:, None] - rates
    keeps_ratio = jnp.abs(parting) <= _SAME_RATE * jnp.abs(rates)
    has_parted = (gap * parting > 0) & (jnp.abs(gap) > -np.log(precision.eps()) / 2)
    return jnp.all(keeps_ratio | has_parted | ~(falling[:, None] & falling))
