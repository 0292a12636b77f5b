"""Matrices of interactions, and more unknowns than one dense step could take."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxeco as je
from tests.fitting.test_regression import growth

N, CULTURES, DAYS = 5, 10, np.linspace(0, 16, 9)
web = je.Model(
    lambda t, y, p: {"N": y.N * (p.r + p.A @ y.N)}, {"N": np.full(N, 0.02)}, {"r": np.full(N, 0.5), "A": -np.eye(N)}
)
RNG = np.random.default_rng(0)
R, A = RNG.uniform(0.4, 0.9, N), np.where(np.eye(N), -1, RNG.normal(-0.1, 0.15, (N, N)))
PRESENT = np.arange(N) != np.arange(CULTURES)[:, None]  # each of the first cultures lacks one species
STARTS = RNG.uniform(-5, -1, (CULTURES, N))


def logs_of(x):
    """`x` is r, A, and the logs of the starts, species by species."""
    r, a, z = x[:N], x[N : N + N * N].reshape(N, N), np.zeros((N, CULTURES))
    z[PRESENT.T] = x[N + N * N :]
    rates = lambda t, z: (r[:, None] + a @ (np.exp(z.reshape(N, -1)) * PRESENT.T)).ravel()
    return solve_ivp(rates, (0, 16), z.ravel(), "DOP853", DAYS, rtol=1e-10, atol=1e-10).y.reshape(N, CULTURES, -1)


TRUTH = np.r_[R, A.ravel(), STARTS.T[PRESENT.T]]
LOGS = logs_of(TRUTH) + RNG.normal(0, 0.1, (N, CULTURES, DAYS.size))
TABLE = pd.concat(
    pd.DataFrame({"flask": i, "day": DAYS, **{f"N[{j}]": np.exp(LOGS[j, i]) * PRESENT[i, j] for j in range(N)}})
    for i in range(CULTURES)
)


@pytest.fixture(scope="module")
def fit():
    return je.fit(web, TABLE)


def test_five_species_reach_scipys_optimum_and_errors_with_few_starts(fit):
    best = optimize.least_squares(lambda x: (logs_of(x) - LOGS)[PRESENT.T].ravel(), TRUTH, diff_step=1e-6, xtol=1e-10)
    variances = np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (best.fun.size - TRUTH.size)
    assert fit.converged and fit.sum_of_squares == pytest.approx(2 * best.cost, rel=1e-7)
    assert fit.params["A"].ravel() == pytest.approx(best.x[N : N + N * N], abs=1e-4)
    assert fit.stderr["A"].ravel() == pytest.approx(np.sqrt(variances[N : N + N * N]), rel=0.01)
    assert " of 4 starts ended here" in fit.summary()


def test_a_matrix_is_printed_and_drawn_as_one(fit):
    (row,) = [line.split() for line in fit.summary().splitlines() if line.startswith("  N[3]  ")]
    assert [float(cell.rstrip("*")) for cell in row[1:]] == pytest.approx(fit.params["A"][3], rel=5e-3)
    assert "A[3,0]" not in fit.summary() and row[4].endswith("*")
    ax = je.plot.fit_matrix(fit, ax=Figure().add_subplot())
    assert np.array_equal(ax.images[0].get_array(), fit.params["A"])
    assert len(ax.lines[0].get_xdata()) == np.sum(np.abs(fit.params["A"]) > 2 * fit.stderr["A"])
    assert sum(bool(ax.images) for ax in je.plot.fit_overview(fit, figure=Figure()).axes) == 1
    with pytest.raises(je.InputError, match="unknown matrix 'r'"):
        je.plot.fit_matrix(fit, "r")


def test_shrinkage_leaves_the_diagonal_alone_and_is_saved(fit, tmp_path):
    shrunk = je.fit(web, TABLE, shrink={"A": 1e-6}, starts=1)
    assert np.abs(shrunk.params["A"] - np.diag(np.diag(shrunk.params["A"]))).max() < 1e-6
    alone = je.fit(web, TABLE, free=["r", "N", *(f"A[{i},{i}]" for i in range(N))], starts=1)
    assert (shrunk.sum_of_squares, shrunk.aic) == pytest.approx((alone.sum_of_squares, alone.aic), rel=1e-5)
    shrunk.save(tmp_path / "fit.nc")
    assert je.load_fit(tmp_path / "fit.nc", web).sample(50)["A"][:, 0, 1].std() < 1e-5


def test_the_data_choose_the_shrinkage_of_greatest_marginal_likelihood():
    """With known starts, each rate is a regression through the origin, and its estimate is normal about zero."""
    free = je.Model(lambda t, y, p: {"N": p.r * y.N}, {"N": np.ones(8)}, {"r": np.zeros(8)})
    t, rng = np.arange(5.0), np.random.default_rng(1)
    logs = rng.normal(0, 0.1, (8, 1)) * t + rng.normal(0, 0.3, (8, 5))
    slopes, error = logs @ t / (t @ t), 0.3 / np.sqrt(t @ t)
    evidence = lambda sd: -stats.norm.logpdf(slopes, 0, np.hypot(sd, error)).sum()
    sd = optimize.minimize_scalar(evidence, bounds=(0, 1)).x
    data = {"time": t, **{f"N[{i}]": np.exp(row) for i, row in enumerate(logs)}}
    fit = je.fit(free, data, free="r", shrink="r", sigma=0.3, starts=2)
    kept = sd**2 / (sd**2 + error**2)
    assert fit.params["r"] == pytest.approx(kept * slopes, rel=0.01)
    assert fit.aic / 2 + fit.log_likelihood == pytest.approx(8 * kept, rel=0.01)


def test_three_hundred_cultures_give_the_regression_with_a_common_slope():
    t, rng = np.arange(4.0), np.random.default_rng(2)
    logs = rng.normal(0, 1, (300, 1)) + 0.3 * t + rng.normal(0, 0.2, (300, 4))
    data = {"flask": np.repeat([f"f{i:03}" for i in range(300)], 4), "time": np.tile(t, 300), "N": np.exp(logs).ravel()}
    fit = je.fit(growth, data, fixed="q", by="flask", starts=1)
    slope = np.polyfit(t, logs.mean(axis=0), 1)[0]
    starts = (logs - slope * t).mean(axis=1)
    variance = np.sum((logs - slope * t - starts[:, None]) ** 2) / (1200 - 301)
    assert fit.converged and [fit.params["r"], *np.log(fit.y0["N"])] == pytest.approx([slope, *starts], abs=1e-6)
    assert fit.stderr["r"] == pytest.approx(np.sqrt(variance / (1200 * t.var())))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shrink": "a"}, "did you mean 'A'"),
        ({"shrink": {"A": 0}}, "positive"),
        ({"shrink": {"A": [1, 2]}}, "one sd"),
        ({"shrink": "A", "fixed": "A"}, "none of its entries"),
    ],
)
def test_a_wrong_shrinkage_names_its_cause(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.fit(web, TABLE, **arguments)
