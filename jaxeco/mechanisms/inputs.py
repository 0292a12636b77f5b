"""The values through which fluctuations reach the rates: states, look-ups into the past, and the environment.

The traced rates are cut at these values, so that each can be given another than it had.
"""

from collections.abc import Sequence
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

from jaxeco.numerics import precision
from jaxeco.symbolic import past as lookups
from jaxeco.symbolic.graph import Graph, Node, Values, ancestors
from jaxeco.symbolic.layout import Leaves
from jaxeco.system.equations import Equations

ENVIRONMENT = -1  # in place of a state's position

# Operations after which a time is still a time, even if their other operand is a state.
_TIME_ARITHMETIC = {"add", "sub", "mul", "div", "neg", "broadcast_in_dim", "convert_element_type", "reshape"}
_POWERS = {"abs", "integer_pow", "pow", "square"}


def _timed(graph: Graph, nodes: Sequence[Node]) -> list[Node]:
    """The values that depend on the time and on no state. A time shifted by a state is still a time."""
    time, states = graph.inputs[0], graph.inputs[1 : 1 + len(graph.outputs)]
    times, state_dependent = {time}, set(states)
    timed = {time: None}  # an ordered set
    for node in nodes:
        if node.op in _TIME_ARITHMETIC and times.intersection(node.args):
            times.add(node)
            timed[node] = None
        elif node.op == "past" or state_dependent.intersection(node.args):
            state_dependent.add(node)
        elif timed.keys() & node.args:
            timed[node] = None
    return list(timed)


def environment(graph: Graph) -> list[Node]:
    """Each sine or cosine of the time; and whatever else the time decides, where that first meets a state."""
    is_lookup = lambda node: node.op == "past"
    nodes = ancestors(graph.outputs, stop=is_lookup)
    timed = _timed(graph, nodes)
    readers = {node: [other for other in nodes if node in other.args and not is_lookup(other)] for node in timed}

    def wave(node: Node) -> Node:
        """A sine that is only ever squared need not repeat with the period, but its square does."""
        only = readers[node][0] if len(readers[node]) == 1 and readers[node][0] in readers else None
        return only if only and (only.op in _POWERS or only.args == (node, node)) else node

    waves = [wave(node) for node in timed if node.op in ("sin", "cos")]
    reads_time = lambda node: graph.inputs[0] in ancestors([node], stop=lambda n: n in waves or is_lookup(n))
    meeting_states = [node for node in timed if node in graph.outputs or not set(readers[node]) <= readers.keys()]
    return [*waves, *filter(reads_time, meeting_states)]


class RateInputs:
    """`owners` gives, for each entry of each input, the position of its state or `ENVIRONMENT`."""

    def __init__(self, equations: Equations) -> None:
        self.equations, states = equations, equations.states
        past = lookups.past_nodes(equations.graph)
        forcing = environment(equations.graph) if equations.forced else []
        self.nodes = [*equations.state_nodes, *past, *forcing]
        own = states.split(np.arange(states.size))
        self.owners = (
            *own,
            *(np.broadcast_to(own[node.params["leaf"]], node.shape) for node in past),
            *(np.full(node.shape, ENVIRONMENT) for node in forcing),
        )

    def read(self, t: Array, x: Leaves, p: Leaves, past: lookups.Past | None) -> Leaves:
        values = lookups.run(self.equations.graph, t, x, p, past)
        return tuple(jnp.asarray(values[node], precision.real()) for node in self.nodes)

    def rates(self, inputs: Leaves, p: Leaves) -> Array:
        """The flat rates, had the inputs these values."""
        equations, graph = self.equations, self.equations.graph
        given: Values = dict(zip(self.nodes, inputs, strict=False))
        # The true values supply the types. Those that are replaced are never computed.
        usual = lookups.run(graph, 0.0, inputs[: len(graph.outputs)], p, None)
        values = {node: usual[node] for node in graph.inputs}
        values |= {node: _as_type(value, jnp.result_type(usual[node])) for node, value in given.items()}
        for node in ancestors(graph.outputs, stop=given.__contains__):
            if node not in values:
                values[node] = _value(node, values, given)
        return equations.states.join([jnp.broadcast_to(values[node], node.shape) for node in graph.outputs])


def _as_type(value: Array, dtype: DTypeLike) -> Array:
    return value.astype(dtype) if jnp.issubdtype(dtype, jnp.floating) else jnp.round(value).astype(dtype)


def _value(node: Node, values: Values, given: Values) -> Array:
    if node.op == "constant":
        return node.value
    args = [values[arg] for arg in node.args]
    is_switch = node.op == "select_n" and len(args) == 3
    if is_switch and node.args[0] in given and jnp.result_type(args[1]).kind == "f":
        # The mean of a switch between two seasons is a blend of both, each for its share of the year.
        share, (_, if_false, if_true) = given[node.args[0]], args
        return jnp.where((share == 0) | (share == 1), node.apply(*args), if_false + share * (if_true - if_false))
    return node.apply(*args)


@lru_cache(maxsize=128)
def inputs_of(equations: Equations) -> RateInputs:
    return RateInputs(equations)
