"""How much error a step has made, and how long the next should be."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxeco.numerics import precision
from jaxeco.numerics.batched import DIRECTIONS

# An error estimate belongs to the embedded lower-order method and overstates the true error about tenfold,
# a margin that derivatives can do without.
_DERIVATIVE_SLACK = 10.0
# On predator-prey cycles the customary 0.9 has a sixth of the steps rejected. This takes fewer, and errs less.
_SAFETY = 0.75
_MOST_SHRINKING, _MOST_GROWTH = 0.2, 5  # of a step from one trial to the next, as is customary


def _largest(tree: PyTree) -> Array:
    """The largest entry. A NaN counts as infinite."""
    largest = jnp.zeros((), precision.real())
    for leaf in jax.tree.leaves(tree):
        largest = jnp.maximum(largest, jnp.max(jnp.where(jnp.isnan(leaf), jnp.inf, leaf)))
    return largest


@jax.custom_jvp
def error_ratio(error: PyTree, z: PyTree, tolerance: PyTree, rtol: Array) -> Array:
    """The largest error as a share of its tolerance.

    While a forward derivative is being taken, the derivative's error counts too. Otherwise a run that
    rests at an equilibrium would take steps far too long for the displacement that it carries.
    """
    return _largest(jax.tree.map(lambda e, allowed: jnp.abs(e) / allowed, error, tolerance))


@error_ratio.defjvp
def _error_ratio_with_derivative(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (error, _, tolerance, rtol), (error_dot, z_dot) = lax.stop_gradient((primals, tangents[:2]))
    own = _largest(jax.tree.map(lambda e, allowed: jnp.abs(e) / allowed, error, tolerance))
    # A derivative that does not exist is NaN, and must not stop the steps of those that do.
    share = lambda e, v, allowed: jnp.nan_to_num(jnp.abs(e) / (allowed + rtol * jnp.abs(v)), posinf=0)
    carried = _largest(jax.tree.map(share, error_dot, z_dot, tolerance)) / _DERIVATIVE_SLACK
    return jnp.maximum(own, lax.pmax(carried, DIRECTIONS)), jnp.zeros_like(own)


def halving_ratio(order: int) -> float:
    """The error ratio after which the step is halved."""
    return (2 * _SAFETY) ** order


def step_factor(ratio: Array, order: int) -> Array:
    """The usual I-controller. Single precision is plenty, and square roots are much quicker than a log."""
    ratio = lax.stop_gradient(ratio).astype(jnp.float32) + 1e-30
    fourth = jnp.sqrt(jnp.sqrt(ratio))
    root = fourth if order == 4 else jnp.sqrt(fourth) if order == 8 else jnp.exp(jnp.log(ratio) / order)
    return jnp.clip(_SAFETY / root, _MOST_SHRINKING, _MOST_GROWTH).astype(precision.real())
