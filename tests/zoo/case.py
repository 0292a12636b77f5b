"""An entry of the zoo: plain data, from which a jaxeco model is built on one side and which the judge reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Case:
    """A model and the plane over which it is scanned.

    Attributes:
        rates: `rates(t, y, p)`, or `rates(t, y, p, past)` with a delay.
        axes: two scalar parameters -> their values.
        species: what is passed as `species=`; None leaves the choice to jaxeco.
        expected: the species that an ecologist expects when `species` is None.
        period: that of the seasons, as a number or a parameter's name.
        pulse: `(effect, every)`, where `effect(t, y, p)` gives the new values.
        trigger: `(effect, when)`, of a pulse at a threshold.
        delay: the one constant lag at which `past` is read, as a number or a parameter's name.
        discrete, diffusion: what is passed by those names. A map's `delay` can only be 1.
        environment: name -> the name of a class in `je.noise`, and its arguments.
        domains: what is passed as `domains=`.

    The rest only tells the judge what the equations mean:
        total: the states whose sum never changes.
        ranges: state -> the bounds of its starts, for quotas and shares.
        counters: states that only keep count.
        rarest: the lowest density at which the rates keep their digits, if they subtract nearly equal numbers.
        longest: the time after which a run is given up.
        known: `known(p)` gives the word for a cell, where the judge cannot follow the model.
    """

    name: str
    rates: Callable[..., Mapping[str, Any]]
    states: Mapping[str, Any]
    params: Mapping[str, Any]
    axes: Mapping[str, np.ndarray]
    species: Sequence[str] | Mapping[str, Sequence[str]] | None = None
    expected: Sequence[str] = ()
    period: float | str | None = None
    pulse: tuple[Callable[..., Mapping[str, Any]], float | str] | None = None
    trigger: tuple[Callable[..., Mapping[str, Any]], Callable[..., Any]] | None = None
    delay: float | str | None = None
    domains: Mapping[str, Any] | None = None
    discrete: bool = False
    environment: Mapping[str, tuple[str, Mapping[str, Any]]] = field(default_factory=dict)
    diffusion: Callable[..., Mapping[str, Any]] | None = None
    total: Sequence[str] = ()
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    counters: Sequence[str] = ()
    rarest: float | None = None
    longest: float = 1e6
    known: Callable[..., str] | None = None

    @property
    def members(self) -> dict[str, list[str]]:
        """Each species' states, or entries or rows of states, in the model's order."""
        species = self.expected if self.species is None else self.species
        if isinstance(species, Mapping):
            return {name: list(parts) for name, parts in species.items()}
        return {name: [name] for name in species}

    @property
    def has_fixed_steps(self) -> bool:
        return bool(self.discrete or self.environment or self.diffusion)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    def cell(self, index: Sequence[int]) -> dict[str, float]:
        """The axes' values in one cell."""
        return {name: float(values[i]) for (name, values), i in zip(self.axes.items(), index, strict=True)}


def plane(cells: int = 8, **limits: tuple[float, float]) -> dict[str, np.ndarray]:
    """Evenly spaced axes between the given limits."""
    return {name: np.linspace(low, high, cells) for name, (low, high) in limits.items()}
