"""Which values of a graph go to zero with some of its inputs, and how fast.

Each entry of each value gets an order: k if it shrinks like e^k when the chosen inputs shrink like e. An operation
that is not known here gets order 0, "no reason to vanish". NaN stands for an order that could be anything, and
spreads to whatever reads it.
"""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
from jax.extend import core

from jaxeco.symbolic import host
from jaxeco.symbolic.graph import LINEAR, Graph, Node
from jaxeco.symbolic.intervals import Bounds, Enclosure

Orders = dict[Node, np.ndarray]

EXACT_ZERO = 64.0  # the order of zero itself: above any that a model has, and finite so that orders can be subtracted
ZERO_AT_ZERO = {"sin", "tan", "tanh", "sinh", "asin", "atan", "asinh", "atanh", "expm1", "log1p"}  # with slope 1
_SAME_ORDER = {"neg", "abs", "stop_gradient"}
_POWERS = {"sqrt": 0.5, "cbrt": 1 / 3, "rsqrt": -0.5, "square": 2.0}
# A state that is not vanishing is taken to lie between this and its inverse.
_LEAST_DENSITY = 1e-12


class Assumed(NamedTuple):
    """What may be taken for granted. Without it, an order holds for any parameters."""

    params: Mapping[Node, np.ndarray]
    positive: Mapping[Node, np.ndarray]  # the entries of states, present or past, that are above zero
    near_zero: bool = False  # a `where` takes the branch that it takes as the states vanish, and not either


def orders(graph: Graph, shrinking: Mapping[Node, np.ndarray], assumed: Assumed | None = None) -> Orders:
    """The order of every node when the flagged entries of the nodes in `shrinking` go to zero."""
    return _OrderFinder(shrinking, assumed).over(graph, shrinking)


def divides_by_vanishing(graph: Graph, found: Orders) -> bool:
    return any(np.any(found[node.args[1]] > 0) if node.op == "div" else np.any(found[node] < 0) for node in graph.nodes)


def limits(shrinking: Mapping[Node, np.ndarray], assumed: Assumed) -> Bounds:
    """Bounds on every value once the flagged entries have gone to zero."""
    given = {node: Enclosure(value, value) for node, value in assumed.params.items()}
    for node, positive in assumed.positive.items():
        low = np.where(positive, _LEAST_DENSITY, -1 / _LEAST_DENSITY)
        remains = ~shrinking.get(node, np.False_)
        ends = (np.broadcast_to(end * remains, node.shape).astype(node.dtype) for end in (low, 1 / _LEAST_DENSITY))
        given[node] = Enclosure(*ends)
    return Bounds(given)


