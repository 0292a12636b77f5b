"""Profile likelihoods: hold one unknown at value after value, and fit the rest again."""

import textwrap
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.fitting.optimise.descent import descend
from jaxeco.fitting.uncertainty.covariance import Estimate
from jaxeco.system.domains import listed

# Each step aims to raise the root of the cost's rise, which counts standard errors, by this much.
_STRIDE = 0.3
_LONGEST_STEP, _MOST_STEPS = 1.5, 80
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


def profile(estimate: Estimate, names: Any, level: float) -> Profiles:
    unknowns, reach = estimate.problem.unknowns, estimate.reach(level)
    chosen = list(dict.fromkeys(i for name in listed(names) or unknowns.names for i in unknowns.named(name, "profile")))
    threshold = reach**2
    if np.isfinite(estimate.freedom):  # the F test, which is exact for a linear model
        count = estimate.freedom + estimate.factor.shape[1]
        threshold = count * np.log1p(reach**2 / estimate.freedom)
    held, side = np.repeat(chosen, 2), np.tile([-1, 1], len(chosen))
    walks = _walk(estimate, held, side, threshold)
    ends = np.tile(estimate.u, (2, 1))
    tables = []
    for k, (i, walk) in enumerate(zip(held, walks, strict=True)):
        ends[k % 2, i] = _crossing(estimate, i, side[k], walk, threshold)
        values = unknowns.coordinates.values(walk[k % 2 :, :1])[:, i]
        tables.append(pd.DataFrame({"name": unknowns.names[i], "value": values, "rise": walk[k % 2 :, 1], "i": k // 2}))
    table = pd.concat(tables).sort_values(["i", "value"], ignore_index=True).drop(columns="i")
    if table["rise"].min() < -0.01:
        name, value, _ = table.loc[table["rise"].idxmin()]
        warnings.warn(
            f"the profile found a better fit at {name} = {value:.6g}; fit again with that guess", stacklevel=3
        )
    lower, upper = (unknowns.coordinates.between(end, end)[0] for end in ends)
    low, high = np.where(unknowns.coordinates.scale > 0, (lower, upper), (upper, lower))
    columns = {"estimate": unknowns.coordinates.values(estimate.u), "low": low, "high": high}
    return Profiles(
        pd.DataFrame(columns, pd.Index(unknowns.names, name="name")).iloc[chosen], level, float(threshold), table
    )


def _walk(estimate: Estimate, held: np.ndarray, side: np.ndarray, threshold: float) -> list[np.ndarray]:
    """Every profile outwards from the optimum as one batch. Each gives rows of a coordinate and the rise there."""
    problem, box = estimate.problem, estimate.problem.unknowns.coordinates
    frozen = np.arange(estimate.u.size) == held[:, None]
    u, root = np.tile(estimate.u, (held.size, 1)), np.zeros(held.size)
    heading = side[:, None] * frozen.astype(float)
    step = np.minimum(_STRIDE * estimate.spread[held], _STRIDE)
    walks, going = [[(estimate.u[i], 0.0)] for i in held], np.arange(held.size)
    for _ in range(_MOST_STEPS):
        at = u[going][frozen[going]]
        walled = np.where(side[going] < 0, at <= box.low[held[going]], at >= box.high[held[going]])
        going = going[~walled & (root[going] ** 2 < 1.3 * threshold) & ~_far(estimate.u[held[going]], at)]
        if not going.size:
            break
        trial = box.inside(u[going] + np.clip(step[going, None] * heading[going], -_LONGEST_STEP, _LONGEST_STEP))
        trial = np.where(frozen[going], trial, estimate.recalled(trial))
        found = descend(problem, trial, tolerance=1e-5, iterations=60, frozen=frozen[going])
        for k, there, rise in zip(going, found.u, found.cost - estimate.cost, strict=True):
            gained = np.sqrt(max(rise, 0)) - root[k]
            if gained > 3 * _STRIDE:  # perhaps the other unknowns lost the valley
                step[k] /= 3
                continue
            heading[k] = (there - u[k]) / abs(there - u[k])[held[k]]
            u[k], root[k] = there, root[k] + gained
            step[k] = min(step[k] * _STRIDE / max(gained, _STRIDE / 2), _LONGEST_STEP)
            walks[k].append((there[held[k]], rise))
    return [np.array(walk) for walk in walks]


def _far(best: Any, at: Any) -> Any:
    return (at >= np.maximum(best, 0) + _FAR) | (at <= np.minimum(best, 0) - _FAR)


def _crossing(estimate: Estimate, i: int, side: int, walk: np.ndarray, threshold: float) -> float:
    box, (at, rise) = estimate.problem.unknowns.coordinates, walk.T
    if (above := np.flatnonzero(rise >= threshold)).size:
        pair = slice(above[0] - 1, above[0] + 1)
        return float(np.interp(np.sqrt(threshold), np.sqrt(np.maximum(rise[pair], 0)), at[pair]))
    open_ended = _far(at[0], at[-1]) or at[-1] == (box.low if side < 0 else box.high)[i]
    return side * np.inf if open_ended else np.nan
