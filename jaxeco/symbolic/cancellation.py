"""Rewrite the differences that cancel as a density vanishes, so that they keep their digits at any depth.

`1 - 1 / (1 + a N)` and `log(I_in / I_out)` round to zero once N is below 1e-16, and whatever divides them by N is
then wrong. Each is rewritten as its value at zero density plus its departure from that, which the rules of
differencing give without a subtraction.
"""

import math
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.numerics import precision
from jaxeco.symbolic import vanishing
from jaxeco.symbolic.graph import (
    LINEAR,
    Graph,
    Node,
    ancestors,
    constant,
    descendants,
    parameter_nodes,
    state_nodes,
    substituted,
)
from jaxeco.symbolic.host import Evaluation, at_arbitrary_values
from jaxeco.symbolic.past import past_nodes

# Smooth functions of one argument. Those of the first kind change on the scale of that argument, and the rest on 1.
_SCALE_FREE = {"log", "sqrt", "rsqrt", "cbrt", "pow", "integer_pow", "square"}
_SMOOTH = {*_SCALE_FREE, *vanishing.ZERO_AT_ZERO, "exp", "cos", "cosh", "erf", "logistic", "custom_jvp_call"}
_ARITHMETIC = {"input", "constant", "add", "add_any", "sub", "neg", "mul", "div", "dot_general", "convert_element_type"}
# Over less than this share of that scale, three-point quadrature of the slope is exact to rounding. Over more, a
# plain difference loses two digits at most.
_SHORT_CHORD = 0.01
# The points of that quadrature on [0, 1], each with its weight.
_GAUSS_LEGENDRE = [(0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18)]
_MOST_SEPARATE_STATES = 32  # beyond which the states are only let vanish all together
# Errors of rounding, in units of the machine's precision.
_CANCELLED_BELOW = 16  # a result this small beside its operands holds nothing else
_AGREED_WITHIN = 64  # two forms of one value may differ by this much near zero


def remove_cancellation(graph: Graph) -> None:
    """For a graph of rates, with inputs (t, *states, *params)."""
    states = state_nodes(graph)
    finished: set[Node] = set()
    separately = [[state] for state in states] if 1 < len(states) <= _MOST_SEPARATE_STATES else []
    for group in [states, *separately]:
        while (change := next(_rewrites(graph, group, finished), None)) is not None:
            old, new = change
            finished.update(ancestors([new]))
            graph.replace(old, new)


def _rewrites(graph: Graph, group: list[Node], finished: set[Node]) -> Iterator[tuple[Node, Node]]:
    """Each node that cancels as the `group` of states vanishes, with its replacement."""
    states = state_nodes(graph)
    sources = [*group, *(node for node in past_nodes(graph) if states[node.params["leaf"]] in group)]
    moving = descendants(graph.nodes, sources)
    suspects = [node for node in graph.nodes if node in moving and node not in finished and _may_cancel(node)]
    if not suspects:
        return
    orders = vanishing.orders(graph, dict.fromkeys(sources, np.array(True)))
    at_zero = at_arbitrary_values(graph, {}, dict.fromkeys(sources, True))
    without_offsets = at_arbitrary_values(graph, {}, dict.fromkeys([*sources, *_offsets(graph, orders)], True))
    for node in suspects:
        always_cancels = _cancels(node, at_zero)
        if not (always_cancels or _cancels(node, without_offsets)):
            continue
        departures = _Departures(graph, sources, moving, orders)
        if (departure := departures.of(node)) is None:
            continue
        origin_is_zero = always_cancels and _is_analytic(graph, node)
        rewritten = departure if origin_is_zero else graph.derive(jnp.add, departures.origin(node), departure)
        if _agree(graph, node, rewritten):
            yield node, rewritten


def _agree(graph: Graph, node: Node, rewritten: Node) -> bool:
    """The value at zero density may not exist, and then neither does the rewritten form."""
    values = at_arbitrary_values(graph, {}, {})
    eps = precision.eps()
    return np.allclose(values[node], values[rewritten], rtol=eps**0.5, atol=_AGREED_WITHIN * eps)


def _may_cancel(node: Node) -> bool:
    return node.op in ("add", "sub", "log") and node.dtype.kind == "f"


