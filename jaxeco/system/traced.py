"""`TracedModel`: what the rest of the package reads of a `Model`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxeco.symbolic.layout import Layout
from jaxeco.system.domains import Domain
from jaxeco.system.equations import Equations

if TYPE_CHECKING:  # diffrax takes half a second to import
    from diffrax import AbstractAdaptiveSolver


@dataclass(frozen=True, eq=False)
class TracedModel:
    equations: Equations
    starts: Mapping[str, np.ndarray]  # of every state; for a derived one, only a first guess
    derived: tuple[str, ...]  # the states that threshold stages add
    domains: Mapping[str, Domain]  # of every state and parameter: declared, or implied by its use
    log_choices: Mapping[str, bool]  # the user's own
    species_declared: bool
    solver: "AbstractAdaptiveSolver | None" = None  # for every question that names none itself
    seed: Any = 0  # likewise: a whole number, or an array of them
    duration: float | None = None  # likewise, of long-run averages
    sign_suffices: bool = False  # an average may end once its sign is known
    base_step: float = 1.0  # of the grid for noise
    known: dict[object, Any] = field(default_factory=dict)  # what has been worked out about the model before

    @property
    def states(self) -> Layout:
        return self.equations.states

    @property
    def params(self) -> Layout:
        """The user's own, without the variables of the environment that follow them in the equations."""
        names, shapes = self.equations.params.names, self.equations.params.shapes
        count = len(names) - len(self.environment)
        return Layout(names[:count], shapes[:count]) if self.environment else self.equations.params

    @property
    def environment(self) -> Mapping[str, np.ndarray]:
        """A typical value of each variable."""
        return {} if self.equations.noise is None else self.equations.noise.environment.typical

    def domain(self, name: str) -> Domain:
        """Of a state or a parameter, or of one of its entries."""
        return self.domains.get(Layout.array_of(name), Domain())

    def in_domains(self, states: np.ndarray) -> np.ndarray:
        """For flat states along the last axis. A missing species is outside no domain."""
        entries = zip(self.states.entries, np.moveaxis(states, -1, 0), strict=True)
        return np.all([self.domain(entry).holds(values) | (values == 0) for entry, values in entries], axis=0)
