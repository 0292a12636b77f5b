"""The best guess with its covariance, from the Gauss-Newton curvature."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxeco.errors import InputError
from jaxeco.fitting.problem.cost import Problem

# With each unknown's effect scaled to 1, a combination with less effect than this many tolerances of the solver has
# none that the derivatives could show. However loose the tolerance, one with more than the second number has some.
_NO_EFFECT, _SURE_EFFECT = 1e3, 1e-3
# An unknown takes part in a combination without effect if its share is above this.
_TAKES_PART = 1e-3
# An unknown has run away if it is this far from its guess in coordinates, and has less than this effect.
_FAR_OUT, _FAINT = 3.0, 0.05
_AS_GOOD_AS_ZERO = 1e-100  # no smaller effect is divided by


@dataclass(frozen=True, eq=False)
class Estimate:
    problem: Problem
    u: np.ndarray
    cost: float
    predicted: np.ndarray
    likeliest_sigma: np.ndarray
    sigma: np.ndarray  # corrected for the degrees of freedom that the fit used
    factor: np.ndarray  # the covariance of `u` is this times its transpose, leaving out the null space
    null_space: np.ndarray  # columns: the combinations of unknowns that the data do not see at all
    freedom: float  # degrees of it in the estimate of sigma; infinite if that is known
    fall_without_bounds: float  # by how much the cost would fall if there were none
    effect: np.ndarray  # of a unit of each coordinate by itself, in standard deviations of the data

    @property
    def runaway(self) -> np.ndarray:
        """The unknowns that went so far towards zero or infinity that they no longer matter."""
        return (np.abs(self.u) > _FAR_OUT) & (self.effect < _FAINT)

    def without_runaways(self, u: np.ndarray) -> np.ndarray:
        """With any runaway brought back to where it just begins to matter, so that a new fit can move it."""
        back = np.minimum(np.log(_FAINT / np.maximum(self.effect, _AS_GOOD_AS_ZERO)), np.abs(self.u))
        edge = self.u - np.sign(self.u) * back
        is_beyond = np.sign(self.u) * (u - edge) > 0
        return np.where(self.runaway & is_beyond, edge, u)

    @property
    def undetermined(self) -> np.ndarray:
        return np.linalg.norm(self.null_space, axis=1) > _TAKES_PART

    @property
    def stderr(self) -> np.ndarray:
        """The standard errors of the coordinates."""
        return np.where(self.undetermined, np.inf, np.linalg.norm(self.factor, axis=1))

    @property
    def correlation(self) -> np.ndarray:
        """Of the values, which for an undetermined one is set by the null space alone."""
        undetermined = self.undetermined[:, None]
        signs = np.sign(self.problem.unknowns.coordinates.scale)[:, None]
        parts = signs * np.hstack([np.where(undetermined, 0, self.factor), np.where(undetermined, self.null_space, 0)])
        parts /= np.linalg.norm(parts, axis=1, keepdims=True)
        return parts @ parts.T

    def critical_value(self, level: float) -> float:
        """Student's t: how many standard errors an interval extends to each side."""
        return float(scipy.special.stdtrit(self.freedom, tails(level)[1]))

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        half = self.critical_value(level) * self.stderr
        return self.problem.unknowns.coordinates.between(self.u - half, self.u + half)


def tails(level: object) -> tuple[float, float]:
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}")
    return (1 - level) / 2, (1 + level) / 2


def estimate_at(problem: Problem, u: np.ndarray) -> Estimate:
    noise, observed = problem.noise, problem.design.values
    predicted = problem.predict(u[None]).values[0]
    likeliest = noise.likeliest_sigma(predicted, observed, floor=problem.least_sigma)
    at_likeliest = problem.linearise(u[None], sigma=likeliest)
    sigma, freedom = likeliest, np.inf
    if noise.estimated:
        count = np.sum(~noise.censored(observed))
        freedom = max(count - _scaled_svd(at_likeliest.jacobian[0], problem.rtol).rank, 1)
        sigma = likeliest * np.sqrt(count / freedom)
    corrected = problem.linearise(u[None], sigma=sigma)
    svd = _scaled_svd(corrected.jacobian[0], problem.rtol)
    return Estimate(
        problem=problem,
        u=u,
        cost=float(at_likeliest.cost[0]),
        predicted=predicted,
        likeliest_sigma=likeliest,
        sigma=sigma,
        factor=svd.right[:, : svd.rank] / svd.values / svd.norms[:, None],
        null_space=svd.right[:, svd.rank :],
        freedom=freedom,
        fall_without_bounds=float(np.sum((corrected.residuals[0] @ svd.left) ** 2)),
        effect=np.linalg.norm(corrected.jacobian[0], axis=0),
    )


class _ScaledSvd(NamedTuple):
    """Of a Jacobian whose columns were divided by their `norms`. Vectors are columns."""

    left: np.ndarray  # this and `values` leave out the combinations without effect
    values: np.ndarray
    right: np.ndarray
    norms: np.ndarray

    @property
    def rank(self) -> int:
        return self.values.size


def _scaled_svd(jacobian: np.ndarray, rtol: float) -> _ScaledSvd:
    norms = np.linalg.norm(jacobian, axis=0)
    norms = np.where(norms > _AS_GOOD_AS_ZERO, norms, 1)
    left, values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    has_effect = values > min(_NO_EFFECT * rtol, _SURE_EFFECT)
    return _ScaledSvd(left[:, has_effect], values[has_effect], right.T, norms)
