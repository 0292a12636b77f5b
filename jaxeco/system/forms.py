"""`Form`: what is traced of a model beyond its rates. Each kind of model that has more has a subclass."""

import numpy as np
from jaxtyping import Bool

from jaxeco.symbolic.graph import Graph
from jaxeco.symbolic.layout import Layout


class Form:
    """That of ordinary differential equations, which have nothing more."""

    def __init__(self, states: Layout) -> None:
        self.graphs: list[Graph] = []  # each has the parameters as its last inputs
        self.scripted: Bool[np.ndarray, " n"] = np.zeros(states.size, bool)  # a function gives their start
        self.derived: Bool[np.ndarray, " n"] = np.zeros(states.size, bool)  # the other states decide them

    def described(self) -> str:
        """This form's part of the model's fingerprint."""
        return ""

    def shown(self) -> dict[str, str]:
        """Its lines in the model's `repr`."""
        return {}

    def scripted_starts(self, params: tuple[np.ndarray, ...]) -> dict[str, np.ndarray]:
        """The values at time zero of the states that are `scripted`."""
        return {}

    def parameters_read(self, count: int) -> np.ndarray:
        """Which of the `count` parameters the graphs read."""
        read = np.zeros(count, bool)
        for graph in self.graphs:
            read |= np.array([node in graph.nodes for node in graph.inputs[len(graph.inputs) - count :]], bool)
        return read
