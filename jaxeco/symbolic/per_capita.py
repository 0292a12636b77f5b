"""Cancel a state out of its own rate: from N * g, make the graph of g, which holds at any density, zero included.

Each entry of the rate is to be divided by the same entry of the state. That demand is passed back through the
graph as an array of `divisors`, which says for each entry of a value by which entry of the state to divide it.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.numerics import precision
from jaxeco.symbolic import host
from jaxeco.symbolic.graph import LINEAR, Graph, Node, Values, ancestors, constant
from jaxeco.symbolic.vanishing import ZERO_AT_ZERO

_UNUSED = -1  # among the divisors: nothing reads this entry
_STAND_IN = 0.5  # for an argument too small to divide by: any value at which the functions are finite would do
_TERMWISE = {"add", "add_any", "sub", "neg", "convert_element_type"}
_ACCUMULATING = {"scatter-add", "scatter_add"}


class PerCapita(NamedTuple):
    """`rate / state`. Besides the graph's nodes it may read `shortfall`: the state's true log less the log of the
    value that stands for it, which cannot go below 1e-300."""

    node: Node
    shortfall: Node | None

    def value(self, values: Values, shortfall: Array | None) -> Array:
        values = dict(values)
        if self.shortfall is not None:
            values[self.shortfall] = jnp.zeros(self.shortfall.shape) if shortfall is None else shortfall
        for node in ancestors([self.node], stop=values.__contains__):
            if node not in values:
                values[node] = node.value if node.op == "constant" else node.apply(*(values[a] for a in node.args))
        return values[self.node]


def cancelled(graph: Graph, rate: Node, state: Node) -> PerCapita | None:
    """None if the state is not shown to be a factor of its rate."""
    divisors = np.arange(state.size).reshape(state.shape)
    try:
        # A plain factor is cheaper than one taken out of a power, which alone needs the shortfall.
        for shortfall in (None, Node("input", state.shape, state.dtype)):
            if (node := _Division(graph, state, shortfall).quotient(rate, divisors)) is not None:
                return PerCapita(node, shortfall)
    except RecursionError:  # a sum of hundreds of terms, written one by one
        pass
    return None


class _Division:
    """Divides nodes by one state. Each method gives None where the state is not shown to be a factor."""

    def __init__(self, graph: Graph, state: Node, shortfall: Node | None) -> None:
        self._graph, self._state, self._shortfall = graph, state, shortfall
        self._known: dict[tuple[Node, bytes], Node | None] = {}

    def quotient(self, node: Node, divisors: np.ndarray | None) -> Node | None:
        if divisors is None:
            return None
        if np.all(divisors == _UNUSED):
            return node
        key = node, divisors.astype(int).tobytes()
        if key not in self._known:
            self._known[key] = self._quotient(node, divisors)
        return self._known[key]

    def _operand(self, node: Node, position: int, divisors: np.ndarray) -> Node | None:
        """The quotient of one operand, for an operation that works entry by entry or for a matrix product."""
        arg = node.args[position]
        if node.op == "dot_general":
            *operands, result = host.dot_axes(node)
            places = [result.index(axis) if axis in result else None for axis in operands[position]]
        else:
            places = [axis if length == node.shape[axis] else None for axis, length in enumerate(arg.shape)]
        return self.quotient(arg, _operand_divisors(divisors, places, arg.shape))

    def _with_divided(self, node: Node, positions: Iterable[int], divisors: np.ndarray) -> Node | None:
        """The node with the operands at these positions divided."""
        args = list(node.args)
        for i in positions:
            if (part := self._operand(node, i, divisors)) is None:
                return None
            args[i] = part
        return node.of(*args)

    def _quotient(self, node: Node, divisors: np.ndarray) -> Node | None:
        op = node.op
        used = divisors != _UNUSED
        if node is self._state:
            own = np.arange(node.size).reshape(node.shape)
            return constant(np.ones(node.shape), node.dtype) if np.all((divisors == own)[used]) else None
        if node.dtype.kind != "f":
            return None
        if op == "constant":
            return node if np.all(node.value[used] == 0) else None
        if op in _TERMWISE:
            return self._with_divided(node, range(len(node.args)), divisors)
        if op == "select_n":  # its first operand is the test
            return self._with_divided(node, range(1, len(node.args)), divisors)
        if op in ("mul", "dot_general"):
            return self._with_divided(node, [0], divisors) or self._with_divided(node, [1], divisors)
        if op == "div":
            return self._with_divided(node, [0], divisors)
        if op in LINEAR:
            return self._of_linear(node, divisors)
        if op in ("max", "min", "abs"):
            return self._of_extreme(node, divisors)
        if op in ("square", "integer_pow", "pow", "sqrt", *ZERO_AT_ZERO):
            inner = self._operand(node, 0, divisors)
            return None if inner is None else self._of_function(node, inner, divisors)
        return None

    def _of_function(self, node: Node, inner: Node, divisors: np.ndarray) -> Node | None:
        """f(a) / N is f(a) / a times the `inner` a / N."""
        derive, argument = self._graph.derive, node.args[0]
        if node.op in ZERO_AT_ZERO:
            return derive(partial(_times_chord, node), inner, argument)
        if node.op in ("square", "integer_pow"):
            exponent = node.params.get("y", 2)
            return derive(lambda inner, a: inner * a ** (exponent - 1), inner, argument) if exponent >= 1 else None
        if self._shortfall is None:
            return None
        exponent = node.args[1] if node.op == "pow" else constant(0.5, node.dtype)
        power = lambda inner, a, h, shortfall: _times_power(inner, a, h, _at_divisors(shortfall, divisors))
        return derive(power, inner, argument, exponent, self._shortfall)

    def _of_extreme(self, node: Node, divisors: np.ndarray) -> Node | None:
        """Dividing by a negative state turns the order of the operands round."""
        parts = [self._operand(node, i, divisors) for i in range(len(node.args))]
        if None in parts:
            return None
        extreme: Callable[..., Array]
        if (position := node.rectified_operand) is not None:
            extreme = lambda *parts: jnp.maximum(parts[position], 0)
        else:
            extreme = node.bind

        def signed(state: Array, *parts: Array) -> Array:
            sign = jnp.where(_at_divisors(state, divisors) < 0, -1, 1)
            return jnp.broadcast_to(sign * extreme(*(sign * part for part in parts)), node.shape)

        return self._graph.derive(signed, self._state, *filter(None, parts))

    def _of_linear(self, node: Node, divisors: np.ndarray) -> Node | None:
        args = list(node.args)
        for i in range(len(args))[LINEAR[node.op]]:
            if (part := self.quotient(args[i], _linear_operand_divisors(node, i, divisors))) is None:
                return None
            args[i] = part
        return node.of(*args)


def _times_chord(function: Node, inner: Array, a: Array) -> Array:
    """`inner * f(a) / a`, for a function that passes through zero with slope 1."""
    small = jnp.abs(a) < precision.eps()
    away = jnp.where(small, _STAND_IN, a)
    return inner * jnp.where(small, 1, function.apply(away) / away)


def _times_power(inner: Array, a: Array, exponent: Array, shortfall: Array) -> Array:
    """`inner * a ** exponent / a`."""
    excess = jnp.asarray(exponent, a.dtype) - 1
    # The true density is lower by exp(shortfall), and zero where that is minus infinity.
    zero = shortfall == -jnp.inf
    deeper = jnp.exp(excess * jnp.where(zero, 0, shortfall))
    return inner * jnp.where(zero, 0, a) ** excess * deeper


def _at_divisors(entries: Array, divisors: np.ndarray) -> Array:
    """For each entry of a value, that of its divisor."""
    return entries if not entries.shape else entries.ravel()[np.maximum(divisors, 0)]


def _operand_divisors(divisors: np.ndarray, places: list[int | None], shape: tuple[int, ...]) -> np.ndarray | None:
    """The divisors of an operand whose axes lie at these `places` in the result; None if an entry would need two."""
    kept = [place for place in places if place is not None]
    others = tuple(axis for axis in range(divisors.ndim) if axis not in kept)
    chosen = divisors.max(axis=others, keepdims=True)
    if np.any((divisors != chosen) & (divisors != _UNUSED)):
        return None
    ordered = chosen.squeeze(others).transpose(np.argsort(np.argsort(kept)))
    return np.broadcast_to(np.expand_dims(ordered, [i for i, place in enumerate(places) if place is None]), shape)


def _linear_operand_divisors(node: Node, position: int, divisors: np.ndarray) -> np.ndarray | None:
    """The divisors of one operand of an operation that moves entries or adds them up."""
    arg = node.args[position]
    if node.op == "reduce_sum":
        left = iter(range(len(node.shape)))
        places = [None if axis in node.params["axes"] else next(left) for axis in range(len(arg.shape))]
        return _operand_divisors(divisors, places, arg.shape)
    indices = host.fixed_indices(node)
    if node.op == "cumsum" or indices is None:
        return None
    operands = [indices[i] if i in indices else np.zeros(a.shape, a.dtype) for i, a in enumerate(node.args)]
    through = lambda values: host.apply(node, [*operands[:position], values, *operands[position + 1 :]])
    if node.op in _ACCUMULATING and through(np.ones(arg.shape, arg.dtype)).max() > 1:
        return None
    # Numbered from 1, since an entry of the result that comes from elsewhere is 0 or NaN.
    numbered = np.arange(1, arg.size + 1, dtype=arg.dtype).reshape(arg.shape)
    origins = np.nan_to_num(through(numbered)).astype(int) - 1
    wanted = (origins >= 0) & (divisors != _UNUSED)
    sources = np.full(arg.size, _UNUSED)
    sources[origins[wanted]] = divisors[wanted]
    return sources.reshape(arg.shape) if np.array_equal(sources[origins[wanted]], divisors[wanted]) else None
