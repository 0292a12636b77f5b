"""Guesses that are off by many orders of magnitude, and fits that are worse than a constant."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxeco as je
from tests.fitting.test_regression import DATA, T, growth, series


def test_an_early_outbreak_is_fitted_from_a_guess_nine_orders_off():
    days = np.arange(12)
    cases = np.round(40 * np.exp(0.42 * days) * np.random.default_rng(1).lognormal(0, 0.1, 12))
    rates = lambda t, y, p: {"S": -p.b * y.S * y.I, "I": p.b * y.S * y.I - p.g * y.I, "R": p.g * y.I}
    model = je.Model(rates, {"S": 1.4e9, "I": 1.0, "R": 0.0}, {"b": 1e-3, "g": 0.4})
    fit = je.fit(model, {"day": days, "I": cases}, free=["b", "g", "I"], starts=8)
    line, squares = np.polyfit(days, np.log(cases), 1, full=True)[:2]  # S hardly falls
    assert fit.converged and fit.sum_of_squares == pytest.approx(squares[0], rel=1e-4)
    assert fit.params["b"] * 1.4e9 - fit.params["g"] == pytest.approx(line[0], rel=1e-4)


logistic = je.Model(lambda t, y, p: {"N": p.r * y.N * (1 - y.N / p.K)}, {"N": 1e6}, {"r": 1e-4, "K": 1e9})


@pytest.mark.parametrize("guess", [{"r": 1e5}, {"r": 1e-22}, {"K": 1.0}, {"r": 1e-13, "K": 1e25}])
def test_logistic_growth_is_found_from_guesses_in_no_sensible_units(guess, tmp_path):
    seconds = np.linspace(0, 1.2e5, 20)
    logs = lambda u: u[1] - np.log1p(np.expm1(u[1] - u[2]) * np.exp(-np.exp(u[0]) * seconds))
    counts = logs(truth := np.log([1e-4, 1e9, 1e6])) + np.random.default_rng(0).normal(0, 0.1, 20)
    best = least_squares(lambda u: logs(u) - counts, truth, xtol=1e-12)
    fit = je.fit(logistic, {"time": seconds, "N": np.exp(counts)}, params=guess, starts=8)
    assert fit.converged and fit.estimates["estimate"].to_numpy() == pytest.approx(np.exp(best.x), rel=1e-4)
    fit.save(tmp_path / "fit.nc")
    assert je.load_fit(tmp_path / "fit.nc", logistic).sample(2)["K"] == pytest.approx(fit.sample(2)["K"])


@pytest.mark.parametrize("errors", ["lognormal", "normal", "poisson"])
def test_a_fit_far_worse_than_a_constant_has_not_converged_and_says_so(errors):
    data = DATA.assign(N=DATA.N.round())
    fit = je.fit(growth, data, fixed="q", bounds={"r": (-9, -1)}, errors=errors, starts=4)
    assert not fit.converged and "NOT converged" in fit.summary() and "The search has failed" in fit.warnings[0]
    if errors == "lognormal":
        assert f"constants leave {T.size * np.log(data.N).var(ddof=0):.4g}" in fit.warnings[0]


def test_a_fit_that_is_stuck_at_a_constant_is_doubted_only_if_the_counts_change():
    level = {"free": "N", "params": {"r": 0.0}, "starts": 2}
    assert "hardly better than a constant" in je.fit(growth, DATA, **level).warnings[0]
    sound = je.fit(growth, series(r=0), **level)
    assert sound.converged and sound.warnings == []
