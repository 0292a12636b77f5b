"""Cancel a state out of its own rate: from N * g, read off g without dividing."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxeco.model.graph import Graph, Node, Values


def plan(graph: Graph, rate: Node, state: Node) -> dict[Node, tuple[int, ...]] | None:
    """For each node with `state` as a factor, which operands carry the factor. None if `rate` has none."""
    carriers: dict[Node, tuple[int, ...]] = {state: ()}
    for node in graph.nodes:
        found = _carriers(node, [arg in carriers for arg in node.args], scalar=not state.shape)
        # An array state cancels entry by entry, so only while the entries stay in their places.
        if found is not None and (node.op == "constant" or not state.shape or node.shape == state.shape):
            carriers[node] = found
    return carriers if rate in carriers else None


def _carriers(node: Node, divisible: list[bool], scalar: bool) -> tuple[int, ...] | None:
    op, everyone = node.op, tuple(range(len(divisible)))
    sums = {"add", "add_any", "sub", "neg", "convert_element_type"}
    moves = {"broadcast_in_dim", "concatenate", "reduce_sum", "reshape", "slice", "squeeze", "stack"}
    if node.equals(0):
        return ()
    if op in sums or (scalar and op in moves):
        return everyone if all(divisible) else None
    if op == "select_n":
        return everyone[1:] if all(divisible[1:]) else None
    if op == "mul" or (scalar and op == "dot_general"):
        return (divisible.index(True),) if any(divisible) else None
    if op in ("div", "square") or (op == "integer_pow" and node.params["y"] >= 1):
        return (0,) if divisible[0] else None
    return None


def quotient(carriers: dict[Node, tuple[int, ...]], rate: Node, state: Node, values: Values) -> Array:
    """The value of `rate / state`."""
    reduced: Values = {}
    for node, positions in carriers.items():
        if node is state:
            reduced[node] = jnp.ones_like(values[state])
        elif node.op == "constant":
            reduced[node] = node.value
        elif node.op in ("square", "integer_pow"):
            (base,) = node.args
            reduced[node] = reduced[base] * values[base] ** (node.params.get("y", 2) - 1)
        else:
            reduced[node] = node.apply(
                *(reduced[arg] if i in positions else values[arg] for i, arg in enumerate(node.args))
            )
    return reduced[rate]
