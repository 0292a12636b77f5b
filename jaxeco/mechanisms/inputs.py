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
from jaxeco.symbolic.graph import Graph, Node, Values, ancestors, descendants, state_nodes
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
    """`owners` gives, for each entry of each input, the position of its state; after those, that of its
    variable of the environment; or `ENVIRONMENT` for the seasons. With white noise, its per-capita strengths come last.
    """

    def __init__(self, equations: Equations, *, with_pressures: bool) -> None:
        self.equations, states = equations, equations.states
        past = lookups.past_nodes(equations.graph)
        forcing = environment(equations.graph) if equations.forced else []
        self.nodes = [*equations.state_nodes, *past, *forcing]
        self.densities = len(equations.state_nodes) + len(past)  # so many of the inputs come first
        own = states.split(np.arange(states.size))
        self.owners = (
            *own,
            *(np.broadcast_to(own[node.params["leaf"]], node.shape) for node in past),
            *(np.full(node.shape, ENVIRONMENT) for node in forcing),
        )
        if (noise := equations.noise) is not None:
            variables = noise.environment_in(tuple(equations.param_nodes))
            for i, (name, variable) in enumerate(zip(noise.environment.sources, variables, strict=True)):
                self._add(
                    _drawn(equations.graph, variable, is_index=name in noise.environment.whole_numbers), states.size + i
                )
            self._add(_pressures(equations, variables) if with_pressures else [], 0)
            self.owners += () if noise.diffusion is None else (np.arange(states.size),)

    def _add(self, nodes: list[Node], owner: int) -> None:
        nodes = [node for node in nodes if node not in self.nodes]
        self.nodes += nodes
        self.owners += tuple(np.full(node.shape, owner) for node in nodes)

    def read(self, t: Array, x: Leaves, p: Leaves, past: lookups.Past | None) -> Leaves:
        values = lookups.run(self.equations.graph, t, x, p, past)
        found, noise = tuple(jnp.asarray(values[node], precision.real()) for node in self.nodes), self.equations.noise
        if noise is None or noise.diffusion is None:
            return found
        strengths, flat = (self.equations.states.join(each) for each in (noise.diffusion.strengths(t, x, p), x))
        return (*found, strengths / jnp.where(flat == 0, 1, flat))

    def rates(self, inputs: Leaves, p: Leaves) -> Array:
        """What the user's function would give, flat, had the inputs these values."""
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


def _drawn(graph: Graph, variable: Node, *, is_index: bool) -> list[Node]:
    """A variable of the environment. An index has no mean, so the numbers that it picks stand for it."""
    if not is_index:
        return [variable]
    of_states = descendants(graph.nodes, [*state_nodes(graph), *lookups.past_nodes(graph)])
    indices, picked = {variable}, []
    for node in graph.nodes:
        if used := [arg for arg in node.args if arg in indices]:
            if node in of_states:
                picked += used
            elif node.dtype.kind == "f":
                picked.append(node)
            else:
                indices.add(node)
    return list(dict.fromkeys(picked))


def _pressures(equations: Equations, variables: Sequence[Node]) -> list[Node]:
    """The measures of crowding in which the environment weights densities, as it does germinated seeds.

    Each is a divisor, or an exponent that vanishes with the densities, and holds a product of the two.
    """
    graph, found = equations.graph, equations.orders(np.ones(equations.states.size, bool), always=True)
    drawn, is_density = descendants(graph.nodes, variables), lambda node: bool(np.all(found[node] > 0))
    is_weighted = lambda node: node.op in ("mul", "dot_general") and node in drawn and is_density(node)
    suspects = [node.args[1] for node in graph.nodes if node.op == "div"]
    suspects += [node.args[0] for node in graph.nodes if node.op in ("exp", "expm1") and is_density(node.args[0])]
    suspects += [
        node.args[0] for node in graph.nodes if node.op in ("pow", "integer_pow") and not is_density(node.args[0])
    ]
    return [node for node in dict.fromkeys(suspects) if any(map(is_weighted, ancestors([node])))]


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
def inputs_of(equations: Equations, with_pressures: bool) -> RateInputs:
    return RateInputs(equations, with_pressures=with_pressures)
