"""Which values of a graph go to zero with some of its inputs, and how fast.

Each entry of each value gets an order: k if it shrinks like e^k when the chosen inputs shrink like e.
An operation that is not known here gets order 0, "no reason to vanish", which is always safe.
"""

from collections.abc import Mapping
from functools import reduce

import jax
import numpy as np

from jaxeco.model.graph import LINEAR, Graph, Node, constant_value
from jaxeco.model.precision import real

Orders = dict[Node, np.ndarray]

_EXACT_ZERO = 64.0
_SLOWLY = 1e-3  # vanishes at an order that only run time knows, as N**theta does
_SAME_ORDER = {"neg", "abs", "convert_element_type", "stop_gradient"}
_ZERO_AT_ZERO = {"sin", "tan", "tanh", "sinh", "asin", "atan", "asinh", "atanh", "expm1", "log1p", "erf"}
_POWERS = {"sqrt": 0.5, "cbrt": 1 / 3, "rsqrt": -0.5, "square": 2.0}


def orders(graph: Graph, shrinking: Mapping[Node, np.ndarray]) -> Orders:
    """The order of every node when the flagged entries of the nodes in `shrinking` go to zero."""
    found: Orders = {}
    with jax.core.eval_context():
        for node in graph.nodes:
            order = shrinking[node] if node in shrinking else _order(node, [found[a] for a in node.args])
            found[node] = np.broadcast_to(np.asarray(order, float), node.shape)
    return found


def divides_by_vanishing(graph: Graph, found: Orders) -> bool:
    return any(np.any(found[node.args[1]] > 0) if node.op == "div" else np.any(found[node] < 0) for node in graph.nodes)


def _order(node: Node, args: list[np.ndarray]) -> np.ndarray | float:
    op = node.op
    if op == "constant":
        return np.where(node.value == 0, _EXACT_ZERO, 0.0)
    if op in ("add", "add_any", "sub", "max", "min", "clamp"):
        return reduce(np.minimum, args)
    if op == "select_n":
        return reduce(np.minimum, args[1:])
    if op == "mul":
        return args[0] + args[1]
    if op == "div":
        return args[0] - args[1]
    if op in _SAME_ORDER:
        return args[0]
    if op in _ZERO_AT_ZERO:
        return np.maximum(args[0], 0)
    if op in _POWERS or op == "integer_pow":
        return args[0] * (_POWERS.get(op) or node.params["y"])
    if op == "pow":
        exponent = constant_value(node.args[1])
        return np.where(args[0] > 0, _SLOWLY, 0.0) if exponent is None else args[0] * exponent
    if op in LINEAR or op == "dot_general":
        return _order_of_sum(node, args)
    return 0.0


def _order_of_sum(node: Node, args: list[np.ndarray]) -> np.ndarray | float:
    """The lowest order among the terms of each entry, found by running the operation on 0/1 flags."""
    moved = range(len(args))[LINEAR.get(node.op, slice(None))]
    if all(np.all(args[i] == 0) for i in moved):
        return 0.0
    indices = {i: constant_value(arg) for i, arg in enumerate(node.args) if i not in moved}
    if any(index is None for index in indices.values()):
        return min(0.0, *(float(args[i].min()) for i in moved))

    def has_term_below(level: float) -> np.ndarray:
        flags = [indices[i] if i in indices else (arg < level).astype(real()) for i, arg in enumerate(args)]
        return np.asarray(node.apply(*flags)) != 0

    lowest = min(float(args[i].min(initial=0)) for i in moved)
    if lowest < 0:
        return lowest
    return np.where(has_term_below(_SLOWLY), 0.0, np.where(has_term_below(1), _SLOWLY, 1.0))
