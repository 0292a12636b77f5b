"""The coordinates in which a fit moves, chosen so that a step of one is about a factor of e.

A value that keeps its sign is `scale * exp(u)`. One that may be zero or change sign is `scale * sinh(u)`, which is
linear near zero and a logarithm far from it. Bounds are the sides of a box in `u`.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array

from jaxeco.numerics.batched import array_module
from jaxeco.system.domains import Domain

PlainOrTraced = TypeVar("PlainOrTraced", bound=np.ndarray | Array)  # a result is traced if the argument is

# No value strays further from its unit: a factor of 1e13.
_REACH = 30.0


class Coordinates(NamedTuple):
    """Each field has an entry per unknown."""

    logged: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def values(self, u: PlainOrTraced) -> PlainOrTraced:
        xp = array_module(u)
        return self.scale * xp.where(self.logged, xp.exp(u), xp.sinh(u))

    def slopes(self, u: PlainOrTraced) -> PlainOrTraced:
        xp = array_module(u)
        return self.scale * xp.where(self.logged, xp.exp(u), xp.cosh(u))

    def of(self, values: np.ndarray) -> np.ndarray:
        """The nearest coordinates within the box."""
        ratio = values / self.scale
        return self.inside(np.where(self.logged, np.log(np.maximum(ratio, math.exp(-_REACH))), np.arcsinh(ratio)))

    def inside(self, u: np.ndarray) -> np.ndarray:
        return np.clip(u, self.low, self.high)

    def between(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper value of an interval. An end that only the reach stops is 0 or infinite."""
        ends = [self.values(np.where(np.abs(u) >= _REACH, np.copysign(np.inf, u), u)) for u in map(self.inside, (a, b))]
        return np.minimum(*ends), np.maximum(*ends)

    def bounded(self) -> tuple[np.ndarray, np.ndarray]:
        """Which lower and which upper sides of the box are true bounds."""
        return self.low > -_REACH, self.high < _REACH


def coordinates_of(guesses: np.ndarray, domains: list[Domain], sizes: np.ndarray, units: np.ndarray) -> Coordinates:
    """A value is measured in its `units`. Where those are NaN, it is in its guess or, if it has no log, its size."""
    low, high = np.array([domain[:2] for domain in domains]).reshape(-1, 2).T
    logged = ((guesses > 0) & (low >= 0)) | ((guesses < 0) & (high <= 0))
    scale = np.where(logged, guesses, sizes)
    open_box = Coordinates(
        logged, np.where(np.isnan(units), scale, np.copysign(units, scale)), np.array(-_REACH), np.array(_REACH)
    )
    ends = open_box.of(low), open_box.of(high)
    return open_box._replace(low=np.minimum(*ends), high=np.maximum(*ends))
