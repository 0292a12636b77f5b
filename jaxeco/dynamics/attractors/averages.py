"""Long-run averages over aperiodic motion."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.attractors.return_map import whole_steps
from jaxeco.numerics.batched import int32
from jaxeco.system.equations import Equations
from jaxeco.system.members import Sampling

_WINDOWS, _HALF_WINDOW, _WARM_UP = 31, 15, 32
PIECES = _WARM_UP + (_WINDOWS + 1) * _HALF_WINDOW


# A map's average takes this many steps, or a quarter of them if only its sign is wanted. Chaos stretches a displacement
# by up to some e-folds in each, so it is rescaled after every few.
_STEPS_OF_MAP, _STEPS_PER_PART = 1 << 19, 32


class Pieces(NamedTuple):
    """Each of the `PIECES` of an average is cut into parts, within which no displacement can overflow."""

    part: Array  # its duration
    parts: Array

    @property
    def duration(self) -> Array:
        return self.part * self.parts


def pieces_of(equations: Equations, sampling: Sampling, search: Search) -> Pieces:
    """By default, a differential equation is followed twice as long as the search was: some 130,000 steps."""
    longest = usual = 2 * search.elapsed / PIECES
    if equations.is_discrete:
        longest, usual = jnp.asarray(_STEPS_PER_PART), _STEPS_OF_MAP / PIECES / jnp.where(sampling.sign_suffices, 4, 1)
    wanted = jnp.where(jnp.isnan(sampling.duration), usual, sampling.duration / PIECES)
    parts = jnp.ceil(wanted / longest)
    return Pieces(whole_steps(equations, wanted / parts), int32(parts))


def smooth_average(values: Float[Array, "pieces ..."]) -> tuple[Array, Array]:
    """The mean and a bound on its error, from half-overlapping sin^2 windows.

    The windows add up to a flat weight with smooth ends, so an unfinished oscillation at either end costs
    nothing. Neighbours correlate by 1/6, and the bound is four standard errors.
    """
    shape = np.sin(np.pi * (np.arange(2 * _HALF_WINDOW) + 0.5) / (2 * _HALF_WINDOW)) ** 2
    weights = np.zeros((_WINDOWS, PIECES))
    for k in range(_WINDOWS):
        start = _WARM_UP + k * _HALF_WINDOW
        weights[k, start : start + shape.size] = shape / shape.sum()
    means = jnp.tensordot(jnp.asarray(weights, values.dtype), values, 1)
    return means.mean(axis=0), 4 * means.std(axis=0, ddof=1) * np.sqrt((1 + 2 / 6) / _WINDOWS)