def _offsets(graph: Graph, orders: vanishing.Orders) -> set[Node]:
    """The parameters that alone keep a vanishing value off zero, as K does in K + N."""
    params = set(parameter_nodes(graph))
    sums = [node for node in graph.nodes if node.op == "add" and any(np.all(orders[arg] > 0) for arg in node.args)]
    return params.intersection(ancestors(arg for node in sums for arg in node.args if not np.any(orders[arg] > 0)))


def _cancels(node: Node, values: Evaluation) -> bool:
    size = 1 if node.op == "log" else np.abs(values[node.args[0]])
    return bool(np.all(np.abs(values[node]) < _CANCELLED_BELOW * precision.eps() * size))


def _is_analytic(graph: Graph, node: Node) -> bool:
    """Then a value that is zero at arbitrary inputs is zero at all. One that reads the time may have a burst."""
    known = lambda other: other.op in _ARITHMETIC or other.op in LINEAR or other.op in _SMOOTH - {"custom_jvp_call"}
    inner = ancestors([node], stop=lambda other: other.op == "past")
    return graph.inputs[0] not in inner and all(other.op == "past" or known(other) for other in inner)


class _Departures:
    """For each value, its origin, where the `sources` are zero, and its departure from there."""

    def __init__(self, graph: Graph, sources: list[Node], moving: set[Node], orders: vanishing.Orders) -> None:
        self._graph, self._moving = graph, moving
        self._vanishing = {node for node in moving if node in orders and np.all(orders[node] > 0)} | set(sources)
        self._origins = substituted(graph.nodes, {node: _zeros(node) for node in self._vanishing})

    def origin(self, node: Node) -> Node:
        return self._origins.get(node, node)

    def of(self, wanted: Node) -> Node | None:
        """None if there is no rule for some operation on the way."""
        known = lambda node: node in self._vanishing or node not in self._moving
        found: dict[Node, Node] = {}
        for node in ancestors([wanted], stop=known):
            if known(node):
                found[node] = node if node in self._vanishing else _zeros(node)
            elif (departure := self._rule(node, [found[arg] for arg in node.args])) is None:
                return None
            else:
                found[node] = departure
        return found[wanted]

    def _rule(self, node: Node, changes: list[Node]) -> Node | None:
        op, args, derive = node.op, node.args, self._graph.derive
        moving = [i for i, arg in enumerate(args) if arg in self._moving]
        if node.dtype.kind != "f" or any(args[i].dtype.kind != "f" for i in moving):
            return None
        if op in LINEAR or op in ("add", "add_any", "sub", "neg", "convert_element_type", "select_n"):
            return node.of(*(new if old.dtype.kind == "f" else old for old, new in zip(args, changes, strict=True)))
        if op in ("mul", "dot_general"):
            terms = node.of(changes[0], args[1]), node.of(self.origin(args[0]), changes[1])
            return terms[moving[0]] if len(moving) == 1 else derive(jnp.add, *terms)
        if op == "div":
            return derive(lambda da, db, origin, b: (da - origin * db) / b, *changes, self.origin(node), args[1])
        is_entrywise = op != "custom_jvp_call" or not any(arg.shape for arg in args)
        if op in _SMOOTH and is_entrywise and len(moving) == 1:
            (i,) = moving
            ends = changes[i], node, self.origin(node)
            return derive(partial(_along_chord, node, i), *ends, *map(self.origin, args))
        return None


def _zeros(node: Node) -> Node:
    return constant(np.zeros(node.shape, node.dtype))


def _along_chord(function: Node, position: int, change: Array, value: Array, origin: Array, *args: Array) -> Array:
    """The change in a smooth function's value, as the `change` in one argument times the slope of the chord."""
    start = args[position]
    scale = jnp.abs(start) if function.op in _SCALE_FREE and position == 0 else 1
    short = jnp.abs(change) <= _SHORT_CHORD * scale

    def slope(share: float) -> Array:
        at = start + share * jnp.where(short, change, 0)
        plain = lambda x: function.bind(*args[:position], x, *args[position + 1 :])
        return jax.jvp(plain, (at,), (jnp.ones_like(at),))[1]

    mean_slope = sum(weight * slope(share) for share, weight in _GAUSS_LEGENDRE)
    return change * jnp.where(short, mean_slope, (value - origin) / jnp.where(short, 1, change))
