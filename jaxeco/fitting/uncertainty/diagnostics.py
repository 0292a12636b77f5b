"""What a reader of a fit must be told: rules that were applied, and reasons to doubt the result."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.special
from scipy.sparse.csgraph import connected_components

from jaxeco.fitting.filtering.filtered_problem import FilteredProblem
from jaxeco.fitting.optimise.multistart import Optima
from jaxeco.fitting.problem.design import Design
from jaxeco.fitting.uncertainty.baseline import EXACT, Baseline
from jaxeco.fitting.uncertainty.covariance import Estimate

# A standard error of this size in logs makes a 95% interval span a factor of seven.
_VAGUE = 0.5
# Vague unknowns that are correlated beyond this stand in for one another.
_ENTANGLED = 0.9
# Undetermined ones do so at any correlation that is more than rounding.
_LINKED = 0.01
# How often a sound fit may be said to leave a pattern, or too much scatter.
_FALSE_ALARMS = 0.01
_PATTERN_TESTS = 3  # which share those alarms
_FEWEST_TIMES = 6  # in a series that is tested
_MOST_LAGS = 10
# The tail of Ljung and Box's statistic is heavier than its chi-squared, so its p-value is multiplied by this.
_HEAVY_TAIL = 10
# Counts that vary less than this many times as much as Poisson errors allow leave the intervals nearly right.
_OVERDISPERSED = 1.5
# Another optimum within this of the best in cost lies inside the 95% interval of one parameter.
_RIVAL = 3.84
# Shares that were rounded to whole percentages miss their total by up to about this share of it.
_ROUNDED_SHARES = 0.025
_FEWEST_SAMPLES = 3  # whose totals could hardly all be the same by chance
_MOST_NAMED, _MOST_TOLD_SINGLY = 12, 3  # names in one message; messages of one kind


def _joined(names: Iterable[str]) -> str:
    *most, last = names
    if len(most) >= _MOST_NAMED:
        most, last = most[: _MOST_NAMED - 1], f"{len(most) - _MOST_NAMED + 2} more"
    return f"{', '.join(most)} and {last}" if most else last


def rules_applied(estimate: Estimate, shrink: Mapping[str, float | None]) -> Iterator[str]:
    design, noise = estimate.problem.design, estimate.problem.noise
    yield from design.notes
    if noise.family == "composition":
        yield "Each value is taken as a share of its sample's total. Shares say nothing of that total."
    if isinstance(estimate.problem, FilteredProblem):
        yield (
            "Process noise is allowed for by an extended Kalman filter, so each prediction is a forecast from the "
            "counts before it."
        )
    for name, sd in shrink.items():
        own = estimate.problem.unknowns.shrunk & np.isin(
            estimate.problem.unknowns.entries, estimate.problem.unknowns.layout.positions(name)
        )
        yield (
            f"{own.sum()} entries of {name} are shrunk towards zero by a normal prior with sd {sd:.3g}, "
            f"and count as {np.sum(1 - estimate.owed_to_shrinkage[own]):.1f} parameters."
        )
    zeros = np.flatnonzero(noise.censored(design.values))
    if np.unique(design.observable[zeros]).size > _MOST_TOLD_SINGLY:
        yield (
            f"There are {zeros.size} zeros, the first at {design.places[zeros[0]]}. A zero has no log, and is read as "
            "'below half of the smallest positive value of its kind': only a prediction above that is penalised."
        )
        return
    for o, observable in enumerate(design.observables):
        if (zeros := np.flatnonzero(noise.censored(design.values) & (design.observable == o))).size:
            limit = noise.detection_limits[zeros[0]]
            yield (
                f"{observable.name} has {zeros.size} zero{'s' * (zeros.size > 1)}, the first at "
                f"{design.places[zeros[0]]}. A zero has no log, and is read as 'below {limit:g}', "
                "half of the smallest positive value: only a prediction above that is penalised. Poisson or negbin "
                "errors take zeros as they are."
            )


def doubts(
    estimate: Estimate, optima: Optima, baselines: Mapping[str, Baseline], signed: Iterable[int]
) -> Iterator[str]:
    minima = optima.minima
    yield from _against_constants(baselines)
    if not minima.converged[0]:
        yield (
            f"The search stopped before it reached a minimum{_within(optima.unsettled)}. Try a better guess, more "
            "starts or fewer free values."
        )
    if estimate.problem.noise.family != "composition":
        yield from _closed_totals(estimate.problem.design)
    for name in (estimate.problem.unknowns.layout.entries[entry] for entry in signed):
        yield f"{name} was let change sign, which fits far better. If it cannot, bound it or declare its domain."
    yield from _indistinct(estimate)
    yield from _at_bounds(estimate)
    yield from _misfits(estimate)
    fits_as_well = minima.converged[1:] & (minima.cost[1:] < minima.cost[0] + _RIVAL)
    lies_outside = (np.abs(minima.u[1:] - minima.u[0]) > 2 * estimate.stderr).any(axis=1)
    if (fits_as_well & lies_outside).any():
        yield "Another optimum, outside these intervals, fits about as well. See the list of optima."


def _within(experiments: Iterable[str]) -> str:
    names = [repr(name) for name in experiments if name]
    return f" in {_joined(names)}" if names else ""


def _against_constants(baselines: Mapping[str, Baseline]) -> Iterator[str]:
    advice = "Check the units, the fixed values and the bounds, or give guesses nearer the truth."
    if worse := {name: own for name, own in baselines.items() if own.is_worse}:
        of_fit, of_constants = np.sum([own[:2] for own in worse.values()], axis=0)
        yield (
            f"The search has failed{_within(worse)}, or the model cannot follow these data: its sum of squares is "
            f"{of_fit:.4g}, where mere constants leave {of_constants:.4g}. Do not use these estimates. {advice}"
        )
    if level := [name for name, own in baselines.items() if own.misses_changes and not own.is_worse]:
        yield (
            f"The fit is hardly better than a constant{_within(level)}, although the counts change. The search may "
            f"have failed, or the model cannot follow them. {advice}"
        )


def _closed_totals(design: Design) -> Iterator[str]:
    """Replicates at one time are averaged."""
    _, first, series = np.unique(
        design.samples * len(design.observables) + design.observable, return_index=True, return_inverse=True
    )
    totals = np.bincount(design.samples[first], np.bincount(series, design.values) / np.bincount(series))
    parts = np.bincount(design.samples[first])
    # A sample with a gap has no total.
    most_parts = np.zeros(len(design.experiments), int)
    np.maximum.at(most_parts, design.experiment, parts[design.samples])
    is_whole = np.bincount(design.samples, parts[design.samples] == most_parts[design.experiment]) > 0
    totals = totals[is_whole & (parts > 1)]
    for whole in (1, 100):
        if totals.size >= _FEWEST_SAMPLES and np.all(np.abs(totals / whole - 1) < _ROUNDED_SHARES):
            yield (
                f"Every row sums to {whole}, so these look like shares, but they were fitted as abundances. If they "
                'are relative abundances, choose composition errors (errors="composition", or --errors composition).'
            )


def _indistinct(estimate: Estimate) -> Iterator[str]:
    names, box = np.array(estimate.problem.unknowns.names), estimate.problem.unknowns.coordinates
    correlation = np.abs(estimate.correlation)
    stderr = estimate.stderr * np.abs(box.slopes(estimate.u))
    vague = (stderr > _VAGUE * np.abs(box.values(estimate.u))) & ~estimate.runaway
    undetermined = estimate.undetermined & ~estimate.runaway
    vague_pairs = (correlation > _ENTANGLED) & vague & vague[:, None]
    undetermined_pairs = (correlation > _LINKED) & undetermined & undetermined[:, None]
    _, labels = connected_components(vague_pairs | undetermined_pairs)
    groups = [labels == label for label in np.flatnonzero(np.bincount(labels) > 1)]
    for members in groups[:_MOST_TOLD_SINGLY]:
        nearly = "" if undetermined[members].all() else "nearly "
        yield (
            f"The data cannot tell {_joined(names[members])} apart: a change in one is "
            f"{nearly}made up for by the rest. Fix one, or give it a prior."
        )
    if rest := groups[_MOST_TOLD_SINGLY:]:
        yield f"The same holds among {_joined(name for members in rest for name in names[members])}."
    # A value that may be zero has no size to judge its error by.
    can_be_judged = box.logged | undetermined
    if (lone := vague & can_be_judged & (np.bincount(labels)[labels] == 1)).any():
        yield f"The data say little about {_joined(names[lone])}. A profile gives a truer interval."


def _at_bounds(estimate: Estimate) -> Iterator[str]:
    unknowns, u = estimate.problem.unknowns, estimate.u
    names, at_bound = np.array(unknowns.names), (u <= unknowns.coordinates.low) | (u >= unknowns.coordinates.high)
    if (runaways := np.flatnonzero(estimate.runaway)).size > _MOST_TOLD_SINGLY:
        yield f"{_joined(names[runaways])} run off towards zero or infinity: the data bound each on one side at most."
    else:
        for i in runaways:
            end = "zero" if unknowns.coordinates.logged[i] and u[i] < 0 else "infinity"
            yield f"{names[i]} runs off towards {end}: the data bound it on one side at most. See its profile."
    if (stopped := np.flatnonzero(at_bound & ~estimate.runaway)).size > _MOST_TOLD_SINGLY:
        yield f"{_joined(names[stopped])} stopped at their bounds, where a standard error means little."
    else:
        for i in stopped:
            value = unknowns.coordinates.values(u)[i]
            yield f"{names[i]} stopped at its bound, {value:.6g}, where a standard error means little."


def _misfits(estimate: Estimate) -> Iterator[str]:
    design, noise = estimate.problem.design, estimate.problem.noise
    residuals = noise.residuals(estimate.predicted, design.values, estimate.likeliest_sigma)
    if np.sqrt(np.mean(residuals**2)) < EXACT * noise.unit:
        return
    if noise.family == "poisson":
        yield from _overdispersion(estimate)
    yield from _patterns(estimate, residuals / estimate.scatter)


def _overdispersion(estimate: Estimate) -> Iterator[str]:
    design, noise = estimate.problem.design, estimate.problem.noise
    pearson = np.sum(noise.standardised(estimate.predicted, design.values, estimate.sigma)[0] ** 2)
    freedom = design.values.size - estimate.u.size
    if pearson > _OVERDISPERSED * freedom and scipy.special.chdtrc(freedom, pearson) < _FALSE_ALARMS:
        yield (
            f"The counts vary {pearson / freedom:.2g} times as much as Poisson errors allow, so the intervals are "
            "too narrow. Choose negbin errors."
        )


def _patterns(estimate: Estimate, residuals: np.ndarray) -> Iterator[str]:
    """Test each series, and all together, for correlation from one time to the next; and each for slower waves."""
    design, noise = estimate.problem.design, estimate.problem.noise
    series = {}
    for e, o, rows in design.series():
        if noise.family == "composition" and rows[-1] == design.rows[e].stop - 1:
            continue  # The last part's residuals only mirror the others'.
        _, means = design.means(rows[design.values[rows] != 0] if noise.gaussian else rows, residuals)
        if means.size >= _FEWEST_TIMES and means.any():
            series[design.observables[o].name + design.where(e)] = _autocorrelation(means)
    if not series:
        return
    lag_one, scores, ljung_box = np.array(list(series.values())).T
    level = _FALSE_ALARMS / _PATTERN_TESTS
    flagged = np.minimum(scipy.special.ndtr(-scores), ljung_box) < level / len(series)
    correlated_together = scipy.special.ndtr(-scores.sum() / np.sqrt(len(series))) < level
    if correlated_together and not flagged.any():
        flagged = scores >= np.median(scores)
    if flagged.any():
        advice = (
            " that the process noise does not make up for, so the intervals may be too narrow."
            if isinstance(estimate.problem, FilteredProblem)
            else ", or chance acts on the populations themselves; either way the intervals are too narrow. Fitting "
            "with process noise allows for chance."
        )
        named = [f"{name} ({r:.2f})" for name, r, flag in zip(series, lag_one, flagged, strict=True) if flag]
        yield (
            f"The residuals still hold a pattern, with autocorrelation at lag one in {_joined(named)}. The model "
            f"misses something{advice}"
        )


class _Autocorrelation(NamedTuple):
    lag_one: float
    score: float  # of that, as a standard normal
    ljung_box: float  # the p-value of their test of several lags


def _autocorrelation(residuals: np.ndarray) -> _Autocorrelation:
    n = residuals.size
    lags = np.arange(1, min(_MOST_LAGS, n // 4) + 1)
    correlations = np.array([residuals[lag:] @ residuals[:-lag] for lag in lags]) / (residuals @ residuals)
    # A fit takes out the mean, which biases the correlation by -1/n.
    score = (n * correlations[0] + 1) / np.sqrt(n - 1)
    statistic = n * (n + 2) * np.sum(correlations**2 / (n - lags))
    return _Autocorrelation(correlations[0], score, _HEAVY_TAIL * scipy.special.chdtrc(lags.size, statistic))
