"""Interval arithmetic in JAX, for the smooth operations: the least and greatest value over a stretch of time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.symbolic.graph import LINEAR, Node

_RISING = "add add_any exp exp2 expm1 log log1p sqrt cbrt tanh logistic erf atan asin sinh asinh acosh atanh"
_MONOTONE = {*_RISING.split(), "neg", "acos", "erfc", "rsqrt", "stop_gradient", "convert_element_type"}
_MONOTONE |= {"max", "min", "clamp", "reduce_max", "reduce_min", "select_n", *LINEAR}
# JAX's functions that keep a derivative of their own, and so stay whole in the graph. Each rises with every operand.
_RISING_CALLS = ("logaddexp", "_logaddexp", "softplus")


class Span(NamedTuple):
    """A value that does not change has the same array for both."""

    low: Array
    high: Array

    @property
    def is_fixed(self) -> bool:
        return self.low is self.high


def hull(*values: Array) -> Span:
    low = high = values[0]
    for value in values[1:]:
        low, high = jnp.minimum(low, value), jnp.maximum(high, value)
    return Span(low, high)


def magnitude(x: Span) -> Span:
    return Span(jnp.maximum(jnp.maximum(x.low, -x.high), 0), jnp.maximum(x.high, -x.low))


def _unless(is_bounded: Array, span: Span) -> Span:
    return Span(jnp.where(is_bounded, span.low, -jnp.inf), jnp.where(is_bounded, span.high, jnp.inf))


def _at_ends(node: Node, *args: Span) -> Span:
    return hull(node.bind(*(arg.low for arg in args)), node.bind(*(arg.high for arg in args)))


def _even(node: Node, x: Span) -> Span:
    return _at_ends(node, magnitude(x))


def _at_corners(node: Node, a: Span, b: Span) -> Span:
    ends = lambda x: [x.low] if x.is_fixed else [x.low, x.high]
    return hull(*(node.bind(first, second) for first in ends(a) for second in ends(b)))


def _quotient(node: Node, a: Span, b: Span) -> Span:
    return _unless((b.low > 0) | (b.high < 0) | (b.low == b.high), _at_corners(node, a, b))


def _whole_power(node: Node, x: Span) -> Span:
    exponent = node.params.get("y", 2)
    span = _at_ends(node, x if exponent % 2 else magnitude(x))
    return span if exponent > 0 else _unless((x.low > 0) | (x.high < 0), span)


def _power(node: Node, base: Span, exponent: Span) -> Span:
    """A negative base has a power only if the exponent is whole. That is extreme at the ends, or at zero."""
    nearest_zero = jnp.clip(0, base.low, base.high).astype(node.dtype)
    return hull(*_at_corners(node, base, exponent), *_at_corners(node, Span(nearest_zero, nearest_zero), exponent))


def _wave(node: Node, x: Span) -> Span:
    ends, crest = _at_ends(node, x), np.pi / 2 if node.op == "sin" else 0.0
    passes = lambda phase: jnp.floor((x.high - phase) / (2 * np.pi)) > jnp.floor((x.low - phase) / (2 * np.pi))
    return Span(jnp.where(passes(crest + np.pi), -1, ends.low), jnp.where(passes(crest), 1, ends.high))


def _matrix_product(node: Node, a: Span, b: Span) -> Span:
    middle, radius = lambda x: (x.low + x.high) / 2, lambda x: (x.high - x.low) / 2
    centre = node.bind(middle(a), middle(b))
    spread = node.bind(jnp.abs(middle(a)) + radius(a), radius(b)) + node.bind(radius(a), jnp.abs(middle(b)))
    return Span(centre - spread, centre + spread)


_RULES: dict[str, Callable[..., Span]] = dict.fromkeys(_MONOTONE, _at_ends)
_RULES |= {
    "sin": _wave,
    "cos": _wave,
    "integer_pow": _whole_power,
    "square": _whole_power,
    "abs": _even,
    "cosh": _even,
    "sub": lambda node, a, b: Span(node.bind(a.low, b.high), node.bind(a.high, b.low)),
    "mul": _at_corners,
    "div": _quotient,
    "pow": _power,
    "dot_general": _matrix_product,
}


def is_rising_call(node: Node) -> bool:
    return node.op == "custom_jvp_call" and node.params["call_jaxpr"].jaxpr.debug_info.func_name in _RISING_CALLS


def can_enclose(node: Node) -> bool:
    return node.dtype.kind == "f" and (node.op in _RULES or is_rising_call(node))


def enclose(node: Node, args: list[Span]) -> Span:
    """Operands that are not real numbers, such as indices and conditions, must be fixed."""
    return _RULES.get(node.op, _at_ends)(node, *args)
