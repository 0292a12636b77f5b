"""The displacements of a steady state that have no exponent."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.integrate import conservation
from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics import linear, precision


def unwanted_directions(stepper: Stepper, z: Array, size: Array) -> Float[Array, "n n"]:
    """A projector onto the entries that are held and the displacements that change a conserved total."""
    equations, constants = stepper.equations, stepper.constants
    held = jnp.diag(~constants.live).astype(z.dtype)
    if (conserved := constants.stabilisation) is None:
        return held
    projector, units = conservation.laws(equations, constants.params, conserved.start, conserved.entries)
    totals = projector / units * jnp.where(equations.is_log, equations.decode(z, constants.sign), size)
    totals *= jnp.trace(projector) > 0.5  # the trace counts the totals, and with none the rest is rounding
    return held + linear.onto_rows(totals, rtol=precision.eps() ** 0.7)
