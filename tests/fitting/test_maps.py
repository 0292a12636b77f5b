"""Deterministic maps, against least squares on a plain loop."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxeco as je


def ricker_logs(u, lag, years):
    (r, k), logs = np.exp(u[:2]), [u[2]] * (lag + 1)
    for _ in range(years - 1):
        logs.append(logs[-1] + r * (1 - np.exp(logs[-1 - lag]) / k))
    return np.array(logs[lag:])


plain = je.Model(
    lambda t, y, p: {"N": y.N * jnp.exp(p.r * (1 - y.N / p.K))}, {"N": 1.0}, {"r": 0.5, "K": 1.0}, discrete=True
)
lagged = je.Model(
    lambda t, y, p, past: {"N": y.N * jnp.exp(p.r * (1 - past(t - p.lag).N / p.K))},
    {"N": 1.0},
    {"r": 0.2, "K": 1.0, "lag": 1},
    discrete=True,
)


@pytest.mark.parametrize(("model", "lag", "r"), [(plain, 0, 2.3), (lagged, 1, 1.2)], ids=["two-cycle", "lagged cycles"])
def test_a_cycling_map_is_fitted_through_gaps_from_a_poor_guess(model, lag, r):
    truth, seen = np.log([r, 400, 20]), np.arange(40) % 7 != 5
    logs = ricker_logs(truth, lag, 40) + np.random.default_rng(0).normal(0, 0.1, 40)
    best = least_squares(lambda u: (ricker_logs(u, lag, 40) - logs)[seen], truth, xtol=1e-12)
    fit = je.fit(model, {"year": 1980 + np.arange(40)[seen], "N": np.exp(logs[seen])}, starts=16)
    assert fit.converged and fit.estimates["estimate"].to_numpy() == pytest.approx(np.exp(best.x), rel=1e-5)
    assert np.log(fit.predict()["predicted"].to_numpy()) == pytest.approx(ricker_logs(best.x, lag, 40), abs=1e-4)
    with pytest.raises(je.InputError, match="whole numbers"):
        fit.predict([1990.5])
