"""The rightmost characteristic roots of a delay equation's equilibrium.

Chebyshev collocation of the past turns the problem into a matrix eigenproblem (Breda, Maset & Vermiglio 2005),
whose eigenvalues Newton's method then refines on the characteristic equation itself.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxeco.kinds.delay.steady import STABILISATION, SteadyDelays
from jaxeco.numerics import eigen, linear, precision
from jaxeco.numerics.batched import while_any

ROOTS = 6  # that are reported
_SEEDS = 14  # eigenvalues of the collocation that are refined; some belong to it alone
_MOST_ITERATIONS = 40
_RESOLVED = 1e-9  # over the longest lag: a root whose error is sure to be less is known even if it is zero
_STEEPEST = 300  # the collocation's own entries over the problem's scale: their rounding must not hide a zero root
# Each pair is relative to the root and to the problem's scale: when Newton's method stops, and when two roots are one.
_CONVERGED, _SAME_ROOT = (1e-9, 1e-13), (1e-7, 1e-11)
_REAL = 1e-12  # an imaginary part below this share of a root is rounding
# The contour of the argument principle passes this far right of the leading root, in units of the slowest rate.
_CLEARANCE = 0.05
_LARGEST_TURN = 0.7  # of the determinant's log in one step along it: far below pi, so that no turn is miscounted
_MOST_CONTOUR_STEPS = 100_000


class Linearisation(NamedTuple):
    """Small displacements of the `entries` of `z`, in units of `size`. Those that are not live are held."""

    stepper: SteadyDelays
    z: Float[Array, " n"]
    size: Float[Array, " n"]
    entries: np.ndarray
    lag: Array  # the longest
    stabilisation: Array | None
    growth_at_zero: Float[Array, " n"]

    @classmethod
    def of(cls, stepper: SteadyDelays, z: Array, size: Array, entries: np.ndarray) -> "Linearisation":
        # A log that is exactly zero has no displacement, and grows at its per-capita rate.
        is_log, constants = stepper.equations.is_log, stepper.constants
        is_zero = is_log & (constants.sign == 0) & constants.live
        growth = jnp.where(is_zero, stepper.rates_near_steady(z, 0.0, None, None), 0) if is_log.any() else 0 * size
        stabilisation = stepper.stabilisation_rates(z) if stepper.delays.derived[entries].any() else None
        return cls(stepper, z, size, entries, stepper.longest_lag(z), stabilisation, growth)

    @property
    def live(self) -> Array:
        """Of the `entries`."""
        return self.stepper.constants.live[self.entries]

    def without_derivatives(self) -> "Linearisation":
        z, growth = lax.stop_gradient((self.z, self.growth_at_zero))
        return self._replace(stepper=self.stepper.without_derivatives(), z=z, growth_at_zero=growth)

    def response(self, profile: Callable[[Array], Array]) -> Float[Array, "k k"]:
        """The rates' response to displacements that were `profile(age)` times their size that long ago."""
        directions, now = jnp.eye(self.z.size)[self.entries] * self.size * self.stepper.constants.live, jnp.zeros(())

        def rates(amounts: Array) -> Array:
            earlier = lambda age: self.z + profile(age) * (amounts @ directions)
            rates = self.stepper.rates_near_steady(earlier(now), 0.0, earlier, self.stabilisation)
            return (rates / self.size)[self.entries]

        matrix = jnp.where(self.live[:, None], jax.jacfwd(rates)(jnp.zeros(len(self.entries))), 0)
        return matrix + jnp.diag(self.growth_at_zero[self.entries]) * profile(now)

    def matrix(self, root: Array) -> Complex[Array, "k k"]:
        """The characteristic matrix."""

        def part(weight: Array) -> Array:
            largest = 0.8 * precision.log_limit()  # which leaves room for the rates that multiply it
            exponent = lambda age: jnp.minimum(-root.real * age, largest) - 1j * root.imag * age
            return self.response(lambda age: (weight * jnp.exp(exponent(age))).real)

        real, imaginary = jax.vmap(part)(jnp.array([1, -1j]))
        return jnp.diag(jnp.where(self.live, root, 1)) - real - 1j * imaginary


