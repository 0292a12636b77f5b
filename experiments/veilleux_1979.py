"""Didinium eating Paramecium (Veilleux 1979): two predator-prey models, without process noise and with it.

python -m experiments.veilleux_1979 [VeilleuxMS_fig11a.csv] [FOLDER]
"""

import matplotlib.pyplot as plt

import jaxeco as je
from experiments.fitted import misfit, run
from experiments.real_counts import VEILLEUX

COLUMNS = {"prey": "paramecium", "predator": "didinium"}


def study(data):
    models = [je.models.lotka_volterra(), je.models.rosenzweig_macarthur()]
    figure, panels = plt.subplots(len(models), 2, figsize=(14, 5), layout="constrained", sharex=True)
    fits = {}
    for model, row in zip(models, panels, strict=True):
        for process_noise, ax in zip((False, True), row, strict=True):
            name = model.name + ", with process noise" * process_noise
            fit = fits[name] = je.fit(model, data, observe=COLUMNS, process_noise=process_noise)
            print("", fit, misfit(fit), sep="\n\n")
            je.plot.fit_curves(fit, ax=ax).set_title(name)
    print("", je.compare_fits(fits).to_string(), sep="\n")
    return figure


if __name__ == "__main__":
    run(study, VEILLEUX, "veilleux_1979.png", __doc__)
