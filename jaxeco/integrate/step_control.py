"""Control of adaptive loops: how much error a step may make, how long the next should be, and when to stop."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxeco.numerics import precision

# The name of the `vmap` axis over the directions of a forward derivative.
DIRECTIONS = "jaxeco_directions"

# An error estimate belongs to the embedded lower-order method and overstates the true error about tenfold,
# a margin that derivatives can do without.
_DERIVATIVE_SLACK = 10.0
# On predator-prey cycles the customary 0.9 has a sixth of the steps rejected. This takes fewer, and errs less.
_SAFETY = 0.75


Carry = TypeVar("Carry")


def while_any(going: Callable[[Carry], Array], body: Callable[[Carry, Array], Carry], start: Carry) -> Carry:
    """Repeat `body(carry, active)`, which must change nothing for a member that is not `active`.

    Under `vmap`, a plain `while_loop` would copy the whole carry, buffers included, on every pass.
    """
    return lax.while_loop(lambda c: eqxi.unvmap_any(going(c)), lambda c: body(c, going(c)), start)


def _largest(tree: Any) -> Array:
    """The largest entry. A NaN counts as infinite."""
    largest = jnp.zeros((), precision.real())
    for leaf in jax.tree.leaves(tree):
        largest = jnp.maximum(largest, jnp.max(jnp.where(jnp.isnan(leaf), jnp.inf, leaf)))
    return largest


@jax.custom_jvp
def error_ratio(error: Any, z: Any, tolerance: Any, rtol: Array) -> Array:
    """The largest error as a share of its tolerance.

    While a forward derivative is being taken, the derivative's error counts too. Otherwise a run that
    rests at an equilibrium would take steps far too long for the displacement that it carries.
    """
    return _largest(jax.tree.map(lambda e, allowed: jnp.abs(e) / allowed, error, tolerance))


@error_ratio.defjvp
def _error_ratio_with_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (error, _, tolerance, rtol), (error_dot, z_dot) = lax.stop_gradient((primals, tangents[:2]))
    own = _largest(jax.tree.map(lambda e, allowed: jnp.abs(e) / allowed, error, tolerance))
    # A derivative that does not exist is NaN, and must not stop the steps of those that do.
    share = lambda e, v, allowed: jnp.nan_to_num(jnp.abs(e) / (allowed + rtol * jnp.abs(v)), posinf=0)
    carried = _largest(jax.tree.map(share, error_dot, z_dot, tolerance)) / _DERIVATIVE_SLACK
    return jnp.maximum(own, lax.pmax(carried, DIRECTIONS)), jnp.zeros_like(own)


def directional(function: Any, point: Any, directions: Any) -> tuple[Any, Any, Any]:
    """Derivatives along the leading axis of `directions`, all on the same steps.

    `function` returns a value and something to pass through; so does this, with the derivatives between.
    """
    push = lambda direction: jax.jvp(function, (point,), (direction,), has_aux=True)
    value, derivatives, extra = jax.vmap(push, axis_name=DIRECTIONS)(directions)
    value, extra = jax.tree.map(lambda leaf: leaf[0], (value, extra))
    return value, derivatives, extra


def step_factor(ratio: Array, order: int) -> Array:
    """The usual I-controller. Single precision is plenty, and its log is much quicker."""
    factor = _SAFETY * jnp.exp(jnp.log(lax.stop_gradient(ratio).astype(jnp.float32) + 1e-30) * (-1 / order))
    return jnp.clip(factor, 0.2, 5).astype(precision.real())
