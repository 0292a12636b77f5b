"""Draws from the normal approximation, and from the bootstrap."""

import warnings

import numpy as np

from jaxeco.errors import InputError
from jaxeco.execution.progress import progress_bar
from jaxeco.fitting.filtering.filtered_problem import FilteredProblem
from jaxeco.fitting.optimise.descent import descend
from jaxeco.fitting.uncertainty.covariance import Estimate
from jaxeco.fitting.uncertainty.draws import Draws
from jaxeco.system.domains import checked_seed, whole_number

MOST_DRAWS = 100_000
_BATCH = 128  # refits between reports of progress
_REDRAWS = 100  # of a draw that falls outside the bounds
_REFIT_FALL, _REFIT_ITERATIONS = 1e-5, 200  # a fall in cost far below that of one standard error, which is 1


def _require_determined(estimate: Estimate) -> None:
    if (undetermined := estimate.undetermined & ~estimate.problem.is_outside_model).any():
        names = ", ".join(np.array(estimate.problem.unknowns.names)[undetermined])
        raise InputError(
            f"the data do not determine {names}, so these draws would look surer than they are; "
            "fix some, give them priors, or draw from the posterior"
        )


def normal_draws(estimate: Estimate, count: int, seed: int) -> Draws:
    """Student's t about the estimate, in coordinates, cut off at the bounds."""
    _require_determined(estimate)
    rng, box = np.random.default_rng(checked_seed(seed)), estimate.problem.unknowns.coordinates
    u = np.empty((whole_number(count, "count", 1, MOST_DRAWS), estimate.u.size))
    left = np.arange(count)
    for _ in range(_REDRAWS):
        spread = rng.standard_normal((left.size, estimate.factor.shape[1])) @ estimate.factor.T
        if np.isfinite(estimate.freedom):
            spread /= np.sqrt(rng.chisquare(estimate.freedom, (left.size, 1)) / estimate.freedom)
        u[left] = estimate.centre + spread
        # A vague size of noise says nothing against the model's values.
        u[left] = np.where(estimate.problem.is_outside_model, box.inside(u[left]), u[left])
        left = left[(u[left] != box.inside(u[left])).any(axis=1)]
        if not left.size:
            return Draws(estimate.problem, u)
    name = estimate.problem.unknowns.names[(u != box.inside(u)).sum(axis=0).argmax()]
    raise InputError(f"the standard error of {name} is far wider than its range; use the bootstrap or the posterior")


def _simulated(estimate: Estimate, rng: np.random.Generator, count: int) -> np.ndarray:
    if isinstance(problem := estimate.problem, FilteredProblem):
        return problem.simulated(rng, estimate.centre, count)
    return problem.noise.sample(rng, np.tile(estimate.predicted, (count, 1)), estimate.sigma)


def bootstrap(estimate: Estimate, count: int, seed: int, progress: bool | None) -> Draws:
    """Simulate new data from the fit, and fit each from the estimate."""
    _require_determined(estimate)
    problem, rng = estimate.problem, np.random.default_rng(checked_seed(seed))
    design, noise = problem.design, problem.noise
    # An observable with zeros shows what the method of counting does below its limit.
    vanishes = np.isin(design.observable, design.observable[noise.censored(design.values)])
    kept, start = [], estimate.without_runaways(estimate.centre)
    with progress_bar(whole_number(count, "count", 1, MOST_DRAWS), "refits", progress) as tick:
        for size in np.diff([*range(0, count, _BATCH), count]).tolist():
            observed = _simulated(estimate, rng, size)
            observed[vanishes & (observed < noise.detection_limits)] = 0
            starts = np.tile(start, (size, 1))
            refits = descend(problem, starts, tolerance=_REFIT_FALL, iterations=_REFIT_ITERATIONS, observed=observed)
            kept.append(refits.u[refits.converged])
            tick(size)
    u = np.concatenate(kept)
    if not len(u):
        raise InputError("no refit converged; fix the values that the data say little about, or give them priors")
    if len(u) < count:
        warnings.warn(f"{count - len(u)} of {count} refits did not converge, and are left out", stacklevel=3)
    return Draws(problem, u)
