"""A trace of an invader that has stages: too little to affect anything, but enough to have a composition."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxeco.integrate.stepper import Method
from jaxeco.numerics import eigen, precision
from jaxeco.numerics.linear import irregular

_MIX_ITERATIONS = 6  # linear rates need one; those of two sexes converge quadratically
_LEAST_STAGE = 1e-12  # share of the mix, so that every stage has a log

Dominant = Callable[[Array], ArrayLike]  # from eigenvalues, rightmost first, to the position of the one that counts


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


def stable_mix(matrix_at: Callable[[Array], Array], mix: Array, dominant: Dominant) -> Array:
    """The stable stage structure. It takes iteration if, as with two sexes, rates are not linear in the stages."""

    def improve(_: Array, mix: Array) -> Array:
        matrix = matrix_at(mix)
        roots = eigen.eigenvalues(matrix)
        shifted = roots[dominant(roots)].real * jnp.eye(len(mix)) - matrix
        return jnp.abs(eigen.null_vector(shifted, jnp.abs(matrix).max() + precision.trace())) + _LEAST_STAGE

    return lax.stop_gradient(lax.fori_loop(0, _MIX_ITERATIONS, improve, mix))


def dominant_eigenvalue(matrix: Array, dominant: Dominant) -> Array:
    """With its derivatives."""
    scale, roots = lax.stop_gradient(jnp.abs(matrix).max()) + precision.trace(), eigen.eigenvalues(matrix)
    return eigen.root_with_derivatives(lambda root: root * jnp.eye(len(matrix)) - matrix, roots, dominant(roots), scale)
