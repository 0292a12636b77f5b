"""A saved fit joins the model that it was made with and no other, and a fit reads its observables afresh."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from tests.storage.old_models import grazed, theta_logistic

FORMAT_1 = Path(__file__).parents[1] / "storage" / "format-1"


def test_a_fit_of_the_first_release_to_exact_data_goes_on_although_its_model_is_now_stepped_otherwise():
    fit = je.load_fit(FORMAT_1 / "theta_fit.csv", theta_logistic())
    closed_form = (1 / 0.9 + (0.1**-1.2 - 1 / 0.9) * np.exp(-1.2 * 0.9 * 9)) ** (-1 / 1.2)
    assert fit.predict([9.0])["predicted"].item() == pytest.approx(closed_form, rel=1e-5)


def test_a_model_that_differs_slightly_is_refused():
    with pytest.raises(je.InputError, match="another model, theta_logistic"):
        je.load_fit(FORMAT_1 / "theta_fit.csv", theta_logistic(loss=1e-4))


def test_a_fit_of_the_first_release_goes_on_although_its_model_now_has_another_species():
    saved, model = je.load_fit(FORMAT_1 / "grazed_fit.nc"), grazed()
    both = je.Model(model.rates, model.states, model.params, species=["N", "P"])
    curves = je.load_fit(FORMAT_1 / "grazed_fit.nc", both).predict([3.0]).set_index(["experiment", "observable"])
    expected = saved.y0["N"][0] * np.exp(3 * saved.params["r"])
    assert curves["predicted"]["alone", "N"] == pytest.approx(expected, rel=1e-2)


def test_an_edited_array_reaches_a_later_fits_observable_and_not_an_earlier_ones():
    decay = je.Model(lambda t, y, p: {"N": -p.d * y.N}, {"N": 1.0}, {"d": 1.0})
    data, weight = pd.DataFrame({"time": [0, 1, 2, 3], "mass": [80, 44, 19, 10]}), np.array([2.0])
    slope, level = np.polyfit(data["time"], np.log(data["mass"]), 1)
    observables = {"mass": lambda t, y, p: (weight * y.N).sum()}
    first = je.fit(decay, data, observables=observables, starts=1)
    weight[0] = 4.0
    second = je.fit(decay, data, observables=observables, starts=1)
    assert [first.y0["N"], second.y0["N"]] == pytest.approx(np.exp(level) / np.array([2, 4]))
    assert first.predict([4.0])["predicted"].item() == pytest.approx(np.exp(level + 4 * slope))
