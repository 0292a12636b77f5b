"""Whether a step takes a value through zero, even if it comes back before the step ends; and where to aim instead."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_SHARES = np.linspace(0, 1, 9)  # of a step, at which the margin is looked at
# The cubic through a step's ends may misjudge the depth of a trough by up to this share of it.
_TROUGH_ERROR = 0.1
_SHORTEST_AIM = 0.01  # of the way between two of the shares, so that a step never has no length


class Margin(NamedTuple):
    """Values that must not fall below zero unnoticed, and the rates at which they change."""

    level: Float[Array, " k"]
    slope: Float[Array, " k"]


def cubic_between(before: Margin, after: Margin, h: Array, share: Array | np.ndarray) -> Array:
    """At a share of a step, the cubic that has the levels and slopes of its ends."""
    rise = after.level - before.level
    bend = (1 - share) * (h * before.slope - rise) - share * (h * after.slope - rise)
    return before.level + share * rise + share * (1 - share) * bend


def share_to_take(before: Margin, after: Margin, h: Array, tolerance: Array, longest_aim: float) -> Float[Array, " k"]:
    """1 if a step passes zero by no more than the tolerance; else the share of it to try instead."""
    levels = cubic_between(before, after, h, _SHARES[:, None].astype(h.dtype))
    first_below = jnp.maximum(jnp.argmax(levels < -tolerance, axis=0), 1)[None]
    above, below = (jnp.take_along_axis(levels, index, axis=0)[0] for index in (first_below - 1, first_below))
    crossing = (first_below[0] - 1 + jnp.clip(above / (above - below), _SHORTEST_AIM, 1)) / (len(_SHARES) - 1)

    lowest, swing = levels.min(axis=0), h * (after.slope - before.slope)
    has_trough = (before.slope < 0) & (after.slope > 0) & (swing > tolerance)
    may_graze = has_trough & (lowest < _TROUGH_ERROR * swing)
    return jnp.where(lowest < -tolerance, jnp.minimum(crossing, longest_aim), jnp.where(may_graze, 0.5, 1))
