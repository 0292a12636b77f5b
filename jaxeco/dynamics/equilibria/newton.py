"""Where the rates vanish: Newton's method, and implicit Euler steps that grow into it.

Implicit Euler with ever longer steps (pseudo-transient continuation; Kelley & Keyes 1998) follows the slow
part of the dynamics, so it lets a species that cannot persist die out, however slowly that would happen.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxeco.dynamics.scales import Scales
from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics import linear, precision
from jaxeco.numerics.batched import int32, nan_unless, select, while_any
from jaxeco.numerics.linear import irregular

_MOST_ITERATIONS = 100
_SETTLED_ITERATIONS = 3  # two more than needed polish the last digits
# The least size of a stage, as a share of its species, and of a state that may cross zero, as a share of its peak.
_LEAST_STAGE, _LEAST_SIGNED = 1e-6, 0.01
_LARGEST_STEP = 9  # scaled, so that an abundance grows at most tenfold
# To what share of itself an abundance may shrink in one step: while it matters, and once it is rare.
_LEAST_COMMON, _LEAST_RARE = 0.1, 1e-4
_REMOVAL = -0.99  # a relative step below this aims at zero
_RARE = 1e-3  # a weight below which a species is left out of the test for a line of equilibria
# A root is regular if its Jacobian changes by less than the first within its error, and that is below the second.
_REGULAR_CHANGE, _REGULAR_ERROR = 0.05, 1e-3
_CHORD_STEPS = 3  # each makes one more order of derivative exact


class Root(NamedTuple):
    z: Float[Array, " n"]
    extinct: Bool[Array, " n"]  # on the way
    converged: Array
    net: Float[Array, " n"]  # each entry's scaled move, discounted as it becomes rare
    path: Float[Array, " n"]  # the same, counting moves both ways

    @classmethod
    def unsolved(cls, z: Array) -> "Root":
        return cls(z, jnp.zeros(z.shape, bool), jnp.asarray(False), jnp.zeros_like(z), jnp.zeros_like(z))


class _NewtonState(NamedTuple):
    root: Root
    h: Array  # of the implicit Euler step
    settled: Array  # for how many iterations in a row
    iterations: Array


def _rounding() -> float:
    """A rate below this share of its turnover is zero."""
    return 500 * precision.eps()


def _last_step() -> float:
    """A scaled step below this ends the search."""
    return precision.eps() ** 0.7


def _same_species(stepper: Stepper) -> np.ndarray:
    """Which pairs of entries are stages of one species that is not stepped in logs."""
    pairs = np.zeros((stepper.layout.size,) * 2)
    for species in stepper.equations.groups:
        stages = species & ~stepper.equations.is_log
        pairs[np.ix_(stages, stages)] = 1
    return pairs


def step_sizes(stepper: Stepper, scales: Scales, z: Array) -> Array:
    """The change in each coordinate that counts as 1: relative for abundances, and able to cross zero if not."""
    equations = stepper.equations
    of_stage, of_signed = _LEAST_STAGE * _same_species(stepper) @ jnp.abs(z), _LEAST_SIGNED * scales.typical
    size = jnp.maximum(jnp.abs(z), stepper.least_sizes(z, jnp.where(equations.is_abundance, of_stage, of_signed)))
    return lax.stop_gradient(jnp.where(equations.is_log, 1, jnp.where(size > 0, size, scales.typical)))


def _implicit_step(stepper: Stepper, z: Array, size: Array, h: Array, newton: Array) -> tuple[Array, Array, Array]:
    """The step; which rates are already zero; and which a tiny move could make so.

    Rates are taken per capita, which hides the root at zero, except for a species that is falling under
    implicit Euler: in plain densities, its step tends to "remove it" as h grows.
    """
    is_log, live, same_species = stepper.equations.is_log, stepper.constants.live, _same_species(stepper)
    rates, turnover, jacobian = stepper.linearise(z, size)
    falling = ~newton & (jnp.where(is_log, rates, same_species @ (rates * size)) < 0)
    total = same_species @ jnp.abs(z)
    per_capita = jnp.where(~falling & (total > 0), rates / jnp.where(total > 0, total, 1), 0)
    jacobian += jnp.diag(jnp.where(is_log & falling, rates, 0))
    jacobian -= per_capita[:, None] * same_species * size
    response = jnp.abs(jacobian).max(axis=1)
    row_scale = jnp.where(live, 1 / (1 / h + turnover + response), 1)
    matrix = jnp.diag(jnp.where(live, jnp.where(newton, 0, 1 / h), 1)) - jacobian
    is_zero = jnp.abs(rates) <= _rounding() * turnover
    step = linear.solve(row_scale[:, None] * matrix, row_scale * jnp.where(is_zero & ~newton, 0, rates))
    is_small = jnp.abs(rates) <= precision.eps() ** 0.5 * (turnover + response)
    return jnp.where(is_zero.all() & ~jnp.isfinite(step), 0, step), is_zero, is_small


def _moved(stepper: Stepper, z: Array, size: Array, step: Array, least: Array) -> Array:
    """`z` after the step, with nothing that the dynamics keep positive shrunk to less than `least` of itself."""
    equations, new = stepper.equations, z + step * size
    plunges = ~equations.is_log & (z >= 0) & (new < least * z)
    stays_positive = stepper.stays_positive(stepper.steady_rates(jnp.where(plunges, 0, z))[0])
    new = jnp.where(plunges & (equations.is_abundance | (stays_positive & (new <= 0))), least * z, new)
    return jnp.where(equations.is_log, z + jnp.log1p(jnp.maximum(step, least - 1)), new)


def solve(
    stepper: Stepper, scales: Scales, z: Array, time_scale: Array, active: Array, *, reach: float, newton: ArrayLike
) -> Root:
    """Seek a zero of the rates. Unless by `newton`, no step moves a state by more than `reach` of itself."""
    equations, eps, is_newton = stepper.equations, precision.eps(), jnp.asarray(newton)

    def iterate(old: _NewtonState, on: Array) -> _NewtonState:
        z, size = old.root.z, step_sizes(stepper, scales, old.root.z)
        step, is_zero, is_small = _implicit_step(stepper, z, size, old.h, is_newton)
        aims_at_zero = (step < _REMOVAL) | (~equations.is_log & (z == 0))
        extinct = equations.is_abundance & scales.is_below(equations, z, eps**2) & ~is_newton & aims_at_zero
        # A prey that its predator's equation pins takes no step, however far its own rate is from zero.
        is_late = is_newton | (old.h >= time_scale / _last_step())
        is_still = (jnp.abs(step) <= _last_step()) & is_small & is_late
        if equations.vanish_together.any():  # A species on its way out keeps a negligible density, and feeds pools.
            is_still |= ~equations.is_abundance & is_late & (jnp.abs(step) <= precision.eps() * _last_step())
        settled = jnp.where(jnp.all(is_zero | extinct | is_still), old.settled + 1, 0)

        weight = jnp.where(equations.is_abundance, scales.weight(equations, z), 1)
        excess = jnp.maximum(jnp.max(jnp.abs(step) * weight) / reach, jnp.max(step) / _LARGEST_STEP)
        step = jnp.where(is_newton, jnp.clip(step, -_LARGEST_STEP, _LARGEST_STEP), step / jnp.maximum(excess, 1))
        # Halve h after a step that was too long. Otherwise aim at a quarter of the reach, and at least treble it.
        h = jnp.minimum(old.h * jnp.where(excess > 1, 0.5, jnp.clip(0.25 / excess, 3, 1000)), time_scale / eps)
        new = _moved(stepper, z, size, step, jnp.where(is_newton | (weight > 0.5), _LEAST_COMMON, _LEAST_RARE))
        move = weight * jnp.clip(step, -1, 1)
        root = Root(new, extinct, settled >= _SETTLED_ITERATIONS, old.root.net + move, old.root.path + jnp.abs(move))
        return select(on, _NewtonState(root, h, settled, old.iterations + 1), old)

    def going(last: _NewtonState) -> Array:
        return active & ~last.root.converged & (last.iterations < _MOST_ITERATIONS) & jnp.isfinite(last.root.z).all()

    root = while_any(going, iterate, _NewtonState(Root.unsolved(z), time_scale, int32(0), int32(0))).root
    # Stages that have shrunk to where their rates underflow only seem to be at rest.
    total = _same_species(stepper) @ jnp.abs(root.z)
    extinct = root.extinct | ((total > 0) & (total < precision.trace() ** 2))
    is_negligible = ~equations.is_abundance & (jnp.abs(root.z) < eps**2 * scales.typical)
    z = jnp.where((extinct | is_negligible) & ~equations.is_log, 0, root.z)
    converged = root.converged & jnp.isfinite(z).all() & stepper.is_true_equilibrium(z)
    return root._replace(z=z, extinct=extinct, converged=converged)


def _inverse(stepper: Stepper, z: Array, size: Array) -> tuple[Array, Array, Array]:
    """The Jacobian, its inverse, and the error that rounding leaves in each entry, in units of `size`."""
    _, turnover, jacobian = lax.stop_gradient(stepper.linearise(z, size))
    jacobian -= jnp.diag(~stepper.constants.live)
    inverse = linear.inverse(jacobian)
    return jacobian, inverse, jnp.abs(inverse) @ jnp.where(stepper.constants.live, _rounding() * turnover, 0)


def is_singular(stepper: Stepper, scales: Scales, z: Array) -> Array:
    """Whether some combination of the steady rates responds to nothing."""
    _, turnover, jacobian = stepper.linearise(z, step_sizes(stepper, scales, z))
    rows = jacobian / (jnp.maximum(turnover, jnp.abs(jacobian).max(axis=1)) + precision.tiny())[:, None]
    is_rare = stepper.equations.is_abundance & (scales.weight(stepper.equations, z) < _RARE)
    counted = stepper.constants.live & ~is_rare
    rows = jnp.where(counted[:, None] & counted, jnp.nan_to_num(rows), jnp.eye(z.size))
    return linear.singular_values(rows)[-1] < 1e3 * precision.eps()


def error_bound(stepper: Stepper, scales: Scales, z: Array) -> Float[Array, " n"]:
    """Of each coordinate of an equilibrium."""
    size = step_sizes(stepper, scales, z)
    return size * _inverse(stepper, z, size)[2]


def with_derivatives(stepper: Stepper, scales: Scales, z: Array) -> Float[Array, " n"]:
    """The equilibrium `z`, with its derivatives by the implicit function theorem; NaN at a fold, which has none."""
    size = step_sizes(stepper, scales, z)
    jacobian, inverse, error = _inverse(stepper, z, size)
    error += _last_step()  # near a fold, that is the error too
    nearby, _, _ = _inverse(stepper, z + size * error * irregular(z.size), size)
    is_regular = (jnp.abs(inverse @ (nearby - jacobian)).max() < _REGULAR_CHANGE) & (error.max() < _REGULAR_ERROR)
    chord_step = lambda _, z: z - size * (inverse @ (stepper.steady_rates(z)[0] / size))
    return lax.fori_loop(0, _CHORD_STEPS, chord_step, z) * nan_unless(is_regular)
