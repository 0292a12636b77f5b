"""Long-run averages over aperiodic motion."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.dynamics.attractors.records import Search

_WINDOWS, _HALF_WINDOW, _WARM_UP = 31, 15, 32
PIECES = _WARM_UP + (_WINDOWS + 1) * _HALF_WINDOW


def piece_duration(search: Search) -> Array:
    """The average runs twice as long as the search did: some 130,000 steps."""
    return 2 * search.elapsed / PIECES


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
