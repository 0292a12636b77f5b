"""Check two 200 x 200 maps against SciPy: `python -m scripts.check_maps [CELLS]`.

Half of the cells checked are drawn at random, and half from those next to a boundary.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxeco as je
from scripts.independent import PerCapita, outcome_by_scipy
from scripts.workloads import OWN_MODELS, PANEL_D, grid, panel_d_per_capita


def ivlev_per_capita(d: float, e: float) -> PerCapita:
    def per_capita(x: Any) -> list[float]:
        share = -np.expm1(-6 * x[0]) / (6 * x[0]) if x[0] > 1e-300 else 1.0
        return [1 - x[0] - share * x[1] - x[2], share * x[0] - d / 6, x[0] - e]

    return per_capita


def check(model: je.Model, axes: dict[str, np.ndarray], per_capita: Callable[..., PerCapita], cells: int) -> bool:
    result, random = je.scan(model, axes), np.random.default_rng(0)
    outcome = result.outcome.values
    undecided = outcome == result.outcome.flag_meanings.split().index("undecided")
    edge = (outcome != np.roll(outcome, 1, 0)) | (outcome != np.roll(outcome, -1, 0))
    sample = [random.choice(np.argwhere(mask & ~undecided), cells // 2, replace=False) for mask in (True, edge)]
    wrong = dishonest = 0
    largest = 0.0
    for i, j in np.concatenate(sample):
        first, second = axes.values()
        rates, winners = outcome_by_scipy(per_capita(first[i], second[j]), 1e5)
        errors = np.abs(result.invasion_rate.values[i, j] - rates)
        wrong += winners != outcome[i, j]
        dishonest += (errors > result.invasion_error.values[i, j] + 1e-10).any()
        largest = max(largest, errors.max())
    print(
        f"{model.name}: {undecided.sum()} of {outcome.size} cells undecided; of {cells} checked, {wrong} wrong "
        f"and {dishonest} outside the error bound; largest error of a rate {largest:.1e}"
    )
    return not wrong and not dishonest and undecided.mean() < 1e-3


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    ivlev = OWN_MODELS["Ivlev"]
    passed = [
        check(je.models.hsu_hubbell_waltman(), PANEL_D, panel_d_per_capita, count),
        check(je.Model(*ivlev.arguments, name="ivlev"), grid(ivlev.box, 200), ivlev_per_capita, count),
    ]
    sys.exit(not all(passed))
