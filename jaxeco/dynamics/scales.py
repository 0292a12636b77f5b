"""Yardsticks by which states in any units are compared. A distance measured by them is called *scaled*."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics import precision
from jaxeco.system.equations import Equations

_COMMON = 0.01  # of its peak: an entry that falls below this counts for less


def log_size(equations: Equations, z: Array) -> Array:
    """The log of each entry's magnitude."""
    return jnp.where(equations.is_log, z, jnp.log(jnp.abs(z) + precision.tiny()))


def log_total(equations: Equations, z: Array, entries: Array | np.ndarray) -> Array:
    """The log of the sum of the entries in a mask, or in each row of one."""
    return jax.nn.logsumexp(jnp.where(entries, log_size(equations, z), -jnp.inf), axis=-1)


class Scales(NamedTuple):
    """An entry that keeps its sign is compared with itself, and any other with its peak."""

    log_peak: Float[Array, " n"]
    signed: Bool[Array, " n"]  # it has been negative

    @classmethod
    def at_start(cls, stepper: Stepper, z: Array, time_scale: Array) -> "Scales":
        """An entry that starts at zero is given the size that it will soon have."""
        is_log = stepper.equations.is_log
        size = jnp.where(is_log | (z != 0), z, jnp.nan_to_num(stepper.steady_rates(z)[1]) * time_scale)
        return cls(log_size(stepper.equations, size), ~is_log & (z < 0))

    def after(self, equations: Equations, low: Array, high: Array) -> "Scales":
        """The scales for what follows a stretch with these extremes."""
        signed = self.signed | (~equations.is_log & (low < 0))
        log_peak = jnp.maximum(log_size(equations, low), log_size(equations, high))
        return Scales(jnp.where(signed, jnp.maximum(log_peak, self.log_peak), log_peak), signed)

    @property
    def typical(self) -> Array:
        return jnp.where(self.log_peak > -precision.log_limit(), jnp.exp(self.log_peak), 1)

    def size(self, equations: Equations, z: Array) -> Array:
        """The change in each coordinate that counts as 1."""
        return jnp.where(equations.is_log, 1, jnp.where(self.signed | (z == 0), self.typical, jnp.abs(z)))

    def distances(self, equations: Equations, a: Array, b: Array) -> Array:
        """By entry."""
        return jnp.abs(a - b) / self.size(equations, jnp.maximum(jnp.abs(a), jnp.abs(b)))

    def weight(self, equations: Equations, z: Array) -> Array:
        """1, falling to 0 as an entry becomes rare."""
        below_common = jnp.minimum(log_size(equations, z) - self.log_peak - np.log(_COMMON), 0)
        return jnp.where(self.signed, 1, jnp.exp(below_common))

    def is_below(self, equations: Equations, z: Array, share: float) -> Array:
        """Which entries are less than this share of their peak."""
        return log_size(equations, z) < self.log_peak + np.log(share)
