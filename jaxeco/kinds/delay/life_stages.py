"""Which stages of a delayed species decide its growth when it is rare."""

import numpy as np

from jaxeco.symbolic.graph import LINEAR, Node, ancestors
from jaxeco.symbolic.vanishing import Orders
from jaxeco.system.dependence import is_zero
from jaxeco.system.equations import Equations


def growing(equations: Equations, species: np.ndarray) -> np.ndarray:
    """The species' entries, less those that merely keep count of a delayed stage.

    Juveniles written as "recruited now, less those recruited a delay ago" affect nothing while rare. Their
    equation has a root of its own, at minus their death rate, that no true population shows.
    """
    if not (species & ~equations.form.derived).any():
        return species
    stages = species & ~equations.form.derived
    for part, rate in zip(equations.states.slices, equations.graph.outputs, strict=True):
        own = np.zeros_like(stages)
        own[part] = True
        others = stages & ~own
        if stages[part].all() and others.any():
            found = equations.orders(others, always=True)
            rates = np.concatenate([found[output].ravel() for output in equations.graph.outputs])
            if (rates[others] >= 0.5).all() and _sign(rate, found) <= 0:
                stages = others
    return stages


def _sign(rate: Node, found: Orders) -> float:
    """The sign that a value has whenever states and parameters are positive; NaN if it may have either."""
    signs: dict[Node, float] = {}
    for node in ancestors([rate]):
        args = [signs[arg] for arg in node.args]
        if node.op == "sub":
            args[1] = -args[1]
        if is_zero(found, node):
            signs[node] = 0
        elif node.op in ("input", "past", "exp"):
            signs[node] = 1
        elif node.op in ("mul", "div", "dot_general", "neg"):
            signs[node] = -args[0] if node.op == "neg" else args[0] * args[1]
        elif node.op in LINEAR or node.op in ("add", "sub", "convert_element_type", "constant"):
            terms = set(np.sign(node.value).ravel().tolist() if node.op == "constant" else args) - {0}
            signs[node] = terms.pop() if len(terms) == 1 else np.nan
        else:
            signs[node] = np.nan
    return signs[rate]
