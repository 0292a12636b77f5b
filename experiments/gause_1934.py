"""Gause's (1934) two Paramecium species, alone and together: from the counts to the probability of coexistence.

python -m experiments.gause_1934 [gause_1934_book_app_t03.csv] [FOLDER]
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je
from experiments.fitted import from_poor_guesses, run
from experiments.real_counts import GAUSE


def rates(t, y, p):
    return {
        "aurelia": p.r1 * y.aurelia * (1 - (y.aurelia + p.a12 * y.caudatum) / p.K1),
        "caudatum": p.r2 * y.caudatum * (1 - (y.caudatum + p.a21 * y.aurelia) / p.K2),
    }


model = je.Model(
    rates,
    states={"aurelia": 1.0, "caudatum": 1.0},
    params=dict.fromkeys(["r1", "K1", "a12", "r2", "K2", "a21"], 1.0),
    name="competition",
)


def forecast(draws):
    """The outcome of each draw, with a report."""
    found = je.ensemble(model, draws, je.measures.outcome())
    for code, word in zip(found.outcome.flag_values, found.outcome.flag_meanings.split(), strict=True):
        print(f"{word:>15} {float((found.outcome == code).mean()):.3f}")
    print("Invasion rates", found.invasion_rate.quantile([0.025, 0.5, 0.975], "member").to_pandas(), sep="\n")
    return found


def study(data):
    for where in ({"Treatment": "Mixture"}, None):
        fit = je.fit(model, data, where=where)
        print("", fit, from_poor_guesses(model, data, fit, where=where), sep="\n\n")
        draws = fit.bootstrap(2000).of("Mixture" if where is None else fit.experiments[0])
        forecast(draws)
    exact, fit = fit, je.fit(model, data, process_noise=True)
    print("", fit, je.compare_fits({"deterministic": exact, "with process noise": fit}).to_string(), sep="\n\n")
    draws = fit.sample(2000).of("Mixture")
    outcomes = forecast(draws)

    figure, (fitted, future, shares) = plt.subplots(1, 3, figsize=(15, 3.6), layout="constrained")
    je.plot.fit_curves(fit, "Mixture", ax=fitted)
    je.plot.quantile_bands(je.ensemble(model, draws, je.measures.trajectory(np.linspace(0, 100, 201))), ax=future)
    je.plot.outcome_shares(outcomes, ax=shares)
    return figure


if __name__ == "__main__":
    run(study, GAUSE, "gause_1934.png", __doc__)
