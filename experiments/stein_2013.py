"""Eleven taxa in the guts of nine mice (Stein et al. 2013): Lotka-Volterra with an antibiotic, on the file as it is.

python -m experiments.stein_2013 [raw_data.csv] [FOLDER]
"""

import jax.numpy as jnp
import numpy as np

import jaxeco as je
from experiments.fitted import misfit, run
from experiments.real_counts import STEIN

TAXA = (
    "undefined_genus_of_Enterobacteriaceae",
    "Blautia",
    "Barnesiella",
    "undefined_genus_of_unclassified_Mollicutes",
    "undefined_genus_of_Lachnospiraceae",
    "Akkermansia",
    "Clostridium_difficile",
    "unclassified_Lachnospiraceae",
    "Coprobacillus",
    "Enterococcus",
    "Other",
)


def rates(t, y, p):
    """Populations 2 and 3 had one dose of clindamycin at day 0, which here wears off in about a day."""
    dosed = jnp.minimum(p.Population - 1, 1)
    return {"N": y.N * (p.r + p.A @ y.N + p.susceptibility * dosed * y.drug), "drug": -y.drug}


n = len(TAXA)
model = je.Model(
    rates,
    states={"N": np.full(n, 0.02), "drug": 1.0},
    params={"r": np.full(n, 0.5), "A": -np.eye(n), "susceptibility": np.zeros(n), "Population": 1.0},
    species="N",
    name="gut",
)
OPTIONS = {"observe": {f"N[{i}]": taxon for i, taxon in enumerate(TAXA)}, "by": "ID", "fixed": "drug", "shrink": "A"}
# Growth rates are positive and each taxon limits itself.
SIGNS = {"r": (0, None)} | {f"A[{i},{i}]": (None, 0) for i in range(n)}


def study(data):
    fit = je.fit(model, data, bounds=SIGNS, starts=8, **OPTIONS)
    print(fit, misfit(fit), sep="\n\n")
    return je.plot.fit_overview(fit)


if __name__ == "__main__":
    run(study, STEIN, "stein_2013.png", __doc__)
