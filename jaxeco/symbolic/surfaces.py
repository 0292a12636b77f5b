"""The comparisons that read the present state. Each divides the states in two, along a surface where its level is 0."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxeco.numerics import precision
from jaxeco.symbolic.graph import Graph, Node, ancestors, evaluate, state_nodes
from jaxeco.symbolic.layout import Leaves


class Surfaces:
    """With their entries laid end to end. A *side* is 1 or -1 for the sign of a level, or 0 for its own."""

    def __init__(self, graph: Graph, switches: list[Node]) -> None:
        def is_of_present(node: Node) -> bool:
            read = ancestors([node])
            return not set(read).isdisjoint(state_nodes(graph)) and all(each.op != "past" for each in read)

        self._graph = graph
        self.nodes = [node for node in switches if node.op in ("lt", "le", "gt", "ge", "sign") and is_of_present(node)]
        self.size = sum(node.size for node in self.nodes)

    def levels(self, t: ArrayLike, x: Leaves, p: Leaves) -> Float[Array, " surfaces"]:
        given = dict(zip(self._graph.inputs, [jnp.asarray(t, precision.real()), *x, *p], strict=True))
        values = evaluate([arg for node in self.nodes for arg in node.args], given)
        level = lambda first, *second: values[first] - sum(values[each] for each in second)
        return jnp.concatenate([jnp.broadcast_to(level(*node.args), node.shape).ravel() for node in self.nodes])

    def held(self, sides: Array) -> dict[Node, tuple[Array, Array]]:
        """For `Graph.run`: the values that the comparisons have on these sides."""
        parts = jnp.split(sides, np.cumsum([node.size for node in self.nodes])[:-1])
        value = lambda node, side: side if node.op == "sign" else (side > 0) == (node.op in ("gt", "ge"))
        shaped = ((node, part.reshape(node.shape)) for node, part in zip(self.nodes, parts, strict=True))
        return {node: (side != 0, value(node, side)) for node, side in shaped}
