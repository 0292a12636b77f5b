"""The best guess with its covariance, from the Gauss-Newton curvature."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from jaxeco.errors import InputError
from jaxeco.fitting.problem.cost import Problem

# With each unknown's effect scaled to 1, a combination with less effect than this many tolerances of the solver has
# none that the derivatives could show. An unknown takes part in it if its share is above the second number.
_NO_EFFECT, _TAKES_PART = 1e3, 1e-3
# An unknown has run away if it is this far from its guess in coordinates, and has less than this effect.
_FAR_OUT, _FAINT = 3.0, 0.05


@dataclass(frozen=True, eq=False)
class Estimate:
    problem: Problem
    u: np.ndarray
    cost: float
    predicted: np.ndarray
    likeliest: np.ndarray  # the sigmas of greatest likelihood
    sigma: np.ndarray  # and corrected for the degrees of freedom that the fit used
    factor: np.ndarray  # the covariance of `u` is this times its transpose, leaving out the blind directions
    blind: np.ndarray  # columns: the combinations of unknowns that the data do not see at all
    freedom: float  # degrees of it in the estimate of sigma; infinite if that is known
    unclaimed: float  # by how much the cost would fall if there were no bounds
    effect: np.ndarray  # of a unit of each coordinate by itself, in standard deviations of the data

    @property
    def runaway(self) -> np.ndarray:
        """The unknowns that went so far towards zero or infinity that they no longer matter."""
        return (np.abs(self.u) > _FAR_OUT) & (self.effect < _FAINT)

    def recalled(self, u: np.ndarray) -> np.ndarray:
        """With any runaway brought back to where it just begins to matter, so that a new fit can move it."""
        back = np.minimum(np.log(_FAINT / np.maximum(self.effect, 1e-100)), np.abs(self.u))
        edge = self.u - np.sign(self.u) * back
        return np.where(self.runaway & (np.sign(self.u) * (u - edge) > 0), edge, u)

    @property
    def undetermined(self) -> np.ndarray:
        return np.linalg.norm(self.blind, axis=1) > _TAKES_PART

    @property
    def spread(self) -> np.ndarray:
        """The standard errors of the coordinates."""
        return np.where(self.undetermined, np.inf, np.linalg.norm(self.factor, axis=1))

    @property
    def correlation(self) -> np.ndarray:
        """Of the values, which for an undetermined one is set by the blind directions alone."""
        lost, signs = self.undetermined[:, None], np.sign(self.problem.unknowns.coordinates.scale)[:, None]
        parts = signs * np.hstack([np.where(lost, 0, self.factor), np.where(lost, self.blind, 0)])
        parts /= np.linalg.norm(parts, axis=1, keepdims=True)
        return parts @ parts.T

    def reach(self, level: float) -> float:
        """How many standard errors an interval extends to each side."""
        return float(scipy.special.stdtrit(self.freedom, tails(level)[1]))

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        half = self.reach(level) * self.spread
        return self.problem.unknowns.coordinates.between(self.u - half, self.u + half)


def tails(level: Any) -> tuple[float, float]:
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}")
    return (1 - level) / 2, (1 + level) / 2


def estimate_at(problem: Problem, u: np.ndarray) -> Estimate:
    noise, observed = problem.noise, problem.design.values
    predicted = problem.predict(u[None])[0][0]
    likeliest = noise.likeliest(predicted, observed, floor=problem.floor)
    cost, _, rows, _ = problem.linearise(u[None], sigma=likeliest)
    count = np.sum(~noise.censored(observed))
    freedom = max(count - _spectrum(problem, rows[0])[1].size, 1) if noise.estimated else np.inf
    sigma = likeliest * (np.sqrt(count / freedom) if noise.estimated else 1)
    _, residuals, rows, _ = problem.linearise(u[None], sigma=sigma)
    effects, sizes, axes, norms = _spectrum(problem, rows[0])
    factor, blind = axes[:, : sizes.size] / sizes / norms[:, None], axes[:, sizes.size :]
    unclaimed = float(np.sum((residuals[0] @ effects) ** 2))
    effect = np.linalg.norm(rows[0], axis=0)
    return Estimate(problem, u, float(cost[0]), predicted, likeliest, sigma, factor, blind, freedom, unclaimed, effect)


def _spectrum(problem: Problem, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The singular vectors and values that count, all the right vectors, and the scale taken out of each column."""
    norms = np.linalg.norm(rows, axis=0)
    norms = np.where(norms > 1e-100, norms, 1)
    effects, sizes, axes = np.linalg.svd(rows / norms, full_matrices=False)
    seen = sizes > min(_NO_EFFECT * problem.rtol, 1e-3)
    return effects[:, seen], sizes[seen], axes.T, norms
