"""A fit beside the plainest rival, a constant for each series. Many starts can agree on a fit that is worse."""

from typing import NamedTuple

import numpy as np
import scipy.special

from jaxeco.fitting.uncertainty.covariance import Estimate

_BY_CHANCE = 1e-3  # how often a sound fit to counts that never change may be said to have failed
_NO_BETTER = 0.9  # a fit that leaves this share of the constants' variance has explained nothing
_SMOOTH = 0.8  # a correlation from one count to the next that shows a change in even the shortest series
# Residuals below this share of the data's size are rounding, whose size and pattern mean nothing.
EXACT = 1e-4


class Baseline(NamedTuple):
    """Sums of squared residuals, and what they say of the fit."""

    of_fit: float
    of_constants: float
    is_worse: bool  # by more than chance allows
    misses_changes: bool  # it is no better, although the counts plainly change


def baselines(estimate: Estimate) -> dict[str, Baseline]:
    """One for the whole fit, with the name "", or one for each experiment if they share nothing."""
    problem, design, noise = estimate.problem, estimate.problem.design, estimate.problem.noise
    # Experiments that start alike cannot each have a level of their own.
    by_experiment = design.experiment * bool(problem.unknowns.own.size)
    _, series = np.unique(by_experiment * len(design.observables) + design.observable, return_inverse=True)
    levels = np.log(design.positive_values()) if noise.gaussian and noise.logged else design.values
    constant = (np.bincount(series, levels) / np.bincount(series))[series]
    with np.errstate(divide="ignore"):
        constant = constant if noise.gaussian else np.log(constant)
    sigma = noise.likeliest_sigma(constant, design.values, floor=EXACT)
    of_fit, of_constants = (noise.residuals(x, design.values, sigma) for x in (estimate.predicted, constant))
    if not problem.unknowns.are_apart:
        return {"": _compared(of_fit, of_constants, series, estimate.spent, noise.unit)}
    spent = np.sum(problem.unknowns.own >= 0, axis=1)
    return {
        name: _compared(of_fit[rows], of_constants[rows], series[rows], count, noise.unit)
        for name, rows, count in zip(design.experiments, design.rows, spent, strict=True)
    }


def _compared(of_fit: np.ndarray, of_constants: np.ndarray, series: np.ndarray, spent: float, unit: float) -> Baseline:
    """By F tests. A search that has failed makes no use of its unknowns, so the fit is not charged for them."""
    squares = float(of_fit @ of_fit), float(of_constants @ of_constants)
    freedom = series.size - np.unique(series).size
    if freedom < 1 or squares[0] <= series.size * (EXACT * unit) ** 2:
        return Baseline(*squares, False, False)
    variance, about_constants = (
        squares[0] / max(series.size - min(spent, series.size - freedom), 1),
        squares[1] / freedom,
    )
    beyond_chance = scipy.special.fdtri(series.size, freedom, 1 - _BY_CHANCE)
    steps = np.diff(of_constants)[np.diff(series) == 0]
    # Von Neumann's ratio, which for independent values is 1 with a variance of one over their number.
    roughness = (steps @ steps) / (2 * squares[1]) if squares[1] else 1.0
    changes = 1 - roughness > min(-scipy.special.ndtri(_BY_CHANCE) / np.sqrt(freedom), _SMOOTH)
    is_worse = variance > beyond_chance * about_constants or (changes and squares[0] > squares[1] / _NO_BETTER)
    return Baseline(*squares, bool(is_worse), bool(changes and squares[0] > _NO_BETTER * squares[1]))
