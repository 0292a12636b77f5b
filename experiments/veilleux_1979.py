"""Didinium eating Paramecium (Veilleux 1979): two predator-prey models on the file as it was published.

python -m experiments.veilleux_1979 [VeilleuxMS_fig11a.csv] [FOLDER]
"""

import matplotlib.pyplot as plt

import jaxeco as je
from experiments.fitted import misfit, run
from experiments.real_counts import VEILLEUX

COLUMNS = {"prey": "paramecium", "predator": "didinium"}


def study(data):
    models = [je.models.lotka_volterra(), je.models.rosenzweig_macarthur()]
    figure, panels = plt.subplots(len(models), figsize=(9, 5), layout="constrained", sharex=True)
    for model, ax in zip(models, panels, strict=True):
        fit = je.fit(model, data, observe=COLUMNS)
        print("", fit, misfit(fit), sep="\n\n")
        je.plot.fit_curves(fit, ax=ax).set_title(model.name)
    return figure


if __name__ == "__main__":
    run(study, VEILLEUX, "veilleux_1979.png", __doc__)
