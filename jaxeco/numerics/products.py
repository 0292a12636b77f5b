"""Matrix products as an accelerator should do them, put into a function after it is traced.

Left to itself, a GPU hands each product to a library, whose tiles are far larger than a member's matrices, and in
single precision rounds the factors to three digits (TF32). A model's own products are traced when it is made, for no
device in particular, so no setting would reach them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxeco.numerics import accelerator

_TILE = 32  # A product with this many rows, columns and terms fills a library's tile.


def suited_to_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """On an accelerator, with small products as plain arithmetic, which fuses, and large ones in full precision."""
    if not accelerator.in_use():
        return function

    def suited(*arguments: PyTree) -> PyTree:
        traced, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        values = core.jaxpr_as_fun(_rewritten(traced, {}))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(results), values)

    return suited


def _rewritten(value: Any, done: dict[core.Jaxpr, core.Jaxpr]) -> Any:
    """Of a program, or of any parameter of an operation, since those of loops and calls are programs."""
    if isinstance(value, core.Jaxpr):
        if value not in done:
            done[value] = value.replace(eqns=[_operation(equation, done) for equation in value.eqns])
        return done[value]
    if isinstance(value, core.ClosedJaxpr):
        return core.ClosedJaxpr(_rewritten(value.jaxpr, done), value.consts)
    return tuple(_rewritten(each, done) for each in value) if type(value) is tuple else value


def _operation(equation: core.JaxprEqn, done: dict[core.Jaxpr, core.Jaxpr]) -> core.JaxprEqn:
    if equation.primitive is not lax.dot_general_p:
        return equation.replace(params={key: _rewritten(value, done) for key, value in equation.params.items()})
    types: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    (left, right, result), (summed, shared) = types, equation.params["dimension_numbers"]
    terms, copies = (math.prod(left.shape[axis] for axis in axes[0]) for axes in (summed, shared))
    if terms >= _TILE and min(left.size, right.size) >= _TILE * terms * copies:
        return equation.replace(params=equation.params | {"precision": (lax.Precision.HIGHEST,) * 2})
    plain = jax.make_jaxpr(partial(_sum_of_products, summed, shared, result.dtype))(left, right)
    return equation.replace(primitive=core.primitives.closed_call_p, params={"call_jaxpr": plain})


def _sum_of_products(summed: Any, shared: Any, dtype: Any, left: Array, right: Array) -> Array:
    """`lax.dot_general`, whose result has the shared axes, then the left's own, then the right's."""

    def arranged(x: Array, side: int) -> Array:
        own = [axis for axis in range(x.ndim) if axis not in (*shared[side], *summed[side])]
        return x.astype(dtype).transpose(*shared[side], *own, *summed[side])

    first, terms = len(shared[0]), len(summed[0])
    after_left, of_right = left.ndim - terms, right.ndim - terms - first
    left = jnp.expand_dims(arranged(left, 0), range(after_left, after_left + of_right))
    right = jnp.expand_dims(arranged(right, 1), range(first, after_left))
    return jnp.sum(left * right, axis=tuple(range(-terms, 0)), dtype=dtype)
