"""Profile likelihoods: hold one unknown at value after value, and fit the rest again."""

import textwrap
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.errors import InputError
from jaxeco.fitting.optimise.descent import descend
from jaxeco.fitting.problem.settings import NameOrNames
from jaxeco.fitting.uncertainty.covariance import Estimate
from jaxeco.system.domains import listed

# Each step aims to raise the root of the cost's rise, which counts standard errors, by this much.
_STRIDE = 0.3
# A step that raises it by more than this is tried again at a third the length: the refit may have lost the valley.
_SUSPECT_STRIDE = 3 * _STRIDE
_LONGEST_STEP, _MOST_STEPS = 1.5, 80
_OVERSHOOT = 1.3  # a profile goes on to this many thresholds, so that its curve shows the crossing
_REFIT_FALL, _REFIT_ITERATIONS = 1e-5, 60  # a fall in cost far below that of one standard error, which is 1
_BETTER_FIT = 0.01  # a fall in cost that is worth a warning
# A profile that is still below the threshold at a million times the estimate and the guess is taken never to reach it.
_FAR = np.log(1e6)


@dataclass(frozen=True, eq=False, repr=False)
class Profiles:
    """`intervals` has a row per name. `table` has the curves: `name`, `value`, and `rise`, in twice the log likelihood.

    An end that the profile never reaches is the value's bound, 0 or infinite; one that could not be found is NaN.
    """

    intervals: pd.DataFrame
    level: float
    threshold: float  # the rise at the ends of an interval
    table: pd.DataFrame

    def __repr__(self) -> str:
        table = self.intervals.rename_axis(None).to_string(float_format="{:.4g}".format, col_space=10)
        return f"{100 * self.level:g}% intervals from the profile likelihood\n{textwrap.indent(table, '  ')}"


class _HalfProfile(NamedTuple):
    """From the optimum outwards on one side."""

    at: np.ndarray  # the coordinate of the held unknown
    rise: np.ndarray


def profile(estimate: Estimate, names: NameOrNames, level: float) -> Profiles:
    unknowns, box = estimate.problem.unknowns, estimate.problem.unknowns.coordinates
    if estimate.problem.noise.is_by_experiment:
        raise InputError("each experiment was fitted apart; for profiles, choose one with where= and fit it again")
    threshold = _threshold(estimate, level)
    chosen = list(dict.fromkeys(i for name in listed(names) or unknowns.names for i in unknowns.named(name, "profile")))
    halves = _half_profiles(estimate, np.repeat(chosen, 2), np.tile([-1, 1], len(chosen)), threshold)
    ends = np.tile(estimate.u, (2, 1))
    tables = []
    for order, (i, down, up) in enumerate(zip(chosen, halves[::2], halves[1::2], strict=True)):
        ends[:, i] = _crossing(estimate, i, -1, down, threshold), _crossing(estimate, i, 1, up, threshold)
        # Both halves begin at the optimum.
        at, rise = np.append(down.at, up.at[1:]), np.append(down.rise, up.rise[1:])
        values = box.values(at[:, None])[:, i]
        tables.append(pd.DataFrame({"name": unknowns.names[i], "value": values, "rise": rise, "order": order}))
    table = pd.concat(tables).sort_values(["order", "value"], ignore_index=True).drop(columns="order")
    if table["rise"].min() < -_BETTER_FIT:
        name, value, _ = table.loc[table["rise"].idxmin()]
        warnings.warn(
            f"the profile found a better fit at {name} = {value:.6g}; fit again with that guess", stacklevel=3
        )
    lower, upper = (box.between(end, end)[0] for end in ends)
    low, high = np.where(box.scale > 0, (lower, upper), (upper, lower))
    columns = {"estimate": box.values(estimate.u), "low": low, "high": high}
    intervals = pd.DataFrame(columns, pd.Index(unknowns.names, name="name")).iloc[chosen]
    return Profiles(intervals, level, threshold, table)


def _threshold(estimate: Estimate, level: float) -> float:
    """By chi-squared if sigma is known, and else by the F test, which is exact for a linear model."""
    critical = estimate.critical_value(level)
    if not np.isfinite(estimate.freedom):
        return critical**2
    count = estimate.freedom + estimate.spent
    return float(count * np.log1p(critical**2 / estimate.freedom))


def _half_profiles(estimate: Estimate, held: np.ndarray, side: np.ndarray, threshold: float) -> list[_HalfProfile]:
    """One for each `held` unknown and its `side`, all as one batch."""
    problem, box = estimate.problem, estimate.problem.unknowns.coordinates
    frozen = np.arange(estimate.u.size) == held[:, None]
    u = np.tile(estimate.u, (held.size, 1))
    root_of_rise = np.zeros(held.size)
    heading = side[:, None] * frozen.astype(float)  # how every unknown moves per unit of the held one
    step = np.minimum(_STRIDE * estimate.stderr[held], _STRIDE)
    points = [[(estimate.u[i], 0.0)] for i in held]
    going = np.arange(held.size)
    for _ in range(_MOST_STEPS):
        at = u[going, held[going]]
        at_bound = np.where(side[going] < 0, at <= box.low[held[going]], at >= box.high[held[going]])
        is_low = root_of_rise[going] ** 2 < _OVERSHOOT * threshold
        going = going[is_low & ~at_bound & ~_is_far(estimate.u[held[going]], at)]
        if not going.size:
            break
        trial = box.inside(u[going] + np.clip(step[going, None] * heading[going], -_LONGEST_STEP, _LONGEST_STEP))
        trial = np.where(frozen[going], trial, estimate.without_runaways(trial))
        refits = descend(problem, trial, tolerance=_REFIT_FALL, iterations=_REFIT_ITERATIONS, frozen=frozen[going])
        for k, there, rise in zip(going, refits.u, refits.cost - estimate.cost, strict=True):
            stride = np.sqrt(max(rise, 0)) - root_of_rise[k]
            if stride > _SUSPECT_STRIDE:
                step[k] /= 3
                continue
            heading[k] = (there - u[k]) / abs(there - u[k])[held[k]]
            u[k] = there
            root_of_rise[k] += stride
            step[k] = min(step[k] * _STRIDE / max(stride, _STRIDE / 2), _LONGEST_STEP)
            points[k].append((there[held[k]], rise))
    return [_HalfProfile(*np.array(half).T) for half in points]


def _is_far(best: np.ndarray, at: np.ndarray) -> np.ndarray:
    return (at >= np.maximum(best, 0) + _FAR) | (at <= np.minimum(best, 0) - _FAR)


def _crossing(estimate: Estimate, i: int, side: int, half: _HalfProfile, threshold: float) -> float:
    box, (at, rise) = estimate.problem.unknowns.coordinates, half
    if (above := np.flatnonzero(rise >= threshold)).size:
        pair = slice(above[0] - 1, above[0] + 1)
        return float(np.interp(np.sqrt(threshold), np.sqrt(np.maximum(rise[pair], 0)), at[pair]))
    open_ended = _is_far(at[0], at[-1]) or at[-1] == (box.low if side < 0 else box.high)[i]
    return side * np.inf if open_ended else np.nan
