"""The rightmost characteristic roots of a delay equation's equilibrium.

Chebyshev collocation of the past turns the problem into a matrix eigenproblem (Breda, Maset & Vermiglio 2005),
whose eigenvalues Newton's method then refines on the characteristic equation itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxeco.integrate.step_control import while_any
from jaxeco.kinds.delay.stepper import TETHER, DelayFlow
from jaxeco.numerics import eigen, linear, precision

ROOTS = 6
_SEEDS = 14


class Linearisation(NamedTuple):
    """Small displacements of the `entries` of `z`, in units of `size`. Those that are not live are held."""

    flow: DelayFlow
    z: Float[Array, " n"]
    size: Float[Array, " n"]
    entries: np.ndarray
    counted: Array
    lag: Array
    tether: Array | None
    own: Float[Array, " n"]

    @classmethod
    def of(cls, flow: DelayFlow, z: Array, size: Array, entries: np.ndarray) -> "Linearisation":
        # A log that is exactly zero has no displacement, and grows at its per-capita rate.
        zero = flow.equations.is_log & (flow.frame.sign == 0) & flow.frame.live
        own = jnp.where(zero, flow.tethered(z, 0.0, None, None), 0) if flow.equations.is_log.any() else 0 * size
        tether = flow.tether(z) if flow.delays.derived[entries].any() else None
        return cls(flow, z, size, entries, flow.frame.live, flow.longest_lag(z), tether, own)

    def response(self, profile: Callable[[Array], Array]) -> Float[Array, "k k"]:
        """The rates' response to displacements that were `profile(age)` times their size that long ago."""
        flow, directions = self.flow, jnp.eye(self.z.size)[self.entries] * self.size * self.counted

        def rates(amounts: Array) -> Array:
            earlier = lambda age: self.z + profile(age) * (amounts @ directions)
            return (flow.tethered(earlier(jnp.zeros(())), 0.0, earlier, self.tether) / self.size)[self.entries]

        matrix = jnp.where(self.counted[self.entries, None], jax.jacfwd(rates)(jnp.zeros(len(self.entries))), 0)
        return matrix + jnp.diag(self.own[self.entries]) * profile(jnp.zeros(()))

    def frozen(self) -> "Linearisation":
        frame, z, own = lax.stop_gradient((self.flow.frame, self.z, self.own))
        return self._replace(flow=DelayFlow(self.flow.method, frame), z=z, own=own)

    def matrix(self, root: Array) -> Complex[Array, "k k"]:
        """The characteristic matrix."""

        def part(weight: Array) -> Array:
            exponent = lambda age: jnp.minimum(-root.real * age, 0.8 * precision.log_limit()) - 1j * root.imag * age
            return self.response(lambda age: (weight * jnp.exp(exponent(age))).real)

        real, imaginary = jax.vmap(part)(jnp.array([1, -1j]))
        return jnp.diag(jnp.where(self.counted[self.entries], root, 1)) - real - 1j * imaginary


