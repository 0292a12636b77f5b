"""How often 95% intervals hold the truth when chance acts on the populations, with the filter and without it.

python -m experiments.coverage_with_noise [REPEATS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxeco as je

SIGMA, PROCESS_NOISE = 0.1, 0.15
STEP = 0.002  # of Euler and Maruyama's scheme, which shares no code with the filter

logistic = je.Model(lambda t, y, p: {"N": p.r * y.N * (1 - y.N / p.K)}, {"N": 5.0}, {"r": 0.6, "K": 300.0})
# Each with its times, and its per-capita rates for rows of densities.
CASES = {
    "logistic": (logistic, np.arange(41.0), lambda x, p: p["r"] * (1 - x / p["K"])),
    "predator and prey": (
        je.models.lotka_volterra(),
        np.arange(41.0),
        lambda x, p: np.stack([p["alpha"] - p["beta"] * x[1], p["delta"] * x[0] - p["gamma"]]),
    ),
}


def simulated(model, times, per_capita, repeats, rng):
    """Counts by state, series and time."""
    logs = np.log(np.array(list(model.states.values()), float))[:, None] * np.ones(repeats)
    kept = [logs]
    for gap in np.diff(times):
        for _ in range(round(gap / STEP)):
            shocks = PROCESS_NOISE * np.sqrt(STEP) * rng.standard_normal(logs.shape)
            logs = logs + STEP * per_capita(np.exp(logs), model.params) + shocks
        kept.append(logs)
    return np.exp(rng.normal(np.stack(kept, axis=-1), SIGMA))


def coverage(case, repeats):
    """The share of series in which each interval held the truth, and in which a pattern was reported."""
    model, times, per_capita = CASES[case]
    rng = np.random.default_rng(0)
    counts = simulated(model, times, per_capita, repeats, rng)
    truth = pd.Series({**model.params, **model.states, "sigma": SIGMA, "process_noise": PROCESS_NOISE}, dtype=float)
    found = {"with the filter": [], "without": []}
    for seed in range(repeats):
        data = {"time": times, **dict(zip(model.states, counts[:, seed], strict=True))}
        guess = {name: value * 3 ** rng.uniform(-1, 1) for name, value in model.params.items()}
        for process_noise, rows in zip((True, False), found.values(), strict=True):
            fit = je.fit(
                model, data, params=guess, process_noise=process_noise, starts=1 if process_noise else 4, seed=seed
            )
            held = truth[fit.estimates.index].between(fit.estimates["low"], fit.estimates["high"])
            alarms = {"pattern reported": any("pattern" in text for text in fit.warnings), "converged": fit.converged}
            rows.append(held.to_dict() | alarms)
    return pd.DataFrame([pd.DataFrame(rows).mean() for rows in found.values()], list(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for name in CASES:
        print(name, coverage(name, int(sys.argv[1]) if len(sys.argv) > 1 else 200).to_string(), sep="\n", flush=True)
