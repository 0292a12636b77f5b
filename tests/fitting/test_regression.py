"""Exponential growth is a straight line in logs, so every answer has a closed form or a textbook method."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxeco as je

growth = je.Model(lambda t, y, p: {"N": p.r * p.q * y.N}, {"N": 1.0}, {"r": 1.0, "q": 1.0})
T = np.sort(np.random.default_rng(0).uniform(0, 10, 24)).round(2)
T -= T[0]
LINE = {"bounds": {"r": (None, None)}, "fixed": "q", "starts": 4}


def series(r=0.3, start=5.0, noise=0.2, seed=1):
    return pd.DataFrame({"time": T, "N": start * np.exp(r * T + np.random.default_rng(seed).normal(0, noise, T.size))})


DATA = series()
REGRESSION = stats.linregress(T, np.log(DATA.N))
HALF = stats.t.ppf(0.975, 22) * REGRESSION.stderr


@pytest.fixture(scope="module")
def fit():
    return je.fit(growth, DATA, **LINE)


def test_estimates_errors_and_likelihood_are_those_of_linear_regression(fit):
    residuals = np.log(DATA.N) - REGRESSION.intercept - REGRESSION.slope * T
    start, likeliest = np.exp(REGRESSION.intercept), np.sqrt(np.mean(residuals**2))
    assert fit.converged and fit.warnings == []
    assert fit.params == pytest.approx({"r": REGRESSION.slope, "q": 1})
    assert fit.y0 == pytest.approx({"N": start})
    assert fit.stderr == pytest.approx({"r": REGRESSION.stderr, "N": start * REGRESSION.intercept_stderr}, rel=1e-5)
    assert fit.sum_of_squares == pytest.approx(np.sum(residuals**2))
    assert fit.correlation.loc["r", "N"] == pytest.approx(-T.mean() / np.sqrt(np.mean(T**2)))
    density = stats.lognorm.logpdf(DATA.N, likeliest, scale=DATA.N / np.exp(residuals)).sum()
    assert (fit.log_likelihood, fit.aic) == pytest.approx((density, 6 - 2 * density))
    assert fit.residuals["residual"].to_numpy() == pytest.approx(residuals, abs=1e-6)


def test_profile_bootstrap_and_draws_give_students_interval(fit):
    exact = [REGRESSION.slope - HALF, REGRESSION.slope + HALF]
    assert fit.profile("r").intervals.loc["r", ["low", "high"]].tolist() == pytest.approx(exact, abs=0.005 * HALF)
    assert np.quantile(fit.sample(20_000)["r"], [0.025, 0.975]) == pytest.approx(exact, abs=0.05 * HALF)
    assert fit.bootstrap(600)["r"].std() == pytest.approx(REGRESSION.stderr, rel=0.1)


def test_bands_are_those_of_linear_regression(fit):
    t, s = np.linspace(0, 15, 70), fit.sigma["sigma"]
    leverage = 1 / 24 + (t - T.mean()) ** 2 / np.sum((T - T.mean()) ** 2)
    bands, line, reach = fit.predict(t, level=0.8), REGRESSION.intercept + REGRESSION.slope * t, stats.t.ppf(0.9, 22)
    assert np.log(bands["high"].to_numpy()) == pytest.approx(line + reach * s * np.sqrt(leverage), abs=1e-5)
    assert np.log(bands["observed_low"].to_numpy()) == pytest.approx(line - reach * s * np.sqrt(1 + leverage), abs=1e-5)


def test_the_posterior_under_a_normal_prior_is_the_conjugate_one():
    arviz = pytest.importorskip("arviz")
    priors = {"r": "normal(0.2, 0.02)", "N": "lognormal(1, 0.5)"}
    design = np.column_stack([T, np.ones(24)])
    covariance = np.linalg.inv(design.T @ design / 0.04 + np.diag([0.02**-2, 4]))
    mean = covariance @ (design.T @ np.log(DATA.N) / 0.04 + [0.2 / 0.02**2, 4])
    draws = je.fit(growth, DATA, priors=priors, sigma=0.2, **LINE).posterior(1000, chains=2, warmup=200)
    found, sd = np.column_stack([draws["r"], np.log(draws["N"])]), np.sqrt(np.diag(covariance))
    assert (np.abs(found.mean(axis=0) - mean) < 0.12 * sd).all()
    assert found.std(axis=0) == pytest.approx(sd, rel=0.1)
    assert arviz.summary(draws.to_arviz()).loc["r", "r_hat"] < 1.02


@pytest.mark.parametrize("errors", ["normal", "poisson", "negbin"])
def test_each_kind_of_errors_maximises_scipys_density(errors):
    counts = np.random.default_rng(2).negative_binomial(4, 4 / (4 + 0.7 * np.exp(0.4 * T)))
    density = {
        "normal": lambda m, s: stats.norm.logpdf(counts, m, s),
        "poisson": lambda m, s: stats.poisson.logpmf(counts, m),
        "negbin": lambda m, s: stats.nbinom.logpmf(counts, s**-2, 1 / (1 + s**2 * m)),
    }[errors]
    cost = lambda x: -density(np.exp(x[1] + x[0] * T), np.exp(x[2])).sum()
    best = optimize.minimize(cost, [0.4, 0, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-11})
    fit = je.fit(growth, {"time": T, "N": counts}, errors=errors, **LINE)
    assert (counts == 0).any() and fit.converged
    assert [fit.params["r"], np.log(fit.y0["N"]), fit.log_likelihood] == pytest.approx([*best.x[:2], -best.fun], 1e-4)
    assert any("Choose negbin" in text for text in fit.warnings) == (errors == "poisson")
    assert fit.bootstrap(200)["r"].std() == pytest.approx(fit.stderr["r"], rel=0.3)


def test_zeros_count_only_against_a_prediction_above_the_limit_and_are_reported():
    data = series(r=-0.6, start=50).assign(N=lambda d: d.N.round())
    data.loc[3, "N"] = 0
    zero = data.N.to_numpy() == 0
    gaps = lambda x: x[0] * T + x[1] - np.log(np.where(zero, 0.5, data.N))
    best = optimize.least_squares(lambda x: np.where(zero, np.maximum(gaps(x), 0), gaps(x)), [-0.6, 4], xtol=1e-14)
    fit = je.fit(growth, data, **LINE)
    assert (fit.params["r"], fit.sum_of_squares) == pytest.approx((best.x[0], 2 * best.cost), rel=1e-5)
    assert len(fit.residuals) == 24 and f"N has {zero.sum()} zeros" in fit.summary()


def test_experiments_share_a_rate_and_differ_in_start_and_treatment():
    parts = {"low": (1.0, series(0.3, 2, seed=3)), "high": (2.0, series(0.6, 9, seed=4))}
    data = pd.concat([frame.assign(treatment=name, q=q) for name, (q, frame) in parts.items()])
    columns = np.column_stack([data.q * data.time, data.treatment == "high", data.treatment == "low"])
    r, *logs = np.linalg.lstsq(columns, np.log(data.N))[0]
    fit = je.fit(growth, data, starts=4)
    assert fit.experiments == ["high", "low"] and fit.params["q"].tolist() == [2, 1]
    assert [fit.params["r"], *np.log(fit.y0["N"])] == pytest.approx([r, *logs], rel=1e-5)
    draws = fit.sample(5)
    assert list(draws) == ["r"] and draws.of("high")["q"].tolist() == [2] * 5
    assert je.log_likelihood(growth, data, fit.params, y0=fit.y0) == pytest.approx(fit.log_likelihood)
    assert list(je.fit(growth, data, shared="N", starts=1).estimates.index) == ["r", "N"]
    apart = je.fit(growth, data.drop(columns="q"), separate="r", **LINE).params["r"]
    assert apart == pytest.approx([np.polyfit(T, np.log(parts[name][1].N), 1)[0] for name in fit.experiments], 1e-5)


def test_parameters_that_enter_as_a_product_are_named_and_get_no_error():
    with pytest.warns(UserWarning, match="cannot tell r and q apart"):
        fit = je.fit(growth, DATA, starts=4)
    assert fit.params["r"] * fit.params["q"] == pytest.approx(REGRESSION.slope)
    assert fit.stderr["r"] == fit.stderr["q"] == np.inf
    assert fit.stderr["N"] == pytest.approx(fit.y0["N"] * REGRESSION.intercept_stderr, rel=1e-4)
    assert fit.profile("r").intervals.loc["r", ["low", "high"]].tolist() == [0, np.inf]
    with pytest.raises(je.InputError, match="do not determine r, q"):
        fit.bootstrap(10)


def test_a_trend_through_cycles_is_said_to_leave_a_pattern():
    fit = je.fit(growth, DATA.assign(N=DATA.N * np.exp(np.sin(1.2 * T))), **LINE)
    assert ["pattern" in text for text in fit.warnings] == [True]


def test_a_guess_keeps_its_sign_unless_the_data_demand_the_other():
    falling = je.fit(growth, series(r=-0.3), fixed="q", starts=8)
    assert falling.params["r"] == pytest.approx(REGRESSION.slope - 0.6) and "change sign" in falling.warnings[0]
    level = je.fit(growth, series(r=0.29 - REGRESSION.slope), fixed="q", starts=8)
    assert 0 < level.params["r"] < 1e-6 and "r runs off towards zero" in level.warnings[0]
    # The slope is -0.01, so the interval ends where the sum of squares exceeds its value at 0 by Student's share.
    squares = lambda r: np.var(np.log(level.residuals["observed"]) - r * T)
    end = optimize.brentq(lambda r: squares(r) / squares(0) - 1 - stats.t.ppf(0.975, 22) ** 2 / 22, 0, 1)
    assert level.profile("r").intervals.loc["r", ["low", "high"]].tolist() == pytest.approx([0, end], rel=0.02)
    assert (level.bootstrap(100)["r"] > 1e-4).mean() == pytest.approx(0.5, abs=0.15)


def test_a_bound_is_reached_exactly_and_reported():
    fit = je.fit(growth, DATA, fixed="q", bounds={"r": (0.01, 0.2)}, starts=4)
    assert fit.converged and fit.params["r"] == pytest.approx(0.2) and "r stopped at its bound" in fit.warnings[0]
    assert np.log(fit.y0["N"]) == pytest.approx(np.mean(np.log(DATA.N) - 0.2 * T))


def test_a_start_that_blows_up_spoils_no_other():
    fit = je.fit(growth, DATA, fixed="q", starts={"r": [1e9, 0.5, 1e9]})
    assert fit.params["r"] == pytest.approx(REGRESSION.slope) and fit.converged


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.floats(-1, 1), st.floats(-20, 20), st.floats(-4, 4), st.floats(0, 2000))
def test_exact_data_are_matched_in_any_units(r, log_start, log_unit, origin):
    data = {"time": origin + T * 10**log_unit, "N": np.exp(log_start + r * T)}
    fit = je.fit(growth, data, params={"r": 10**-log_unit}, **LINE)
    assert fit.converged and fit.params["r"] * 10**log_unit == pytest.approx(r, abs=1e-6)


def test_a_seed_repeats_a_fit_exactly(fit):
    assert je.fit(growth, DATA.sample(frac=1, random_state=0), **LINE).estimates.equals(fit.estimates)


def test_new_data_and_seeds_compile_nothing(fit, caplog):
    with jax.log_compiles():
        je.fit(growth, series(seed=7)[:20], seed=5, **LINE).bootstrap(3)
    assert "Compiling" not in caplog.text


def test_the_log_likelihood_works_under_jit_vmap_and_grad():
    function = lambda r, s: je.log_likelihood(growth, DATA, {"r": r}, y0={"N": 5.0}, sigma=s)
    rates = np.array([0.25, 0.35])
    values, (by_r, by_s) = jax.jit(jax.vmap(jax.value_and_grad(function, (0, 1)), (0, None)))(rates, 0.2)
    gaps = np.log(DATA.N.to_numpy() / 5) - rates[:, None] * T
    assert values == pytest.approx(np.sum(stats.norm.logpdf(gaps, 0, 0.2) - np.log(DATA.N.to_numpy()), axis=1))
    assert by_r == pytest.approx(gaps @ T / 0.04)
    assert by_s == pytest.approx(np.sum(gaps**2, axis=1) / 0.008 - 24 / 0.2)


@pytest.mark.parametrize("suffix", [".csv", ".nc", ".zarr"])
def test_a_saved_fit_opens_again(fit, tmp_path, suffix):
    fit.save(path := tmp_path / f"fit{suffix}")
    opened = je.load_fit(path)
    assert opened.summary() == fit.summary() and (opened.params, opened.stderr) == (fit.params, fit.stderr)
    assert opened.predict().equals(fit.predict()) and opened.residuals.equals(fit.residuals)
    assert opened.to_dataset().identical(fit.to_dataset())
    assert json.loads(je.load(path).attrs["parameters"]) == fit.params
    assert je.load_fit(path, growth).sample(3)["r"] == pytest.approx(fit.sample(3)["r"])
    with pytest.raises(je.InputError, match="needs the model"):
        opened.profile()
    with pytest.raises(je.InputError, match="another model"):
        je.load_fit(path, je.Model(growth.rates, {"N": 1.0}, {"r": 1.0, "q": 2.0}))
    with pytest.raises(je.InputError, match="exists"):
        fit.save(path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"free": ["R"]}, "did you mean 'r'"),
        ({"free": []}, "nothing is free"),
        ({"errors": "poison"}, "did you mean 'poisson'"),
        ({"errors": "poisson"}, "whole counts"),
        ({"bounds": {"r": (2, 1)}}, "domain of 'r'"),
        ({"priors": {"r": "gamma(1, 2)"}}, "prior of 'r'"),
        ({"priors": {"r": "normal(1, 0)"}}, "no width"),
        ({"priors": {"sigma_M": "normal(0, 1)"}}, "estimates sigma"),
        ({"sigma": -1}, "positive"),
        ({"starts": 10**9}, "starts must be"),
        ({"starts": {"r": [1, 2], "N": [1]}}, "equally long"),
        ({"seed": 0.5}, "seed must be"),
        ({"t0": 3}, "no later than"),
        ({"params": {"r": [1, 2, 3]}}, "one value per name"),
        ({"y0": {"N": 0}, "free": "r"}, "fixed to start at 0"),
        ({"absent": "N"}, "said to be absent"),
        ({"observables": {"M": lambda y: y.N}}, r"\(t, y, p\)"),
        ({"observables": {"M": lambda t, y, p: y.n}}, "did you mean 'N'"),
        ({"data": DATA[:3]}, "3 values cannot determine 3"),
        ({"data": DATA.assign(N=DATA.N - 6)}, "row 0.*choose normal errors"),
        ({"data": DATA.assign(N=0)}, "every value"),
    ],
)
def test_a_wrong_call_names_its_cause(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.fit(growth, **{"data": DATA} | arguments)


def test_a_fit_of_format_1_still_opens_and_goes_on():
    decay = je.Model(lambda t, y, p: {"N": -p.d * y.N}, {"N": 1.0}, {"d": 1.0})
    stored = je.load_fit(Path(__file__).parents[1] / "storage" / "format-1" / "fit.nc", decay)
    slope, level = np.polyfit([0, 1, 2, 3], np.log([80, 44, 19, 10]), 1)
    assert stored.params["d"] == pytest.approx(-slope)
    assert stored.predict([4.0])["predicted"].item() == pytest.approx(np.exp(level + 4 * slope))
