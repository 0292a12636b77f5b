"""Under exponential growth the log ratio of two species is a straight line."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxeco as je

race = je.Model(lambda t, y, p: {"N": p.r * y.N}, {"N": np.ones(3)}, {"r": np.full(3, 0.3)})
T, RNG = np.arange(12.0), np.random.default_rng(0)
LOGS = np.log([1, 0.2, 0.05]) + np.outer(T, [0.3, 0.5, 0.7]) + RNG.normal(0, 0.2, (12, 3))
SHARES = special.softmax(LOGS, axis=1)
RELATIVE = {"fixed": ["r[0]", "N[0]"], "errors": "composition", "starts": 4}


def table(values):
    return pd.DataFrame({"time": T, **{f"N[{i}]": column for i, column in enumerate(values.T)}})


@pytest.fixture(scope="module")
def fit():
    return je.fit(race, table(SHARES), **RELATIVE)


def test_shares_give_the_regression_of_log_ratios_and_the_logistic_normal_likelihood(fit):
    ratios = LOGS[:, 1:] - LOGS[:, :1]
    slopes, levels = np.polyfit(T, ratios, 1)
    misses, shape = ratios - levels - np.outer(T, slopes), np.eye(2) + 1  # of the covariance of two such ratios
    squares = np.sum(misses @ np.linalg.inv(shape) * misses)
    density = stats.multivariate_normal(cov=squares / 24 * shape).logpdf(misses).sum() - np.log(SHARES).sum()
    assert fit.converged and fit.warnings == []
    assert [*fit.params["r"][1:], *np.log(fit.y0["N"][1:])] == pytest.approx([*(0.3 + slopes), *levels], rel=1e-6)
    assert (fit.sum_of_squares, fit.log_likelihood) == pytest.approx((squares, density))
    assert fit.stderr["r"][1] == pytest.approx(np.sqrt(2 * squares / (24 - 4) / (12 * T.var())))
    assert je.log_likelihood(race, table(SHARES), fit.params, y0=fit.y0, errors="composition") == pytest.approx(density)
    assert fit.bootstrap(300)["r[1]"].std() == pytest.approx(fit.stderr["r"][1], rel=0.15)


def test_the_curves_are_shares(fit):
    curves = fit.predict([2.0, 30.0])
    expected = special.softmax(np.log(fit.y0["N"]) + np.outer([2, 30], fit.params["r"]), axis=1)
    assert curves["predicted"].to_numpy() == pytest.approx(expected.T.ravel())
    assert ((curves["observed_low"] < curves["low"]) & (curves["observed_high"] <= 1)).all()


def test_the_depth_of_a_sample_does_not_matter(fit, tmp_path):
    reads = je.fit(race, table(SHARES * RNG.uniform(1e3, 1e5, (12, 1))), **RELATIVE)
    assert reads.params["r"] == pytest.approx(fit.params["r"], rel=1e-6)
    reads.save(tmp_path / "fit.nc")
    assert je.load_fit(tmp_path / "fit.nc", race).sample(2)["r[1]"] == pytest.approx(reads.sample(2)["r[1]"])


def test_a_gap_leaves_the_ratios_of_the_other_parts():
    gappy = np.where((T[:, None] > 5) & (np.arange(3) == 2), np.nan, SHARES)
    assert np.isfinite(je.fit(race, table(gappy), **RELATIVE).log_likelihood)
    alone = je.fit(race, table(SHARES).drop(columns="N[2]"), ["r[1]", "N[1]"], errors="composition", starts=2)
    assert alone.params["r"][1] == pytest.approx(0.3 + np.polyfit(T, LOGS[:, 1] - LOGS[:, 0], 1)[0], rel=1e-6)


@pytest.mark.parametrize(("values", "whole"), [(SHARES, 1), ((100 * SHARES).round(), 100), (np.exp(LOGS), None)])
def test_rows_that_sum_to_a_whole_are_pointed_out(values, whole):
    told = [text for text in je.fit(race, table(values), starts=1).warnings if "composition" in text]
    assert [text.partition(",")[0] for text in told] == [f"Every row sums to {whole}"] * bool(whole)


@pytest.mark.parametrize(
    ("data", "more", "message"),
    [
        (pd.concat([table(SHARES), table(SHARES**2)]), {"by": []}, "one sample at each time"),
        (table(SHARES[:, :1]), {}, "two or more species"),
        (table(SHARES * (T[:, None] != 3)), {}, "all zeros"),
        (table(SHARES), {"sigma": "each"}, "one sigma"),
    ],
)
def test_data_without_shares_are_refused(data, more, message):
    with pytest.raises(je.InputError, match=message):
        je.fit(race, data, **RELATIVE | more)
