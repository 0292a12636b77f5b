"""What a reader of a fit must be told: rules that were applied, and reasons to doubt the result."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.special
from scipy.sparse.csgraph import connected_components

from jaxeco.fitting.optimise.multistart import Optima
from jaxeco.fitting.uncertainty.covariance import Estimate

# A standard error of this size in logs makes a 95% interval span a factor of seven.
_VAGUE = 0.5
# Vague unknowns that are correlated beyond this stand in for one another.
_ENTANGLED = 0.9
# How often a sound fit may be said to leave a pattern, or too much scatter.
_FALSE_ALARMS = 0.01
_FEWEST_TIMES = 6
# Residuals below this share of the data's size are rounding, whose pattern means nothing.
_EXACT = 1e-4
# Another optimum within this of the best in cost lies inside the 95% interval of one parameter.
_RIVAL = 3.84


def _joined(names: Iterable[str]) -> str:
    *most, last = names
    return f"{', '.join(most)} and {last}" if most else last


def rules_applied(estimate: Estimate) -> Iterator[str]:
    design, noise = estimate.problem.design, estimate.problem.noise
    yield from design.notes
    for o, observable in enumerate(design.observables):
        if (zeros := np.flatnonzero(noise.censored(design.values) & (design.observable == o))).size:
            yield (
                f"{observable.name} has {zeros.size} zero{'s' * (zeros.size > 1)}, the first at "
                f"{design.places[zeros[0]]}. A zero has no log, and is read as 'below {noise.limits[zeros[0]]:g}', "
                "half of the smallest positive value: only a prediction above that is penalised. Poisson or negbin "
                "errors take zeros as they are."
            )


def doubts(estimate: Estimate, optima: Optima, signed: Iterable[int]) -> Iterator[str]:
    found = optima.found
    if not found.converged[0]:
        yield "The search stopped before it reached a minimum. Try a better guess, more starts or fewer free values."
    for name in (estimate.problem.unknowns.layout.entries[entry] for entry in signed):
        yield f"{name} was let change sign, which fits far better. If it cannot, bound it or declare its domain."
    yield from _indistinct(estimate)
    yield from _at_bounds(estimate)
    yield from _patterns(estimate)
    rivals = found.converged[1:] & (found.cost[1:] < found.cost[0] + _RIVAL)
    if (rivals & (np.abs(found.u[1:] - found.u[0]) > 2 * estimate.spread).any(axis=1)).any():
        yield "Another optimum, outside these intervals, fits about as well. See the list of optima."


def _indistinct(estimate: Estimate) -> Iterator[str]:
    unknowns, spread, correlation = estimate.problem.unknowns, estimate.spread, np.abs(estimate.correlation)
    names, box = np.array(unknowns.names), unknowns.coordinates
    vague = spread * np.abs(box.slopes(estimate.u)) > _VAGUE * np.abs(box.values(estimate.u))
    vague, lost = vague & ~estimate.runaway, estimate.undetermined & ~estimate.runaway
    links = (correlation > _ENTANGLED) & vague & vague[:, None] | (correlation > 0.01) & lost & lost[:, None]
    count, labels = connected_components(links)
    for members in (labels == label for label in range(count)):
        if members.sum() > 1:
            yield (
                f"The data cannot tell {_joined(names[members])} apart: a change in one is "
                f"{'' if lost[members].all() else 'nearly '}made up for by the rest. Fix one, or give it a prior."
            )
    # A value that may be zero has no size to judge its error by.
    if (lone := vague & (box.logged | lost) & (np.bincount(labels)[labels] == 1)).any():
        yield f"The data say little about {_joined(names[lone])}. A profile gives a truer interval."


def _at_bounds(estimate: Estimate) -> Iterator[str]:
    unknowns, u = estimate.problem.unknowns, estimate.u
    for i in np.flatnonzero(estimate.runaway):
        end = "zero" if unknowns.coordinates.logged[i] and u[i] < 0 else "infinity"
        yield f"{unknowns.names[i]} runs off towards {end}: the data bound it on one side at most. See its profile."
    for i in np.flatnonzero(((u <= unknowns.coordinates.low) | (u >= unknowns.coordinates.high)) & ~estimate.runaway):
        value = unknowns.coordinates.values(u)[i]
        yield f"{unknowns.names[i]} stopped at its bound, {value:.6g}, where a standard error means little."


def _patterns(estimate: Estimate) -> Iterator[str]:
    """Test each series, and all together, for correlation from one time to the next; and each for slower waves."""
    design, noise = estimate.problem.design, estimate.problem.noise
    plain = noise.residuals(estimate.predicted, design.values, estimate.likeliest)
    if np.sqrt(np.mean(plain**2)) < _EXACT * noise.unit:
        return
    if noise.family == "poisson":
        pearson = np.sum(noise.scoring(estimate.predicted, design.values, estimate.sigma)[0] ** 2)
        freedom = design.values.size - estimate.u.size
        if pearson > 1.5 * freedom and scipy.special.chdtrc(freedom, pearson) < _FALSE_ALARMS:
            yield (
                f"The counts vary {pearson / freedom:.2g} times as much as Poisson errors allow, so the intervals are "
                "too narrow. Choose negbin errors."
            )
    series = {}
    for e, o, rows in design.series():
        residuals = design.means(rows[design.values[rows] != 0] if noise.gaussian else rows, plain)[1]
        if residuals.size >= _FEWEST_TIMES and residuals.any():
            series[design.observables[o].name + design.where(e)] = _serial(residuals)
    if not series:
        return
    lag_one, scores, waves = np.array(list(series.values())).T
    level = _FALSE_ALARMS / 3
    flagged = np.minimum(scipy.special.ndtr(-scores), waves) < level / len(series)
    if not flagged.any() and scipy.special.ndtr(-scores.sum() / np.sqrt(len(series))) < level:
        flagged = scores >= np.median(scores)
    if flagged.any():
        named = [f"{name} ({r:.2f})" for name, r, flag in zip(series, lag_one, flagged, strict=True) if flag]
        yield (
            f"The residuals still hold a pattern, with autocorrelation at lag one in {_joined(named)}. The model "
            "misses something, or chance acts on the populations themselves; either way the intervals are too narrow."
        )


def _serial(residuals: np.ndarray) -> tuple[float, float, float]:
    """The correlation at lag one, its normal score, and the p-value of Ljung and Box's test."""
    n = residuals.size
    lags = np.arange(1, min(10, n // 4) + 1)
    correlations = np.array([residuals[lag:] @ residuals[:-lag] for lag in lags]) / (residuals @ residuals)
    statistic = n * (n + 2) * np.sum(correlations**2 / (n - lags))
    # A fit takes out the mean, which biases the correlation by -1/n. The second test's tail is heavier than its
    # chi-squared, hence the factor.
    return correlations[0], (n * correlations[0] + 1) / np.sqrt(n - 1), 10 * scipy.special.chdtrc(lags.size, statistic)