def _seeds(problem: Linearisation) -> tuple[Array, Array, Array]:
    """Guesses from collocation; guesses from the equation without its delays, which matter where nothing
    that is delayed has any effect; and a bound on the response to any past of size 1."""
    count, lag, k = problem.flow.method.nodes, problem.lag, len(problem.entries)
    angles = np.pi * np.arange(count + 1) / count
    ages = (1 - np.cos(angles)) / 2
    weights = (-1.0) ** np.arange(count + 1) * np.where((angles == 0) | (ages == ages[-1]), 0.5, 1)
    slopes = weights / weights[:, None] / (ages[:, None] - ages + np.eye(count + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    to_series = np.linalg.inv(np.cos(np.outer(angles, np.arange(count + 1))))

    def response(series: Array) -> Array:
        angle = lambda age: jnp.arccos(jnp.clip(1 - 2 * lax.stop_gradient(age) / lag, -1, 1))
        return problem.response(lambda age: series @ jnp.cos(np.arange(count + 1) * angle(age)))

    blocks = jax.vmap(response)(jnp.asarray(to_series.T, lag.dtype))
    scale = jnp.abs(blocks).sum(axis=(0, 2)).max()
    held = jnp.diag(~problem.counted[problem.entries]) * (4 * scale + count**2 / lag)
    kept = np.flatnonzero(problem.flow.delays.remembered[problem.entries])
    top = jnp.concatenate([blocks[0] - held, *blocks[1:, :, kept]], axis=1)
    transport = np.hstack([np.kron(slopes[1:, :1], np.eye(k)[kept]), np.kron(slopes[1:, 1:], np.eye(len(kept)))])
    collocated = eigen.eigenvalues(jnp.concatenate([top, -transport / lag]))[:_SEEDS]
    return collocated, eigen.eigenvalues(blocks.sum(axis=0) - held)[:ROOTS], scale


def rightmost(problem: Linearisation) -> tuple[Complex[Array, " roots"], Array]:
    """The rightmost roots, NaN where fewer were found, and the problem's scale. Carries no derivatives."""
    (collocated, undelayed, scale), lag = _seeds(problem), problem.lag

    def refine(seed: Array) -> Array:
        def newton(carry: tuple[Array, Array, Array], on: Array) -> tuple[Array, Array, Array]:
            root, _, count = carry
            matrix, slope = jax.jvp(problem.matrix, (root,), (jnp.ones_like(root),))
            step = 1 / jnp.trace(linear.solve(matrix, slope))
            step = jnp.where(jnp.isfinite(step) | ~jnp.isfinite(matrix).all(), step, 0)  # exactly on the root
            return jnp.where(on, root - step, root), jnp.where(on, jnp.abs(step), carry[1]), count + on

        close = lambda carry: 1e-9 * jnp.abs(carry[0]) + 1e-13 * scale
        going = lambda carry: (carry[1] > close(carry)) & (carry[2] < 40) & (jnp.abs(carry[0] - seed) * lag < 1)
        result = while_any(going, newton, (seed, jnp.full((), jnp.inf), jnp.zeros((), int)))
        # An eigenvalue far from any root belongs to the collocation, not to the equation.
        true = (result[1] <= 100 * close(result)) & (jnp.abs(result[0] - seed) * lag < 1)
        return jnp.where(true, result[0], jnp.nan)

    roots = lax.map(refine, jnp.concatenate([collocated, undelayed]))
    roots = jnp.where(jnp.abs(roots.imag) <= 1e-12 * jnp.abs(roots), roots.real + 0j, roots)
    index = jnp.arange(len(roots))
    earlier = index < jnp.where(index < len(collocated), 0, index)[:, None]
    twice = jnp.any(earlier & (jnp.abs(roots[:, None] - roots) <= 1e-7 * jnp.abs(roots) + 1e-11 * scale), axis=1)
    tethered = jnp.any((problem.flow.delays.derived & problem.counted)[problem.entries])
    roots = eigen.rightmost_first(jnp.where(twice | (tethered & (roots.real * lag < -0.9 * TETHER)), jnp.nan, roots))
    roots = jnp.append(roots, jnp.full(ROOTS, jnp.nan))[:ROOTS]
    return lax.stop_gradient((roots, scale + precision.trace()))


def none_further_right(problem: Linearisation, leading: Array, scale: Array) -> Array:
    """Check by the argument principle that no root of high frequency was missed."""
    lag, k = problem.lag, len(problem.entries)
    clearance = 0.05 * jnp.minimum(1 / lag, scale)
    edge = leading + jnp.where(leading < -1e-4 * clearance, jnp.minimum(clearance, -leading / 2), clearance)
    highest = 4 * k * (scale * jnp.exp(jnp.clip(-edge * lag, 0, 30)) + jnp.abs(edge))

    def log_determinant(frequency: Any) -> Array:
        sign, size = jnp.linalg.slogdet(problem.matrix(edge + 1j * frequency))
        return size + 1j * jnp.angle(sign)

    def climb(carry: Any, on: Array) -> Any:
        frequency, step, value, turned, count = carry
        new = log_determinant(frequency + step)
        turn = (new.imag - value.imag + np.pi) % (2 * np.pi) - np.pi
        smooth = on & ((jnp.hypot(turn, new.real - value.real) < 0.7) | (count == 0))
        step_next = jnp.where(smooth, jnp.minimum(1.3 * step, 0.1 * frequency + 0.5 / lag), step / 2)
        return (
            frequency + smooth * step,
            jnp.where(count == 0, edge - leading, step_next),
            jnp.where(smooth, new, value),
            turned + jnp.where(smooth & (count > 0), turn, 0),
            count + on,
        )

    zero = jnp.zeros(())
    going = lambda carry: (carry[0] < highest) & (carry[4] < 100_000) & (carry[1] >= 0) & jnp.isfinite(carry[2])
    frequency, _, _, turned, _ = while_any(going, climb, (zero, zero, zero + 0j, zero, jnp.zeros((), int)))
    return (frequency >= highest) & (problem.counted[problem.entries].sum() / 2 - turned / np.pi < 0.5)