def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """From values at `count + 1` Chebyshev points of [0, 1]: the matrices to their slopes and to their series."""
    angles = np.pi * np.arange(count + 1) / count
    points = (1 - np.cos(angles)) / 2
    weights = (-1.0) ** np.arange(count + 1) * np.where((angles == 0) | (points == points[-1]), 0.5, 1)
    slopes = weights / weights[:, None] / (points[:, None] - points + np.eye(count + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    return slopes, np.linalg.inv(np.cos(np.outer(angles, np.arange(count + 1))))


def _seeds(problem: Linearisation) -> tuple[Array, Array, Array]:
    """Guesses from collocation; guesses from the equation without its delays, which matter where nothing
    that is delayed has any effect; and a bound on the response to any past of size 1."""
    count, lag, k = problem.stepper.options.nodes, problem.lag, len(problem.entries)
    slopes, to_series = _chebyshev(count)

    def response(degree: Array) -> Array:
        angle = lambda age: jnp.arccos(jnp.clip(1 - 2 * lax.stop_gradient(age) / lag, -1, 1))
        return problem.response(lambda age: jnp.cos(degree * angle(age)))

    # The responses to each Chebyshev polynomial, and from them those to a displacement at each node.
    blocks = jnp.tensordot(to_series.T.astype(lag.dtype), jax.vmap(response)(jnp.arange(count + 1, dtype=lag.dtype)), 1)
    scale = jnp.abs(blocks).sum(axis=(0, 2)).max()
    far_left = 4 * scale + count**2 / lag  # of all true roots that the collocation can find
    held = jnp.diag(~problem.live) * far_left
    kept = np.flatnonzero(problem.stepper.delays.remembered[problem.entries])
    present = jnp.concatenate([blocks[0] - held, *blocks[1:, :, kept]], axis=1)
    ageing = np.hstack([np.kron(slopes[1:, :1], np.eye(k)[kept]), np.kron(slopes[1:, 1:], np.eye(len(kept)))])
    # A past that has no effect, as that of an absent species, would only add roots of the collocation. Its rows and
    # columns are emptied, and the QR algorithm then spends no time on them.
    is_read = jnp.abs(blocks[1:, :, kept]).max(axis=(0, 1)) > 1e3 * precision.eps() * scale
    counted = jnp.concatenate([jnp.ones(k, bool), jnp.tile(is_read, count)])
    matrix = jnp.where(counted[:, None] & counted, jnp.concatenate([present, -ageing / lag]), 0)
    collocated = eigen.eigenvalues(matrix - jnp.diag(~counted) * far_left)[:_SEEDS]
    collocated = jnp.where(collocated.real > -far_left, collocated, jnp.nan)
    return collocated, eigen.eigenvalues(blocks.sum(axis=0) - held)[:ROOTS], scale


class _Refinement(NamedTuple):
    root: Array
    last_step: Array
    iterations: Array


def _refined(problem: Linearisation, scale: Array, seed: Array) -> Array:
    """The root next to `seed`, or NaN: an eigenvalue far from any belongs to the collocation, not to the equation."""

    def newton(old: _Refinement, on: Array) -> _Refinement:
        matrix, slope = jax.jvp(problem.matrix, (old.root,), (jnp.ones_like(old.root),))
        step = 1 / jnp.trace(linear.solve(matrix, slope))
        step = jnp.where(jnp.isfinite(step) | ~jnp.isfinite(matrix).all(), step, 0)  # exactly on the root
        root, length = jnp.where(on, old.root - step, old.root), jnp.where(on, jnp.abs(step), old.last_step)
        return _Refinement(root, length, old.iterations + on)

    tolerance = lambda last: _CONVERGED[0] * jnp.abs(last.root) + _CONVERGED[1] * scale
    is_near = lambda last: jnp.abs(last.root - seed) * problem.lag < 1
    going = lambda last: (last.last_step > tolerance(last)) & (last.iterations < _MOST_ITERATIONS) & is_near(last)
    found = while_any(going, newton, _Refinement(seed, jnp.full((), jnp.inf), jnp.zeros((), int)))
    return jnp.where((found.last_step <= 100 * tolerance(found)) & is_near(found), found.root, jnp.nan)


def rightmost(problem: Linearisation) -> tuple[Complex[Array, " roots"], Array]:
    """The rightmost roots, NaN where fewer were found, and the problem's scale. Carries no derivatives."""
    collocated, undelayed, scale = _seeds(problem)
    roots = lax.map(lambda seed: _refined(problem, scale, seed), jnp.concatenate([collocated, undelayed]))
    roots = jnp.where(jnp.abs(roots.imag) <= _REAL * jnp.abs(roots), roots.real + 0j, roots)
    # The collocation gives a double root twice, as it should. Only the further guesses may repeat one wrongly.
    index = jnp.arange(len(roots))
    comes_before = index < jnp.where(index < len(collocated), 0, index)[:, None]
    is_same = jnp.abs(roots[:, None] - roots) <= _SAME_ROOT[0] * jnp.abs(roots) + _SAME_ROOT[1] * scale
    roots = _reported(problem, jnp.where(jnp.any(comes_before & is_same, axis=1), jnp.nan, roots))
    return lax.stop_gradient((roots, scale + precision.trace()))


def _reported(problem: Linearisation, roots: Array) -> Complex[Array, " roots"]:
    is_stabilised = jnp.any(problem.stepper.delays.derived[problem.entries] & problem.live)
    is_artificial = is_stabilised & (roots.real * problem.lag < -0.9 * STABILISATION)
    roots = eigen.rightmost_first(jnp.where(is_artificial, jnp.nan, roots))
    return jnp.append(roots, jnp.full(ROOTS, jnp.nan))[:ROOTS]


def by_collocation(problem: Linearisation) -> tuple[Complex[Array, " roots"], Array]:
    """Like `rightmost`, with roots that are not refined. The scale is NaN unless the sign of the rightmost is sure."""
    (collocated, undelayed, scale), lag, nodes = _seeds(problem), problem.lag, problem.stepper.options.nodes

    def error(seeds: Array, further: float = 0) -> Array:
        """A hundred times that of interpolating a root's wave. Refining would never move one by more than 1 / lag."""
        log_share = (nodes + 1) * jnp.log((jnp.abs(seeds) * lag + further) / 4) - math.lgamma(nodes + 2)
        return jnp.minimum(200 * jnp.exp(log_share), 1) / lag

    errors, roots = error(collocated), _reported(problem, collocated)
    is_growing = jnp.any((errors < 1 / lag) & (collocated.real > errors))
    is_open = jnp.any((errors * lag > _RESOLVED) & (collocated.real > -errors))
    # A root that the collocation would show needs no other seed.
    is_open |= jnp.any((error(undelayed, further=1) >= 1 / lag) & (undelayed.real > -1 / lag))
    is_precise = nodes**2 / lag < _STEEPEST * scale
    is_sure = ((is_growing | ~is_open) & is_precise & ~jnp.isnan(roots[0])) | ~problem.live.any()
    return lax.stop_gradient((roots, jnp.where(is_sure, scale + precision.trace(), jnp.nan)))


class _Contour(NamedTuple):
    """A point on the way up a vertical line of the complex plane."""

    frequency: Array
    step: Array
    log_determinant: Array
    turned: Array  # the determinant's argument, in all
    steps: Array


def none_further_right(problem: Linearisation, leading: Array, scale: Array) -> Array:
    """Check by the argument principle that no root of high frequency was missed."""
    lag = problem.lag
    clearance = _CLEARANCE * jnp.minimum(1 / lag, scale)
    is_stable = leading < -1e-4 * clearance  # and then the line stays left of the imaginary axis
    edge = leading + jnp.where(is_stable, jnp.minimum(clearance, -leading / 2), clearance)
    # Above this frequency, the root itself outweighs the rest of the characteristic matrix.
    highest = 4 * len(problem.entries) * (scale * jnp.exp(jnp.clip(-edge * lag, 0, 30)) + jnp.abs(edge))

    def climb(old: _Contour, on: Array) -> _Contour:
        sign, size = linear.log_determinant(problem.matrix(edge + 1j * (old.frequency + old.step)))
        new, is_first = size + 1j * jnp.angle(sign), old.steps == 0
        turn = (new.imag - old.log_determinant.imag + np.pi) % (2 * np.pi) - np.pi
        taken = on & ((jnp.hypot(turn, new.real - old.log_determinant.real) < _LARGEST_TURN) | is_first)
        longer = jnp.minimum(1.3 * old.step, 0.1 * old.frequency + 0.5 / lag)
        return _Contour(
            old.frequency + taken * old.step,
            jnp.where(is_first, edge - leading, jnp.where(taken, longer, old.step / 2)),
            jnp.where(taken, new, old.log_determinant),
            old.turned + jnp.where(taken & ~is_first, turn, 0),
            old.steps + on,
        )

    def going(last: _Contour) -> Array:
        is_sound = (last.step >= 0) & jnp.isfinite(last.log_determinant)
        return (last.frequency < highest) & (last.steps < _MOST_CONTOUR_STEPS) & is_sound

    zero = jnp.zeros(())
    end = while_any(going, climb, _Contour(zero, zero, zero + 0j, zero, jnp.zeros((), int)))
    roots_to_the_right = problem.live.sum() / 2 - end.turned / np.pi
    return (end.frequency >= highest) & (roots_to_the_right < 0.5)
