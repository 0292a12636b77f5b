"""Ordinary differential equations: the present state alone decides the future."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxeco.integrate.adaptive import AdaptiveStepper
from jaxeco.integrate.invaders import dominant_eigenvalue, stable_mix, uneven_mix, with_trace
from jaxeco.integrate.stepper import Question, Shortcut, Spectrum
from jaxeco.kinds.held import unwanted_directions
from jaxeco.numerics import eigen, precision
from jaxeco.system.equations import Equations


def _rightmost(roots: Array) -> int:
    return 0


class Ordinary(AdaptiveStepper):
    description = "a system of ordinary differential equations"
    answers = frozenset(Question)
    shortcuts = frozenset(Shortcut) - {Shortcut.LAP_MATRIX}
    is_costly = False
    history_may_matter = False

    @classmethod
    def allows(cls, equations: Equations, shortcut: Shortcut) -> bool:
        """diffrax would leave a jump's share out of the derivatives."""
        return not (shortcut == Shortcut.DIFFEQSOLVE and equations.switches.nodes) and super().allows(
            equations, shortcut
        )

    @property
    def is_autonomous_flow(self) -> bool:
        return not self.equations.forced

    def steady_rates(self, z: Array, t: ArrayLike = 0.0) -> tuple[Array, Array]:
        leaves = self.layout.split(z)
        turnover = self.flat(self.turnover(t, leaves))
        if self.constants.stabilisation is not None:
            turnover += self.constants.stabilisation.turnover(self.equations, self.flat(self.densities(leaves)))
        return self.rate_when_steady(t, leaves), turnover

    def exponents(self, z: Array, size: Array, differentiated: int = 0) -> Spectrum:
        """The eigenvalues of the Jacobian, without the zero that belongs to each conserved total."""
        is_log, live = self.equations.is_log, self.constants.live
        rates, turnover, jacobian = self.with_constants(stabilisation=None).linearise(z, size)
        # A log that is exactly zero has no displacement, and grows at its per-capita rate.
        jacobian += jnp.diag(jnp.where(is_log & (self.constants.sign == 0), rates, 0))
        quickest = jnp.max(jnp.where(live & is_log, turnover, 0))
        scale = lax.stop_gradient(jnp.abs(jacobian).sum(axis=1).max() + quickest) + precision.trace()
        # No true eigenvalue lies beyond `scale`, so those shifted this far are told apart by position.
        jacobian -= 4 * scale * unwanted_directions(self, z, size)
        roots = eigen.eigenvalues(jacobian)
        wanted = roots.real > -2 * scale
        roots = eigen.first_with_derivatives(
            lambda root: root * jnp.eye(z.size) - jacobian, roots, differentiated, scale
        )
        return Spectrum(jnp.where(wanted, roots, jnp.nan), scale)

    # An invader with stages

    def rare_growth(self, z: Array) -> tuple[Array, bool]:
        return self._dominant_eigenvalue(z, self._stable_mix(z)), True

    def rare_growth_with_derivatives(self, z: Array, plain_z: Array) -> Array:
        return self._dominant_eigenvalue(z, self.without_derivatives()._stable_mix(plain_z))

    def _projection_matrix(self, z: Array, mix: Array) -> Float[Array, "stages stages"]:
        stages = np.array(self.method.invader_stages)

        def rates(mix: Array) -> Array:
            steady = self.steady_rates(with_trace(self.method, z, mix))[0][stages]
            return jnp.where(self.equations.is_log[stages], steady * mix, steady / precision.trace())

        return jax.jacfwd(rates)(mix)

    def _stable_mix(self, z: Array) -> Array:
        return stable_mix(partial(self._projection_matrix, z), uneven_mix(self.method), _rightmost)

    def _dominant_eigenvalue(self, z: Array, mix: Array) -> Array:
        return dominant_eigenvalue(self._projection_matrix(z, mix), _rightmost).real
