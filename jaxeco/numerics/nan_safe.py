"""Products with derivatives of their own. One that does not exist is NaN only for what asks for it."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

_product, _gain = Primitive("strict_product"), Primitive("gained")


def strict_product(slope: ArrayLike, change: ArrayLike) -> Array:
    """`slope * change`, linear in `change`, except that a NaN slope times a zero or NaN change is zero.

    In reverse mode the change is a cotangent, which is zero or NaN for a failed member that the loss masks.
    """
    return _product.bind(*jnp.broadcast_arrays(jnp.asarray(slope, jnp.result_type(change)), change))


def without_derivative(value: Array | float, inputs: Array) -> Array:
    """Add nothing to `value`, but make its derivative NaN along any direction in which `inputs` move."""
    return value + strict_product(jnp.nan, inputs - lax.stop_gradient(inputs)).sum()


def gained(time: Array, rate: Array) -> Array:
    """Zero, with the derivative of what `rate` adds as `time` moves. The second derivative in that time is NaN."""
    return _gain.bind(*jnp.broadcast_arrays(jnp.asarray(time, rate.dtype), rate))


def _multiply(slope: Array, change: Array) -> Array:
    ignored = (change == 0) | (jnp.isnan(slope) & jnp.isnan(change))
    return jnp.where(ignored, 0, slope * change)


def _batch(primitive: Primitive, args: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    return primitive.bind(*(batching.bdim_at_front(a, axis, size) for a, axis in zip(args, axes, strict=True))), 0


def _transpose(cotangent: Array, slope: Array, change: Array) -> tuple[Array | None, Array | None]:
    """JAX passes a placeholder for the operand whose cotangent it wants."""
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(change):
        return None, _product.bind(slope, cotangent)
    return _product.bind(change, cotangent), None


for _primitive, _meaning in ((_product, _multiply), (_gain, lambda time, rate: jnp.zeros_like(rate))):
    _primitive.def_impl(_meaning)
    _primitive.def_abstract_eval(lambda first, second: second)
    mlir.register_lowering(_primitive, mlir.lower_fun(_meaning, multiple_results=False))
    batching.primitive_batchers[_primitive] = partial(_batch, _primitive)
ad.defjvp(
    _gain,
    lambda dot, time, rate: strict_product(rate + strict_product(jnp.nan, time - lax.stop_gradient(time)), dot),
    lambda dot, time, rate: gained(time, dot),
)
ad.defjvp(
    _product,
    lambda dot, slope, change: _product.bind(dot, change),
    lambda dot, slope, change: _product.bind(slope, dot),
)
ad.primitive_transposes[_product] = _transpose
