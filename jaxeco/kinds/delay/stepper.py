"""`Delayed`: delay differential equations as a kind of model."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxeco.integrate.invaders import with_trace
from jaxeco.integrate.records import History, InitialCondition
from jaxeco.integrate.stepper import Question, Shooting, Spectrum
from jaxeco.kinds.delay import characteristic, history, life_stages
from jaxeco.kinds.delay.characteristic import Linearisation
from jaxeco.kinds.delay.steady import SteadyDelays
from jaxeco.numerics import eigen, linear, polynomial, precision
from jaxeco.numerics.polynomial import DEGREE
from jaxeco.status import Status
from jaxeco.system.equations import Equations
from jaxeco.system.members import Member

_MODES = 8  # of the return map, on which Newton's method acts
_SAME_RESPONSE = 1e-9  # relative


class Delayed(SteadyDelays):
    description = "a system of delay differential equations"
    answers = frozenset(Question)
    is_costly = True
    interpolates = True
    starting_steps = 1024
    # The fastest of the modes followed are rough and matter little: kept small, they do not shorten the steps.
    shooting = Shooting(aligning_laps=2, direction_size=1e-3)
    history_may_matter = True

    @classmethod
    def history(
        cls, equations: Equations, member: Member, t: ArrayLike, held: ArrayLike = False, at: ArrayLike = 0.0
    ) -> History:
        return history.of_member(equations, member, t, held, at)

    @classmethod
    def growing_stages(cls, equations: Equations, species: np.ndarray) -> np.ndarray:
        return life_stages.growing(equations, species)

    def first_directions(self, initial: InitialCondition) -> Float[Array, "m rows n"]:
        return linear.orthonormal(self._waves(initial) * self.constants.live)

    def any_direction(self, initial: InitialCondition) -> Float[Array, "rows n"]:
        return np.tensordot(1 / np.arange(1, _MODES + 1), self._waves(initial), 1) * self.constants.live

    def _waves(self, initial: InitialCondition) -> np.ndarray:
        """Ever shorter ones along the past, each in an arbitrary mix of the states."""
        rows, entries = initial.rows.shape
        ages = np.arange(rows) // DEGREE + polynomial.NODES[np.arange(rows) % DEGREE]
        waves = np.cos(np.arange(_MODES)[:, None] * np.pi * ages / ages[-1])
        return waves[:, :, None] * np.random.default_rng(0).normal(size=(_MODES, 1, entries))

    def memory(self, z: Array) -> Array:
        return self.longest_lag(z) / 2

    # Characteristic roots

    @classmethod
    def exponent_count(cls, equations: Equations, dimension: int) -> int:
        return characteristic.ROOTS

    def exponents(self, z: Array, size: Array, differentiated: int = 0) -> Spectrum:
        problem = Linearisation.of(self, z, size, np.arange(z.size))
        roots, scale = characteristic.rightmost(problem.without_derivatives())
        found = ~jnp.isnan(roots[0]) | ~self.constants.live.any()
        roots = eigen.first_with_derivatives(problem.matrix, roots, differentiated, scale)
        return Spectrum(roots, jnp.where(found, scale, jnp.nan))

    def rough_exponents(self, z: Array, size: Array) -> Spectrum:
        return Spectrum(*characteristic.by_collocation(Linearisation.of(self, z, size, np.arange(z.size))))

    def exponents_status(self, z: Array, size: Array, spectrum: Spectrum) -> Array:
        problem = Linearisation.of(self, z, size, np.arange(z.size))
        is_complete = characteristic.none_further_right(problem, spectrum.leading, spectrum.scale)
        causes = [jnp.any(self.lags(z) < 0), ~is_complete & self.constants.live.any()]
        return jnp.select(causes, [Status.FUTURE_LOOKUP, Status.HISTORY_EXCEEDED], Status.OK)

    def exponent_resolution(self, spectrum: Spectrum) -> Array:
        """A point of a line is found by waiting, and so only to the error of the steps."""
        return 100 * self.constants.rtol * spectrum.scale

    # An invader with stages

    def _of_invader(self, z: Array) -> Linearisation:
        stages = np.array(self.method.invader_stages)
        size = jnp.where(self.equations.is_log, 1, precision.trace())
        return Linearisation.of(self, with_trace(self.method, z, jnp.ones(len(stages))), size, stages)

    def rare_growth(self, z: Array) -> tuple[Array, Array]:
        """The characteristic equation holds only if the invader's rates are linear in its stages."""
        problem = self._of_invader(z)
        roots, _ = characteristic.rightmost(problem)
        uneven = problem._replace(z=with_trace(self.method, z))
        one, other = (each.response(lambda age: jnp.exp(-age / problem.lag)) for each in (problem, uneven))
        is_linear = ~jnp.any(jnp.abs(one - other) > _SAME_RESPONSE * jnp.abs(one).max())
        return roots[0].real, self.equations.is_log[problem.entries].all() | is_linear

    def rare_growth_with_derivatives(self, z: Array, plain_z: Array) -> Array:
        roots, scale = characteristic.rightmost(self.without_derivatives()._of_invader(plain_z))
        return eigen.root_with_derivatives(self._of_invader(z).matrix, roots, 0, scale).real
