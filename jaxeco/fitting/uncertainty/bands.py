"""The fitted curves, with a band for the curve and one for a new observation."""

import dataclasses

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxeco.errors import InputError
from jaxeco.fitting.uncertainty.covariance import Estimate, tails
from jaxeco.questions.simulation import MAX_STEPS
from jaxeco.system.domains import Domain
from jaxeco.system.members import numbers

MOST_TIMES = 20_000
_FEWEST_POINTS, _MOST_POINTS = 200, 2000  # of a curve that is to look smooth
_SIMULATED_COUNTS = 2000  # from which the band for a new count is read
_LARGEST_LOG_MEAN = 35  # Poisson draws need a mean that fits a 64-bit integer


def curves(estimate: Estimate, t: ArrayLike | None, level: float) -> pd.DataFrame:
    """By the delta method, in logs unless the errors are normal."""
    problem, design = estimate.problem, estimate.problem.design
    critical = estimate.critical_value(level)
    grid = _grid(estimate, t)
    predicted, derivatives = _predicted_in_pieces(estimate, grid)
    tables = []
    for e, o, rows in design.series():
        begun = np.flatnonzero(grid[e] >= design.times[e, 0])
        centre = predicted[:, e, :, o].ravel()[begun]
        slopes = np.where(np.isfinite(centre)[:, None], np.concatenate(derivatives[:, e, :, o])[begun], 0)
        error = np.linalg.norm(slopes @ estimate.factor[problem.unknowns.index[e]], axis=1)
        with np.errstate(over="ignore"):
            bands = [centre, centre - critical * error, centre + critical * error]
            bands = [np.exp(band) if problem.noise.logged else band for band in bands]
            bands += _observed_band(estimate, centre, error, rows[0], level)
        labels = {"experiment": design.experiments[e], "observable": design.observables[o].name, "time": grid[e, begun]}
        columns = ("predicted", "low", "high", "observed_low", "observed_high")
        tables.append(pd.DataFrame(labels | dict(zip(columns, bands, strict=True))))
    return pd.concat(tables, ignore_index=True)


def _predicted_in_pieces(estimate: Estimate, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and derivatives by piece, experiment, time and observable.

    Each piece has as many times as the data and is run from the start, so that the fit's own compiled program serves.
    """
    problem = dataclasses.replace(estimate.problem, most_steps=MAX_STEPS)
    experiments, count = grid.shape
    width = problem.design.times.shape[1] - 1
    pieces = np.pad(grid, ((0, 0), (0, -count % width)), "edge").reshape(experiments, -1, width).swapaxes(0, 1)
    start = np.broadcast_to(problem.design.times[:, :1], (len(pieces), experiments, 1))
    times = np.concatenate([start, np.maximum(pieces, start)], axis=-1)
    series = problem.series_at(np.tile(estimate.u, (len(pieces), 1)), times)
    return np.asarray(series.values[:, :, 1:]), np.asarray(series.derivatives[:, :, 1:])


def _grid(estimate: Estimate, t: ArrayLike | None) -> np.ndarray:
    times = estimate.problem.design.times
    if t is None:
        return np.linspace(times[:, 0], times[:, -1], np.clip(3 * times.shape[1], _FEWEST_POINTS, _MOST_POINTS)).T
    given = np.sort(numbers(t, "t", Domain()).ravel())
    if not 0 < given.size <= MOST_TIMES or given[0] < times.min():
        raise InputError(f"t must list 1 to {MOST_TIMES:,} times, none before the start at {times.min():g}")
    return np.tile(given, (len(times), 1))


def _observed_band(
    estimate: Estimate, centre: np.ndarray, error: np.ndarray, like: int, level: float
) -> list[np.ndarray]:
    """Where a new observation, of the same kind as the one at `like`, should fall."""
    noise = estimate.problem.noise
    if noise.gaussian:
        half = estimate.critical_value(level) * np.hypot(error, estimate.sigma[noise.group[like]])
        return [np.exp(end) if noise.logged else end for end in (centre - half, centre + half)]
    rng = np.random.default_rng(0)
    alike = dataclasses.replace(noise, group=np.full(centre.size, noise.group[like]))
    means = np.fmin(centre + error * rng.standard_normal((_SIMULATED_COUNTS, 1)), _LARGEST_LOG_MEAN)
    ends = np.quantile(alike.sample(rng, means, estimate.sigma), tails(level), axis=0, method="inverted_cdf")
    return list(np.where(centre < _LARGEST_LOG_MEAN, ends, np.nan))
