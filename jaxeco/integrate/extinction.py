"""How near species are to their extinction thresholds, and how to make a step end where one gets there."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxeco.integrate.crossings import Margin, share_to_take
from jaxeco.integrate.records import RunConstants
from jaxeco.numerics import precision
from jaxeco.system.equations import Equations

# The log of a species that has died. No growth moves it, and its density is exactly zero.
DEAD = -1e30
# An aimed step must be clearly shorter, or it would be stretched to the same output time again.
_LONGEST_AIM = 0.98


class Mortality:
    """The species that can die out during one run."""

    def __init__(self, equations: Equations, constants: RunConstants) -> None:
        assert equations.events is not None and constants.extinction_thresholds is not None
        self._is_log, self._stages = equations.is_log, equations.events.mortal
        self._sign, self._thresholds = constants.sign, constants.extinction_thresholds
        self._tolerance = 10 * constants.rtol  # a species this near its threshold has reached it

    def entries(self, species: Bool[Array, " species"]) -> Bool[Array, " n"]:
        return (species[:, None] & self._stages).any(axis=0)

    def margin(self, z: Array, dz: Array) -> Margin:
        """The log of each species' abundance over its threshold."""
        size = jnp.where(self._is_log, 1, jnp.maximum(z, precision.tiny()))
        logs = jnp.where(self._is_log, jnp.where(self._sign == 0, DEAD, z), jnp.log(size))
        logs = jnp.where(self._stages, logs, 2 * DEAD)
        has_threshold = self._thresholds > 0
        level = jax.nn.logsumexp(logs, axis=1) - jnp.log(jnp.where(has_threshold, self._thresholds, 1))
        slope = jnp.sum(jnp.where(self._stages, jax.nn.softmax(logs, axis=1) / size * dz, 0), axis=1)
        return Margin(jnp.where(has_threshold, level, -DEAD), slope)

    def is_below(self, log_totals: Array) -> Bool[Array, " species"]:
        return log_totals < jnp.log(self._thresholds)

    def share_to_take(self, before: Margin, after: Margin, h: Array, alive: Array) -> Array:
        """1 if a step passes no threshold by more than the tolerance; else the share of it to try instead."""
        return jnp.min(jnp.where(alive, share_to_take(before, after, h, self._tolerance, _LONGEST_AIM), 1))

    def with_crossing_derivatives(self, t: Array, z: Array, dz: Array, dead: Array) -> tuple[Array, Array]:
        """The same time and state, but with the derivatives of the moment at which a threshold is crossed."""
        level, slope = self.margin(z, lax.stop_gradient(dz))
        crossing = ~dead & (jnp.abs(level) <= self._tolerance) & (slope < 0)
        waits = jnp.where(crossing, -(level - lax.stop_gradient(level)) / lax.stop_gradient(slope), 0)
        wait = waits[jnp.argmax(crossing)]
        return t + wait, z + jnp.nan_to_num(dz) * wait

    def set_extinct(self, z: Array, dz: Array, dead: Array, *, falling: bool) -> tuple[Array, Array]:
        """The state without the species that are below their thresholds or, if `falling`, on their way through."""
        level, slope = self.margin(z, dz)
        dead |= jnp.where(falling & (slope < 0), level <= self._tolerance, level < -self._tolerance)
        return jnp.where(self.entries(dead), jnp.where(self._is_log, DEAD, 0), z), dead
