"""What can affect what, once some species are absent."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxeco.symbolic.graph import Graph, Node, ancestors
from jaxeco.symbolic.past import past_nodes, time_nodes
from jaxeco.symbolic.vanishing import Orders
from jaxeco.system.equations import Equations


class Dependence(NamedTuple):
    params: np.ndarray  # by name: whether the residents read it
    isolated: np.ndarray  # by entry: whether its rate reads no other state, and neither the time nor the past


def is_zero(found: Orders, node: Node) -> bool:
    return bool(np.all(found[node] >= 0.5))


def dependence(equations: Equations, absent: np.ndarray) -> Dependence:
    return _dependence(equations, tuple(absent.tolist()))


@lru_cache(maxsize=1024)
def _dependence(equations: Equations, flags: tuple[bool, ...]) -> Dependence:
    graph, states, absent = equations.graph, equations.states, np.array(flags)
    found = equations.orders(absent, always=True)
    # Where states are divided by one another, a product with an absent one need not be zero.
    zero = lambda node: not equations.has_ratios and is_zero(found, node)
    read = [
        set() if gone.all() else {node for node in ancestors([rate], stop=zero) if not zero(node)}
        for rate, gone in zip(graph.outputs, states.split(absent), strict=True)
    ]
    # An absent species' delays still decide how much of the past is kept.
    everything = set(ancestors(time_nodes(graph))).union(*read)
    named = zip(equations.params.names, equations.param_nodes, strict=True)
    params = np.array([node in everything or name == equations.period_name for name, node in named], bool)
    params |= equations.form.parameters_read(params.size)
    is_variable = lambda node: node is graph.inputs[0] or node in equations.state_nodes or node.op == "past"
    alone = [
        not own.shape and set(filter(is_variable, nodes)) <= {own}
        for nodes, own in zip(read, equations.state_nodes, strict=True)
    ]
    if equations.events is not None:
        params |= equations.events.parameters_read()
    if equations.noise is not None:
        params |= equations.noise.parameters_read()
    return Dependence(params, states.spread(alone) & ~absent & (not equations.pulsed and equations.noise is None))


@lru_cache(maxsize=256)
def counters(equations: Equations) -> np.ndarray:
    """The entries that only add up what happens, as cumulative cases do: no rate reads them, not even their own."""
    graph, effects = equations.graph, [] if equations.events is None else equations.events.effects
    read, effects = (set(), [graph, *effects]) if equations.is_discrete else (set(graph.nodes), effects)
    others = [] if equations.events is None else equations.events.conditions
    for other in others + ([] if equations.noise is None else equations.noise.graphs):
        read |= {node for node, own in zip(graph.inputs, other.inputs, strict=True) if own in other.nodes}
    remembered = {node.params["leaf"] for node in past_nodes(graph)}

    def only_adds(effect: Graph, leaf: int) -> bool:
        own, new = effect.inputs[1 + leaf], effect.outputs[leaf]
        added = [] if new is own else [arg for arg in new.args if arg is not own]
        others = [output for i, output in enumerate(effect.outputs) if i != leaf]
        return (new is own or (new.op == "add" and len(added) == 1)) and own not in ancestors([*added, *others])

    flags = [
        node not in read and leaf not in remembered and all(only_adds(effect, leaf) for effect in effects)
        for leaf, node in enumerate(equations.state_nodes)
    ]
    found = equations.states.spread(flags) & ~equations.is_abundance & ~equations.form.derived
    if equations.noise is not None and equations.noise.diffusion is not None:
        found &= ~equations.noise.diffusion.noisy
    return found & ~found.all()


def has_passive_species(equations: Equations) -> bool:
    """Whether some logged state affects no other. It may then grow for ever without making the rest meaningless."""
    rates = equations.graph.outputs
    affects = lambda leaf, node: node in ancestors(rate for i, rate in enumerate(rates) if i != leaf)
    states = enumerate(zip(equations.state_nodes, equations.logged, strict=True))
    return len(rates) > 1 and any(log and not node.shape and not affects(leaf, node) for leaf, (node, log) in states)
