"""The rates of a delay equation whose past has always been the same, or nearly so."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxeco.kinds.delay.steps import DelaySteps
from jaxeco.numerics import precision

# The differentiated integrals of a threshold stage would add roots at zero. In a steady state each is drawn to its
# integral at this rate per longest delay, which moves those roots far to the left and no others.
STABILISATION = 20.0
_TIMES_TRIED = np.array([0.37, 2.7, 19.7])  # in longest delays, and no simple multiples of one another
_SHORTEST_STAGE = 1e-3  # of the longest delay: a shorter duration is compared with this, and not with itself


class SteadyDelays(DelaySteps):
    def lags(self, z: Array, t: ArrayLike = 0.0) -> Float[Array, " lookups"]:
        return jnp.asarray(t) - self.lookup_times(t, self.layout.split(z), None)

    def longest_lag(self, z: Array) -> Array:
        """Never quite zero, so that it can serve as a unit."""
        return lax.stop_gradient(jnp.fmax(jnp.nanmax(self.lags(z)), 1e-12 * self.constants.longest_step))

    def stabilisation_rates(self, z: Array) -> Array | None:
        if not self.delays.derived.any():
            return None
        return jnp.where(self.delays.derived & self.constants.live, STABILISATION / self.longest_lag(z), 0)

    def rates_near_steady(
        self, z: Array, t: ArrayLike, earlier: Callable[[Array], Array] | None, stabilisation: Array | None
    ) -> Array:
        """`earlier(age)` gives the coordinates that long ago, if they were not the same as now."""
        leaves, past = self.layout.split(z), None
        if earlier is not None:
            past = lambda _, s: jax.vmap(lambda age: self.densities(self.layout.split(earlier(age))))(t - s)
        rates = self.rate_when_steady(t, leaves, past)
        if stabilisation is None:
            return rates
        excess = self.delays.excess(t, self.densities(leaves), self.constants.params, past)
        return rates - jnp.where(stabilisation > 0, stabilisation * excess, 0)

    def steady_rates(self, z: Array, t: ArrayLike = 0.0) -> tuple[Array, Array]:
        turnover, stabilisation = self.flat(self.turnover(t, self.layout.split(z))), self.stabilisation_rates(z)
        if stabilisation is not None:  # A differentiated integral is zero or implied, and so is its rounding error.
            turnover += 2 * stabilisation * jnp.abs(z)
        return self.rates_near_steady(z, t, None, stabilisation), turnover

    def least_sizes(self, z: Array, usual: Array) -> Array:
        """A stage may take next to no time, and its duration and hazard are then no yardsticks."""
        if not self.delays.derived.any():
            return usual
        own = jnp.where(self.delays.hazards, 1, _SHORTEST_STAGE * self.longest_lag(z))
        return jnp.where(self.delays.derived & ~self.equations.is_abundance, jnp.maximum(usual, own), usual)

    def stays_positive(self, rates_at_zero: Array) -> Array:
        """A population that recruits from its own past has no log, and its steady rate at zero is exactly zero."""
        return rates_at_zero >= 0

    def is_true_equilibrium(self, z: Array) -> Array | bool:
        """A stage's stabilisation can cancel its true rate, and so make a root that the model does not have."""
        if not self.delays.derived.any():
            return True
        rates, turnover = self.rates_near_steady(z, 0.0, None, None), self.steady_rates(z)[1]
        return ~jnp.any(self.delays.derived & (jnp.abs(rates) > precision.eps() ** 0.3 * turnover))

    def repeats(self, z: Array, period: ArrayLike | None) -> Array:
        """The delays may read the time, though the rates do not."""
        times, lags = self.longest_lag(z) * _TIMES_TRIED, jax.vmap(lambda t: self.lags(z, t))
        others = lags(0 * times if period is None else times + period)
        rounding = precision.eps() ** 0.5 * (times[0] + (0 if period is None else period))
        return ~jnp.any(jnp.abs(lags(times) - others) > rounding)
