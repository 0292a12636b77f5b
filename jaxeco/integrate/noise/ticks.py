"""The grid on which Gaussian noise is drawn, and how fine it must be for the rates at hand."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxeco.integrate.noise import brownian
from jaxeco.integrate.noise.white import WhiteNoise
from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics.batched import int32
from jaxeco.system.noise.grid import FINEST_OF_TIMESCALE

_FINEST_LEVEL = 18  # which leaves some for the outputs between its points
_HYSTERESIS = 1.6  # levels: how much too fine a grid must be before its step is doubled
_TICKS_PER_SEASON = 16  # at least
_TICKS_NEAR_ZERO = 64  # to a base step, for a state that demographic noise is about to end


class TickGrid(NamedTuple):
    """The interval whose tick comes next, in base steps."""

    cell: Array
    offset: Array
    level: Array  # how often the base step is halved
    needed: Array  # the level that the rates called for at the last look, unrounded
    ticks: Array  # so far

    @classmethod
    def starting(cls, needed: Array, fixed: Array) -> "TickGrid":
        """A `fixed` level below zero leaves the choice to what is `needed`."""
        level = int32(jnp.clip(jnp.ceil(needed), 0, _FINEST_LEVEL))
        return cls(int32(0), int32(0), jnp.where(fixed < 0, level, fixed), needed, int32(0))

    @property
    def length(self) -> Array:
        return brownian.share(brownian.width(self.level))

    @property
    def start(self) -> Array:
        return self.cell + brownian.share(self.offset)

    @property
    def middle(self) -> Array:
        return self.start + self.length / 2

    def following(self, *, adapts: Array) -> "TickGrid":
        end = self.offset + brownian.width(self.level)
        may_double = (
            (self.level > 0) & (self.needed < self.level - _HYSTERESIS) & (end & brownian.width(self.level) == 0)
        )
        level = jnp.maximum(self.level - may_double, TickGrid.starting(self.needed, int32(-1)).level)
        cell, offset = self.cell + (end >> brownian.DEEPEST), end & (brownian.WHOLE - 1)
        return TickGrid(cell, offset, jnp.where(adapts, level, self.level), self.needed, self.ticks + 1)


def level_needed(stepper: Stepper, timescale: Array, t: Array, z: Array) -> Array:
    """For the quickest response of the rates at `z`, and the shortest `timescale` of the environment."""
    stepper, (timescale, t, z) = stepper.without_derivatives(), lax.stop_gradient((timescale, t, z))
    equations, constants = stepper.equations, stepper.constants
    assert equations.noise is not None and constants.chance is not None
    jacobian, rates = jax.jacfwd(lambda z: (stepper.steady_rates(z, t)[0],) * 2, has_aux=True)(z)
    loops = jnp.where(constants.live, jnp.abs(jacobian * jacobian.T), 0).sum(axis=1)  # which no unit changes
    rising = jnp.where(equations.is_log & (constants.sign != 0), rates, 0)  # and so about to have a response
    quickest = jnp.nan_to_num(jnp.maximum(jnp.sqrt(loops), rising), posinf=0).max()
    if equations.noise.diffusion is None:
        quickest = jnp.minimum(quickest, 1 / (FINEST_OF_TIMESCALE * timescale))
    else:
        most_near_zero = _TICKS_NEAR_ZERO * constants.chance.reach / constants.chance.base_step
        quickest = jnp.fmax(quickest, WhiteNoise(stepper).quickest_rate(t, z, most_near_zero))
    steps = jnp.maximum(quickest, 1 / timescale) / constants.chance.reach
    if equations.forced:
        steps = jnp.maximum(steps, _TICKS_PER_SEASON / equations.period(constants.params))
    return jnp.log2(jnp.maximum(steps * constants.chance.base_step, 0.25))
