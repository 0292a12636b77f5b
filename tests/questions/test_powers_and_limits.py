"""Rates whose limit at zero density is slow, infinite, or a 0/0. Expected values: closed forms, and SciPy in logs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxeco as je


def _hill(t, y, p):
    whole = 1 + y.N1**p.h + y.N2**p.h
    F1, F2 = p.a * y.N1**p.h / whole, p.a * y.N2**p.h / whole
    return {
        "N1": y.N1 * (1 - y.N1) - F1 * y.P,
        "N2": p.r2 * y.N2 * (1 - y.N2) - F2 * y.P,
        "P": y.P * (0.5 * (F1 + F2) - 0.2),
    }


hill = je.Model(_hill, {"N1": 0.5, "N2": 0.5, "P": 0.2}, {"h": 1.2, "a": 2.0, "r2": 0.3})


def test_a_rare_prey_escapes_a_hill_response_however_near_one_its_exponent():
    found = je.invasion_rate(hill, {"h": [1.002, 1.01, 1.2, 2]}, invader="N2")
    assert_allclose(found.rate, 0.3, rtol=1e-9)
    assert je.invasion_rate(hill, {"h": 0.95, "a": 0.9}, invader="N2").rate == -np.inf


def test_an_absent_species_under_a_power_leaves_the_derivatives_alone():
    def exact(h):
        prey = 0.25 ** (1 / h)
        return prey * (1 - prey) / 0.4

    found = lambda h: je.equilibrium(hill, {"h": h}, absent="N2").y["P"]
    for h in (1.0, 1.2):
        assert_allclose(jax.grad(found)(h), jax.grad(exact)(h), rtol=1e-10)


def _enriched(t, y, p):
    eaten = y.N**p.h / (1 + y.N**p.h)
    return {"N": y.N * (1 - y.N / p.K) - eaten * y.P, "P": y.P * (eaten - p.d)}


def _in_logs(t, u, h, K, d):
    N, P = np.exp(u)
    return [1 - N / K - P * np.exp((h - 1) * u[0]) / (1 + N**h), N**h / (1 + N**h) - d]


@pytest.mark.parametrize("h", [1.0, 1.0005])
def test_a_trough_far_below_the_smallest_number_is_followed_under_a_power(h):
    model = je.Model(_enriched, {"N": 1.0, "P": 1.0}, {"h": 1.0, "K": 100.0, "d": 0.1})
    with np.errstate(all="ignore"):
        run = solve_ivp(_in_logs, (0, 500), [0, 0], "DOP853", args=(h, 100, 0.1), rtol=1e-12, atol=1e-12)
    assert run.y[0].min() < -700
    assert_allclose(je.simulate(model, {"h": h}, t=[0, 500]).log_y["N"][-1], run.y[0, -1], rtol=1e-6)


def test_a_prey_under_a_power_dies_at_its_threshold():
    model = je.Model(_enriched, {"N": 1.0, "P": 1.0}, {"h": 1.05, "K": 10.0, "d": 0.2}, extinction=1e-6)
    low = lambda t, u, *_: u[0] - np.log(1e-6)
    death = solve_ivp(_in_logs, (0, 50), [0, 0], args=(1.05, 10, 0.2), events=low, rtol=1e-11).t_events[0][0]
    prey = je.simulate(model, t=[0, death - 0.01, death + 0.01, 300]).y["N"]
    assert (prey > 0).tolist() == [True, True, False, False]


def _light(t, y, p):
    """Huisman & Weissing (1994), with days and nights."""
    depth = 0.1 * y.W1 + 0.1 * y.W2 + p.background
    above = jnp.where(t % 24 < 18, 15.0, 0.0)
    growth = lambda most, half: most / depth * jnp.log((half + above) / (half + above * jnp.exp(-depth))) - 0.015
    return {"W1": y.W1 * growth(0.06, 10), "W2": y.W2 * growth(0.12, 80)}


@pytest.mark.slow
def test_a_removable_zero_over_zero_has_its_limit_even_if_the_default_has_none():
    model = je.Model(_light, {"W1": 1.0, "W2": 1.0}, {"background": 0.3}, period=24.0)
    found = je.invasion_rate(model, {"background": 0.0}, invader="W1")
    assert_allclose(found.rate, 0.06 * 15 / 25 * 0.75 - 0.015, rtol=1e-7)


def _awkward(t, y, p):
    return {
        "G": y.G * jnp.log(2 / y.G),
        "H": y.H * (0.5 - y.H**p.theta),
        "W": jnp.where(y.W > 0, y.W * (0.25 - y.W), 0.0),
    }


@pytest.mark.slow
def test_a_rate_is_infinite_or_within_its_error_of_the_limit():
    model = je.Model(_awkward, {"G": 1.0, "H": 0.1, "W": 0.1}, {"theta": 1.0})
    assert je.invasion_rate(model, invader="G").rate == np.inf
    assert_allclose(je.invasion_rate(model, invader="W").rate, 0.25)
    found = je.invasion_rate(model, {"theta": [1, 0.1, 0.01]}, invader="H")
    assert (np.abs(found.rate - 0.5) <= found.error).all()
    assert found.error[0] < 1e-10


def test_a_guard_against_zero_does_not_stop_an_invader():
    model = je.Model(lambda t, y, p: {"W": jnp.where(y.W > 0, y.W * (0.25 - y.W), 0.0)}, {"W": 0.1})
    assert_allclose(je.equilibrium(model, y0={"W": 0}).eigenvalues, [0.25])
