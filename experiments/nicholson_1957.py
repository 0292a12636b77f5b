"""Nicholson's (1957) blowflies under the model of Gurney, Blythe & Nisbet (1980), with the delay free.

python -m experiments.nicholson_1957 [blowflies.csv] [FOLDER]
"""

import jaxeco as je
from experiments.fitted import misfit, run
from experiments.real_counts import BLOWFLIES


def study(data):
    fit = je.fit(je.models.nicholson_blowflies(), data, observe={"N": "count"}, where={"set": 4})
    print(fit, misfit(fit), sep="\n\n")
    return je.plot.fit_overview(fit)


if __name__ == "__main__":
    run(study, BLOWFLIES, "nicholson_1957.png", __doc__)
