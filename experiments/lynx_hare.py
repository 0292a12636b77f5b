"""Lotka and Volterra's model on the Hudson's Bay Company's pelts of 1900-1920, against Carpenter's (2018) posterior.

python -m experiments.lynx_hare [hudson-bay-lynx-hare.csv] [FOLDER]
"""

import jaxeco as je
from experiments.fitted import from_poor_guesses, run
from experiments.real_counts import PELTS

COLUMNS = {"prey": "Hare", "predator": "Lynx"}
# Carpenter (2018), Predator-Prey Population Dynamics: the Lotka-Volterra model in Stan.
PRIORS = {
    **dict.fromkeys(["alpha", "gamma"], "normal(1, 0.5)"),
    **dict.fromkeys(["beta", "delta"], "normal(0.05, 0.05)"),
    **dict.fromkeys(["prey", "predator"], "lognormal(2.302585, 1)"),
    "sigma": "lognormal(-1, 1)",
}


def posterior(data):
    return je.fit(je.models.lotka_volterra(), data, observe=COLUMNS, priors=PRIORS, sigma="each").posterior()


def study(data):
    model = je.models.lotka_volterra()
    fit = je.fit(model, data, observe=COLUMNS)
    print(fit, from_poor_guesses(model, data, fit, observe=COLUMNS), sep="\n\n")
    print("\nPosterior, with 80% intervals", posterior(data).intervals(0.8), sep="\n")
    return je.plot.fit_overview(fit, fit.profile())


if __name__ == "__main__":
    run(study, PELTS, "lynx_hare.png", __doc__)
