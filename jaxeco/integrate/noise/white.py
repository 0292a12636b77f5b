"""What white noise does to the stepping coordinates over one interval, with the rates left out.

In logs, Ito's correction is part of the rates, so a kick has a mean of zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics import precision

_NEAR_ZERO = 0.05  # a kick whose variance is this share of the squared state could take it to zero


def _without_crossing_zero(x: Array, variance: Array, normal: Array) -> Array:
    """A value of mean `x` and this `variance`, which may be zero but not less (Andersen 2008, the QE scheme)."""
    is_wide = variance > x**2
    inverse = 2 * x**2 / jnp.where(is_wide, x**2 / 2, variance)
    shift = jnp.sqrt(inverse - 1 + jnp.sqrt(inverse * (inverse - 1)))
    squared = x * (shift + normal) ** 2 / (1 + shift**2)
    survival = 2 * x**2 / (variance + x**2)
    excess = jnp.log(survival) - jnp.log(lax.erfc(normal / np.sqrt(2)) / 2)
    return jnp.where(is_wide, x / survival * jnp.maximum(excess, 0), squared)


class WhiteNoise:
    """For a stepper whose parameters hold the present environment."""

    def __init__(self, stepper: Stepper) -> None:
        noise = stepper.equations.noise
        assert noise is not None and noise.diffusion is not None
        self._stepper, self._noise, self._diffusion = stepper, noise, noise.diffusion
        # Noise that vanishes more slowly than its state, as demographic noise does, can take it to zero and no further.
        self._is_absorbed = (noise.own_orders > 0) & (noise.own_orders < 1)

    def _kept(self, z: Array) -> Array:
        return jnp.where(self._is_absorbed, jnp.maximum(z, 0), z) if self._is_absorbed.any() else z

    def strengths(self, t: Array, z: Array) -> Float[Array, " n"]:
        stepper, equations = self._stepper, self._stepper.equations
        x = equations.lifted(stepper.densities(stepper.layout.split(self._kept(z))))
        strengths = self._diffusion.strengths(t, x, stepper.constants.params, equations.logged)
        return jnp.where(stepper.constants.live, stepper.layout.join(strengths), 0)

    def kicked(self, t: Array, z: Array, rises: Float[Array, " n"], duration: Array, h: Array) -> Float[Array, " n"]:
        """Platen's scheme of weak order 2 (Kloeden & Platen 1992, 15.1), with differences on the scale of `h`.

        A negative `duration` takes back part of a kick.
        """
        middle = self.strengths(t, z)
        if self._diffusion.is_additive(self._stepper.equations.logged):
            return z + middle * rises
        above, below = (self.strengths(t, z + side * middle * jnp.sqrt(h)) for side in (1, -1))
        bend = (above - below) * (rises**2 - duration) / jnp.sqrt(h)
        return self._kept(z + ((above + below + 2 * middle) * rises + bend) / 4)

    def over_interval(self, t: Array, z: Array, normal: Float[Array, " n"], h: Array) -> Float[Array, " n"]:
        """A whole interval's kick. Cutting one off at zero would raise its mean, and make extinction too rare."""
        kicked = self.kicked(t, z, normal * jnp.sqrt(h), h, h)
        if not self._is_absorbed.any():
            return kicked
        strengths = self.strengths(t, z)
        is_near = self._is_absorbed & (z**2 > 0) & (z > 0) & (strengths**2 * h > _NEAR_ZERO * z**2)
        x, variance = jnp.where(is_near, z, 1), jnp.where(is_near, strengths**2 * h, 1)
        return jnp.where(is_near, _without_crossing_zero(x, variance, jnp.sign(strengths) * normal), kicked)

    def quickest_rate(self, t: Array, z: Array, most_near_zero: Array) -> Array:
        """The largest variance per unit of time that a state's own noise adds to its log.

        That of demographic noise has no bound near zero, and counts for no more than `most_near_zero`.
        """
        is_log = self._stepper.equations.is_log
        relative = self.strengths(t, z) / jnp.where(is_log | (z == 0), 1, z)
        rates = jnp.where(self._is_absorbed, jnp.minimum(relative**2, most_near_zero), relative**2)
        return jnp.max(jnp.where((self._noise.own_orders > 0) & (is_log | (z != 0)), rates, 0))

    def lowest_totals(
        self, t: Array, ends: Float[Array, "2 n"], h: Array, groups: np.ndarray, uniform: Float[Array, " groups"]
    ) -> Float[Array, " groups"]:
        """The log of each group's least total over an interval, drawn from a Brownian bridge between its `ends`."""
        stepper = self._stepper
        is_log, in_logs = stepper.equations.is_log, ~(groups & ~stepper.equations.is_log).any(axis=1)
        x, middle = stepper.equations.decode(ends, stepper.constants.sign), ends.mean(axis=0)
        shares = jax.nn.softmax(jnp.where(groups, middle, -jnp.inf), axis=1)
        weights = jnp.where(in_logs[:, None], shares, groups * jnp.where(is_log, x.mean(axis=0), 1))
        variance = h * self._noise.variance(weights * self.strengths(t, middle), stepper.constants.params)
        logs = jax.nn.logsumexp(jnp.where(groups, ends[:, None], -jnp.inf), axis=2)
        first, last = jnp.where(in_logs, logs, x @ groups.T.astype(x.dtype))
        lowest = (first + last - jnp.sqrt((first - last) ** 2 - 2 * variance * jnp.log(uniform))) / 2
        return jnp.where(in_logs, lowest, jnp.log(jnp.maximum(lowest, precision.tiny())))
