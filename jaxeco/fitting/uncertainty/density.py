"""The posterior density in variables that a sampler can move in freely."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxeco.fitting.problem.predictions import shoot
from jaxeco.fitting.problem.priors import Penalty, Prior
from jaxeco.fitting.uncertainty.covariance import Estimate
from jaxeco.status import Status

# The sd in coordinates of the prior of what has neither a prior nor two bounds: a factor of 100 about the estimate.
# A flat one would leave no posterior at all wherever a parameter can grow without changing the fit.
_WIDE = np.log(100.0)
# The sampler accepts or rejects by this likelihood, whose error is then far below that of a finite sample.
_RTOL = 1e-6


class Density:
    """The posterior in unbounded variables, in which it is nearly a standard normal."""

    def __init__(self, estimate: Estimate, priors: list[Prior | None]) -> None:
        problem, box = estimate.problem, estimate.problem.unknowns.coordinates
        self.problem, self.size = dataclasses.replace(problem, rtol=max(problem.rtol, _RTOL)), estimate.u.size
        self.courses = jax.tree.map(lambda *leaves: np.stack(leaves), *self.problem.courses)
        self.penalty = Penalty.of([*problem.unknowns.priors, *priors])
        walls = np.array([prior.domain[:2] if prior else (0, np.inf) for prior in priors]).reshape(-1, 2)
        with np.errstate(divide="ignore"):
            walls = np.log(np.maximum(walls, 0))
        below, above = box.bounded()
        self.low = np.append(np.where(below, box.low, -np.inf), walls[:, 0])
        self.high = np.append(np.where(above, box.high, np.inf), walls[:, 1])
        u = estimate.recalled(estimate.u)
        self.mode = np.append(u, np.log(estimate.sigma[: len(priors)]))
        self.informed = np.array([prior is not None for prior in [*problem.unknowns.priors, *priors]])

        curvature = np.diag(np.append(np.zeros(self.size), 2.0 * np.bincount(problem.noise.group)[: len(priors)]))
        curvature[: self.size, : self.size] = problem.local(u[None]).curvature[0]
        margin = np.minimum(0.1 / np.sqrt(np.diag(curvature) + 1), (self.high - self.low) / 10)
        self.centre = self._unbounded(np.clip(self.mode, self.low + margin, self.high - margin))
        slopes = np.asarray(self._bounded(self.centre)[1])
        self.factor = np.linalg.cholesky(np.linalg.inv(curvature * np.outer(slopes, slopes) + np.eye(slopes.size)))

    def _bounded(self, v: Any) -> tuple[Array, Array]:
        """Coordinates within the bounds, and their slopes. Far from a bound they are the variables themselves."""
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        low, high = np.where(below, self.low, 0), np.where(above, self.high, 0)
        both = low + (high - low) * jax.nn.sigmoid(v), (high - low) * jax.nn.sigmoid(v) * jax.nn.sigmoid(-v)
        cases = both, (low + jax.nn.softplus(v), jax.nn.sigmoid(v)), (high - jax.nn.softplus(v), jax.nn.sigmoid(v))
        u, slopes = (
            jnp.select([below & above, below, above], [case[i] for case in cases], free)
            for i, free in enumerate((v, jnp.ones_like(v)))
        )
        return u, slopes

    def _unbounded(self, u: np.ndarray) -> np.ndarray:
        below, above = u - self.low, self.high - u
        with np.errstate(all="ignore"):
            gap = np.minimum(below, above)
            cases = [np.log(below / above), gap + np.log(-np.expm1(-gap))]
        return np.select([np.isfinite(below + above), np.isfinite(gap)], cases, u)

    def coordinates(self, position: Array) -> tuple[Array, Array]:
        return self._bounded(self.centre + position @ self.factor.T)

    def log_density(self, position: Array) -> Array:
        problem, (both, slopes) = self.problem, self.coordinates(position)
        design, box, u, logs = problem.design, problem.unknowns.coordinates, both[: self.size], both[self.size :]
        aims = jax.tree.map(lambda x: x[0], problem.aims(lax.stop_gradient(u)[None], design.times))
        predicted, derivatives, status = lax.map(
            lambda pair: shoot(problem.method, design.observables, *pair), (self.courses, aims)
        )
        at = design.experiment, design.moment, design.observable
        # The second term is zero, and carries the derivatives that the same run has already given.
        moved = (u - lax.stop_gradient(u))[problem.unknowns.index[design.experiment]]
        predicted = predicted[at] + jnp.sum(
            jnp.where(jnp.isfinite(derivatives[at]), derivatives[at], 0) * moved, axis=1
        )
        sigma = jnp.exp(logs) if problem.noise.estimated else problem.noise.known
        values, stretch = jnp.append(box.values(u), jnp.exp(logs)), jnp.append(jnp.log(jnp.abs(box.slopes(u))), logs)
        vague = jnp.where(np.isfinite(self.high - self.low), 0, -(((both - self.mode) / _WIDE) ** 2) / 2)
        prior = jnp.where(self.informed, stretch - self.penalty.residuals(values) ** 2 / 2, vague) + jnp.log(slopes)
        total = jnp.sum(problem.noise.log_density(predicted, design.values, sigma)) + jnp.sum(prior)
        return jnp.where(jnp.all(status == Status.OK) & jnp.isfinite(total), total, -jnp.inf)
