"""The places in a model's rates at which a value can jump: comparisons, and rounding of any kind."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.numerics import precision
from jaxeco.symbolic.graph import SEARCH, Graph, Node, Values, ancestors, descendants, parameter_nodes, state_nodes

_THROWN_AT_ZERO = ("lt", "le", "gt", "ge", "sign")


class Switches:
    """Those that can be thrown during a run at a time that is not `foreseen`, with their entries laid end to end."""

    def __init__(self, graph: Graph, foreseen: set[Node]) -> None:
        time, states = graph.inputs[0], state_nodes(graph)
        varying = descendants(graph.nodes, [time, *states])
        every = [node for node in graph.nodes if node in varying and node.can_jump]
        self.nodes = [node for node in every if node not in foreseen]
        read = set(ancestors(every, stop=lambda node: node.op == "past"))
        reads_a_state = any(node.op == "past" or node in states for node in read)
        # By parameter: whether it may move the moment at which any is thrown.
        self.moved_by = [reads_a_state or node in read for node in parameter_nodes(graph)]

        by_node = lambda flags: np.repeat(np.array(flags, bool), [node.size for node in self.nodes])
        read_by_others = set(ancestors(arg for node in self.nodes for arg in node.args))
        self.is_read = by_node([node in read_by_others for node in self.nodes])
        self.is_at_zero = by_node([node.op in _THROWN_AT_ZERO for node in self.nodes])  # of its level

    def _joined(self, parts: list[Array]) -> Array:
        flat = [jnp.broadcast_to(part, node.shape).ravel() for node, part in zip(self.nodes, parts, strict=True)]
        return jnp.concatenate(flat, dtype=precision.real())

    def positions(self, values: Values) -> Float[Array, " switches"]:
        """Numbers that stay the same until a switch is thrown."""
        quotient = lambda node: jnp.round((values[node.args[0]] - values[node]) / values[node.args[1]])
        parts = [quotient(node) if node.op == "rem" else values[node] for node in self.nodes]
        return lax.stop_gradient(self._joined(parts))

    def levels(self, values: Values) -> Float[Array, " switches"]:
        """Smooth values, each of which throws its switch by passing some constant."""

        def level(node: Node) -> Array:
            if len(node.args) == 1:
                return values[node.args[0]]
            first, second = (values[arg] for arg in node.args)
            if node.op == SEARCH:
                return second - first[jnp.argmin(jnp.abs(second[..., None] - first), axis=-1)]
            return first / second if node.op == "rem" else first - second

        return self._joined([level(node) for node in self.nodes])

    def sizes(self, gross: Values, values: Values) -> Float[Array, " switches"]:
        """Of the terms that make up each level, given the `gross` value of every node."""

        def size(node: Node) -> Array:
            if node.op == "rem":
                return gross[node.args[0]] / jnp.abs(values[node.args[1]])
            return jnp.asarray(sum(gross[arg] for arg in node.args[node.op == SEARCH :]))

        return self._joined([size(node) for node in self.nodes])

    def causes(self, thrown: Bool[Array, " switches"]) -> Bool[Array, " switches"]:
        """The thrown switches that do not merely read another."""
        ends = np.cumsum([node.size for node in self.nodes])[:-1]
        own = dict(zip(self.nodes, jnp.split(thrown, ends), strict=True))
        read = lambda node: [own[other].any() for other in ancestors(node.args) if other in own]
        return jnp.concatenate([own[node] & ~jnp.array([False, *read(node)]).any() for node in self.nodes])
