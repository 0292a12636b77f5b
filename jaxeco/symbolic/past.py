"""The operation that stands for a look-up into the past in a traced model. It is never run as such."""

from collections.abc import Callable
from itertools import accumulate, takewhile

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching
from jaxtyping import Array, ArrayLike

from jaxeco.numerics import precision
from jaxeco.symbolic.graph import Graph, Held, Node, Values
from jaxeco.symbolic.layout import Layout, Leaves

# Gives the densities at a vector of times: that axis first, then each state's own. The number is the
# position of the first of those times among all of the model's look-ups.
Past = Callable[[int, Array], Leaves]

_past = Primitive("past")
_past.def_abstract_eval(lambda s, *, leaf, shape: jax.core.ShapedArray(s.shape + shape, s.dtype))
batching.primitive_batchers[_past] = lambda args, axes, **params: (_past.bind(*args, **params), axes[0])


def look_up(states: Layout, s: ArrayLike) -> Leaves:
    s = jnp.asarray(s, precision.real())
    return tuple(_past.bind(s, leaf=i, shape=shape) for i, shape in enumerate(states.shapes))


def past_nodes(graph: Graph) -> list[Node]:
    return [node for node in graph.nodes if node.op == "past"]


def time_nodes(graph: Graph) -> list[Node]:
    """The distinct times, or arrays of times, that the graph looks up."""
    return list(dict.fromkeys(node.args[0] for node in past_nodes(graph)))


def unchanging(x: Leaves) -> Past:
    return lambda _, s: tuple(jnp.broadcast_to(leaf, s.shape + jnp.shape(leaf)) for leaf in x)


def run(graph: Graph, t: ArrayLike, x: Leaves, p: Leaves, past: Past | None, held: Held | None = None) -> Values:
    """Run a graph of (t, *states, *params). Without `past`, the state has always been what it is now."""
    source = past or unchanging(x)
    found: dict[Node, Leaves] = {}

    def fetch_all_known_times(values: Values) -> None:
        pending = (times for times in time_nodes(graph) if times not in found)
        ready = list(takewhile(values.__contains__, pending))
        position = sum(times.size for times in found)
        leaves = source(position, jnp.concatenate([jnp.ravel(values[times]) for times in ready]))
        for times, end in zip(ready, accumulate(times.size for times in ready), strict=True):
            own = slice(end - times.size, end)
            found[times] = tuple(leaf[own].reshape(times.shape + leaf.shape[1:]) for leaf in leaves)

    def answer(node: Node, values: Values) -> Array:
        times = node.args[0]
        if times not in found:
            fetch_all_known_times(values)
        return found[times][node.params["leaf"]]

    return graph.run([jnp.asarray(t, precision.real()), *x, *p], answer, held)