class _OrderFinder:
    """Works out each node's order from those of its operands."""

    def __init__(self, shrinking: Mapping[Node, np.ndarray], assumed: Assumed | None) -> None:
        self._assumed = assumed
        self._params = {} if assumed is None else assumed.params
        self._limits = Bounds({}) if assumed is None else limits(shrinking, assumed)

    def over(self, graph: Graph, given: Mapping[Node, np.ndarray]) -> Orders:
        found: Orders = {}
        for node in graph.nodes:
            order = given[node] if node in given else self._order(node, [found[arg] for arg in node.args])
            found[node] = np.broadcast_to(np.asarray(order, float), node.shape)
        return found

    def _order(self, node: Node, args: list[np.ndarray]) -> np.ndarray | float:
        op = node.op
        if node.dtype.kind != "f" or op in ("input", "past"):
            return 0.0
        if op == "constant":
            return np.where(node.value == 0, EXACT_ZERO, 0.0)
        if op == "convert_element_type" and (fixed := host.fixed_value(node)) is not None:  # as the 0 of clip(x, 0, 1)
            return np.where(fixed == 0, EXACT_ZERO, 0.0)
        if not any(np.any(arg != 0) for arg in args):
            return 0.0
        if op in ("add", "add_any", "sub"):
            return np.minimum(*args)
        if op in ("max", "min"):
            return self._of_extreme(node, *args)
        if op == "clamp":
            return reduce(np.minimum, args)
        if op == "select_n":
            return self._of_choice(node, args[1:])
        if op == "mul":
            return args[0] + args[1]
        if op == "div":
            return args[0] - args[1]
        if op in _SAME_ORDER or op == "convert_element_type":
            return args[0]
        if op in ZERO_AT_ZERO or op == "erf":
            return np.maximum(args[0], 0)
        if op in _POWERS or op == "integer_pow":
            return args[0] * (_POWERS.get(op) or node.params["y"])
        if op == "pow":
            return self._of_power(node, args[0])
        if op in LINEAR or op == "dot_general":
            return _order_of_sum(node, args)
        if op in ("reduce_max", "reduce_min"):
            return args[0].min(axis=tuple(node.params["axes"]))
        if op == "reduce_prod":
            return args[0].sum(axis=tuple(node.params["axes"]))
        if op == "cond":
            return reduce(np.minimum, (_of_branch(branch, node.result, args[1:]) for branch in node.params["branches"]))
        if op == "exp":  # of minus infinity it is zero, and of infinity worse than any power
            return np.where(args[0] >= 0, 0.0, np.nan)
        return 0.0

    def _of_power(self, node: Node, base: np.ndarray) -> np.ndarray:
        exponent = host.fixed_value(node.args[1], self._params)
        if exponent is None and self._assumed is not None:  # it changes with the time or a state
            least = self._limits[node.args[1]].low
            exponent = np.where((least > 0) & (base > 0), least, np.nan)
        return np.where(base == 0, 0.0, np.nan if exponent is None else base * exponent)

    def _of_extreme(self, node: Node, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The lower order of the two, unless one of them is known to be the one that is taken."""
        if self._assumed is None:
            return np.minimum(first, second)
        a, b = (self._limits[arg] for arg in node.args)
        first_is_less, second_is_less = a.high < b.low, b.high < a.low
        taken = (first_is_less, second_is_less) if node.op == "min" else (second_is_less, first_is_less)
        return np.select(np.broadcast_arrays(*taken), [first, second], np.minimum(first, second))

    def _of_choice(self, node: Node, branches: list[np.ndarray]) -> np.ndarray:
        """The lowest order of the branches of a `where`, unless its test is known to fail or to hold."""
        either = reduce(np.minimum, branches)
        test = node.args[0]
        if self._assumed is None or not self._assumed.near_zero or test.op not in ("lt", "le", "gt", "ge"):
            return either
        sides = test.args if test.op in ("lt", "le") else reversed(test.args)
        lesser, greater = (self._limits[side] for side in sides)
        fails, holds = greater.high < lesser.low, lesser.high < greater.low
        return np.select(np.broadcast_arrays(fails, holds), branches, either)


def _of_branch(program: core.ClosedJaxpr, result: int, args: list[np.ndarray]) -> np.ndarray:
    branch = Graph(program)
    return _OrderFinder({}, None).over(branch, dict(zip(branch.inputs, args, strict=True)))[branch.outputs[result]]


def _order_of_sum(node: Node, args: list[np.ndarray]) -> np.ndarray | float:
    """The lowest order among the terms of each entry, found by running the operation on 0/1 flags."""
    moved = range(len(args))[LINEAR.get(node.op, slice(None))]
    args = [np.where(np.isnan(arg), -np.inf, arg) for arg in args]
    if (indices := host.fixed_indices(node)) is None:
        lowest = np.asarray(min(0.0, *(float(args[i].min()) for i in moved)))
    else:
        lowest = np.full(node.shape, EXACT_ZERO)
        if node.op == "dot_general":
            terms = [(a + b, [args[0] == a, args[1] == b]) for a in np.unique(args[0]) for b in np.unique(args[1])]
        else:
            levels = np.unique(np.concatenate([args[i].ravel() for i in moved]))
            terms = [(level, [arg == level for arg in args]) for level in levels]
        for order, flags in terms:
            operands = [indices[i] if i in indices else flag.astype(node.args[i].dtype) for i, flag in enumerate(flags)]
            lowest = np.where(host.apply(node, operands) != 0, np.minimum(lowest, order), lowest)
    return np.where(lowest == -np.inf, np.nan, lowest)
