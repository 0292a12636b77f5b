"""The logarithm of a factor of growth, without working out an exponential that may underflow on the way."""

import jax.numpy as jnp

from jaxeco.symbolic.graph import Graph, Node


def logarithm(graph: Graph, node: Node) -> Node:
    """log(a exp(b)) is taken as log(a) + b."""
    factor, exponent = _split(graph, node)
    if factor is None:
        assert exponent is not None
        return exponent
    log = graph.derive(jnp.log, factor)
    return log if exponent is None else graph.derive(jnp.add, log, exponent)


def _split(graph: Graph, node: Node) -> tuple[Node | None, Node | None]:
    """A factor and an exponent that make up the node. None stands for 1, and for 0."""
    if node.op == "exp":
        return None, node.args[0]
    if node.equals(1) and node.op == "constant":
        return None, graph.derive(jnp.zeros_like, node)
    if node.op not in ("mul", "div"):
        return node, None
    (a, first), (b, second) = (_split(graph, arg) for arg in node.args)
    if first is None and second is None:
        return node, None
    if node.op == "div":
        b, second = b and graph.derive(jnp.reciprocal, b), second and graph.derive(jnp.negative, second)
    factor = graph.derive(jnp.multiply, a, b) if a and b else a or b
    return factor, graph.derive(jnp.add, first, second) if first and second else first or second
