"""Whether the rates are continuous where states vanish, judged by working them out there."""

from collections.abc import Mapping

import numpy as np

from jaxeco.symbolic.graph import COMPARISONS, Graph, Node, ancestors, descendants, parameter_nodes, state_nodes
from jaxeco.symbolic.host import at_arbitrary_values
from jaxeco.symbolic.past import past_nodes

# Operations that hold a program of their own, or call outside code.
_OPAQUE = ("cond", "scan", "while", "callback", "custom")
_ROOTS = ("pow", "sqrt", "cbrt", "rsqrt")


class AtZero:
    """A graph of rates with the flagged entries of its states at zero, and the others at arbitrary values."""

    def __init__(self, graph: Graph, zero: Mapping[Node, np.ndarray], params: Mapping[Node, np.ndarray]) -> None:
        self._values = at_arbitrary_values(graph, params, zero)
        self._moving = descendants(graph.nodes, [node for node, flags in zero.items() if flags.any()])
        self._nodes = [node for node in graph.nodes if node in self._moving]

    def _is_zero(self, node: Node) -> np.ndarray:
        return np.asarray(node in self._moving and self._values[node] == 0)

    @property
    def zero_divisors(self) -> list[Node]:
        def divisor(node: Node) -> Node | None:
            if node.op == "pow":
                return node.args[0] if np.any(self._values[node.args[1]] < 0) else None
            if node.op == "rsqrt" or (node.op == "integer_pow" and node.params["y"] < 0):
                return node.args[0]
            return node.args[1] if node.op == "div" else None

        return [node for node in map(divisor, self._nodes) if node is not None and self._is_zero(node).any()]

    @property
    def divides(self) -> bool:
        """Whether something is divided by zero, so that the ratios of the vanishing states matter."""
        return bool(self.zero_divisors)

    @property
    def has_slow_limit(self) -> bool:
        """Whether a root or a logarithm of zero is taken. `N**0.002` is still 0.6 at N = 1e-98."""
        return any(node.op in (*_ROOTS, "log") and self._is_zero(node.args[0]).any() for node in self._nodes)

    @property
    def tells_zero(self) -> bool:
        """Whether the rates may tell exactly zero from nearly zero, as `where(N > 0, ...)` does."""

        def tells(node: Node) -> bool:
            if any(word in node.op for word in _OPAQUE):
                return True
            compares_floats = node.op in COMPARISONS and node.args[0].dtype.kind == "f"
            if compares_floats and (node.can_jump or node.op in ("eq", "ne")):
                return bool(np.any(self._values[node.args[0]] == self._values[node.args[1]]))
            return node.op in ("sign", "ceil") and bool(self._is_zero(node.args[0]).any())

        return any(map(tells, self._nodes))

    @property
    def is_continuous(self) -> bool:
        takes_log = any(node.op == "log" and self._is_zero(node.args[0]).any() for node in self._nodes)
        return not (self.divides or self.tells_zero or takes_log)


def guarding_parameters(graph: Graph) -> list[int]:
    """The positions of those whose being zero, or negative, can make a rate divide by a vanishing state."""
    moving = descendants(graph.nodes, [*state_nodes(graph), *past_nodes(graph)])
    divisors = [node.args[1] for node in graph.nodes if node.op == "div" and node.args[1] in moving]
    powers = [node for node in graph.nodes if node.op in (*_ROOTS, "integer_pow") and node in moving]
    read = set(ancestors([*divisors, *powers]))
    return [i for i, node in enumerate(parameter_nodes(graph)) if node in read]
