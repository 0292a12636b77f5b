"""A trace of an invader that has stages: too little to affect anything, but enough to have a composition."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.integrate.stepper import Method
from jaxeco.numerics import precision
from jaxeco.numerics.linear import irregular


def uneven_mix(method: Method) -> Float[Array, " stages"]:
    """Uneven, so that no symmetry makes it a mode of its own."""
    return jnp.asarray(1.5 + irregular(len(method.invader_stages)), precision.real())


def with_trace(method: Method, z: Array, mix: Float[Array, " stages"] | None = None) -> Array:
    """The state with a trace of the invader's stages, if it has any, in these proportions."""
    if not method.invader_stages:
        return z
    stages = np.array(method.invader_stages)
    trace = precision.trace() * (uneven_mix(method) if mix is None else mix)
    return z.at[..., stages].set(jnp.where(method.equations.is_log[stages], jnp.log(trace), trace))
