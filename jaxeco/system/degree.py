"""Whether a model is of Lotka-Volterra form, read from the degree of its rates in the states."""

import math

from jaxeco.symbolic.graph import LINEAR, Node
from jaxeco.system.equations import Equations

_KEEPING = {*LINEAR, "add", "add_any", "sub", "neg", "convert_element_type", "select_n"}


def is_lotka_volterra(equations: Equations) -> bool:
    """Whether every state is an abundance whose per-capita rate is a constant plus a sum of densities."""
    if equations.forced or equations.reads_time or not all(equations.keeps_sign):
        return False
    degrees: dict[Node, float] = {}
    for node in equations.graph.nodes:
        degrees[node] = 1 if node in equations.state_nodes else _degree(node, [degrees[arg] for arg in node.args])
    return all(degrees[rate] <= 2 for rate in equations.graph.outputs)


def _degree(node: Node, args: list[float]) -> float:
    """Infinite for anything that is not a polynomial, such as a comparison that picks a branch."""
    if node.op == "past":
        return math.inf
    if not any(args):
        return 0
    if node.op == "convert_element_type" and "float" not in str(node.params["new_dtype"]):
        return math.inf
    if node.op in _KEEPING:
        return max(args)
    if node.op in ("mul", "dot_general") or (node.op == "div" and not args[1]):
        return sum(args)
    if node.op == "square" or (node.op == "integer_pow" and node.params["y"] > 0):
        return args[0] * node.params.get("y", 2)
    return math.inf
