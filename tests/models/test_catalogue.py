"""The catalogue against the papers' closed forms and published numbers."""

import inspect
import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco import models

LN2 = math.log(2)


def rates_at(model, state, **params):
    p = SimpleNamespace(**{k: float(v) for k, v in {**model.params, **params}.items()})
    return model.rates(0.0, SimpleNamespace(**(dict.fromkeys(model.states, 0.0) | state)), p)


def jacobian(model, state, **params):
    """By complex steps, which are exact to rounding."""
    nudged = [rates_at(model, state | {name: state[name] + 1e-30j}, **params) for name in state]
    return np.array([[rates[name].imag / 1e-30 for rates in nudged] for name in state])


def last_lap(model, start, end, measure, **params):
    """The period, and the mean of `measure(prey)` over it, of the cycle of the two species in `start`."""
    prey, predator = start

    def slope(t, u):
        state = dict(zip(start, np.exp(u[:2]), strict=True))
        rates = rates_at(model, state, **params)
        return [rates[prey] / state[prey], rates[predator] / state[predator], measure(state[prey])]

    peak = lambda t, u: slope(t, u)[1]
    peak.direction = -1
    u0 = [*np.log(list(start.values())), 0]
    with np.errstate(all="ignore"):  # A rejected trial step may overflow.
        run = solve_ivp(slope, (0, end), u0, "DOP853", events=peak, rtol=1e-10, atol=1e-10)
    period = np.diff(run.t_events[0])[-1]
    return period, np.diff(run.y_events[0][:, 2])[-1] / period


@pytest.mark.parametrize("name", models.__all__)
def test_each_entry_makes_a_model_of_its_name_and_documents_its_symbols(name):
    factory = getattr(models, name)
    model = factory()
    assert isinstance(model, je.Model)
    assert model.name == name
    assert model.domains.keys() == model.params.keys()
    for symbol in [*model.states, *model.params]:
        assert symbol.rstrip("12") in inspect.getdoc(factory)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.hsu_hubbell_waltman("d"), "did you mean 'D'"),
        (lambda: models.hsu_hubbell_waltman(["D"]), "unknown panel"),
        (lambda: models.armstrong_mcgehee("type_3"), "did you mean 'type3'"),
    ],
)
def test_an_unknown_option_suggests_the_nearest(make, message):
    with pytest.raises(je.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("panel", "lambda1", "lambda2"),
    [
        ("A", 200, 50),
        ("B", 200, 100),
        ("C", 1000 / 3, 2500 / 9),
        ("D", 200, 2500 / 9),
        ("E", 1000 / 7, 2500 / 9),
        ("F", 2000 / 17, 2500 / 9),
        ("G", 200, 400),
        ("H", 200, 240),
    ],
)
def test_hsu_predators_rest_at_their_break_even_densities_and_cycle_past_a_plus_2_lambda(panel, lambda1, lambda2):
    model = models.hsu_hubbell_waltman(panel)
    for i, S, y in [("1", lambda1, 0.1), ("2", lambda2, 1.4)]:
        a, m = model.params["a" + i], model.params["m" + i]
        K = a + 2 * S
        rest = {"S": S, "x" + i: 20 * LN2 * y / m * (1 - S / K) * (a + S)}
        assert list(rates_at(model, rest, K=K).values()) == pytest.approx([0, 0, 0], abs=1e-9)
        assert np.trace(jacobian(model, rest, K=K)) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("resident", "invader", "period", "rate"),
    [("x1", "x2", 14.35802374, 0.04912884633), ("x2", "x1", 3.050191110, 0.05025425728)],
)
def test_hsu_defaults_give_the_reference_cycles_and_invasion_rates(resident, invader, period, rate):
    model = models.hsu_hubbell_waltman()
    growth = lambda S: rates_at(model, {"S": S, invader: 1.0})[invader]
    assert last_lap(model, {"S": 10.0, resident: 300.0}, 70, growth) == pytest.approx((period, rate), rel=1e-6)


TYPE3 = (0.04 + math.sqrt(0.04**2 + 4 * 0.01 * 0.04 * 1.6)) / (2 * 1.6)


@pytest.mark.parametrize(
    ("variant", "params", "N1", "N2", "growth", "intake2"),
    [
        ("basic", {}, 0.025, 0.4, lambda N: N * (1 - N), 0.2),
        ("type3", {}, TYPE3, 0.4, lambda N: N * (1 - N), 0.2),
        ("immigration", {}, 0.025, 0.4, lambda N: 0.0025 + N * (1 - N), 0.2),
        ("both_type2", {"b2": 1.25}, 0.025, 0.8, lambda N: N * (1 - N), 0.2),
        ("accelerating", {}, 0.025, math.sqrt(0.4), lambda N: N * (1 - N), 0.2),
        ("theta_logistic", {}, 0.025, 0.4, lambda N: N * (1 - N**4), 0.2),
        ("concave", {"B1": 3, "chi": 0.12}, 0.025, 0.4, lambda N: N * (1 - N), 0.2),
        ("convex", {"z": 8, "q0": 0.09, "q2": 4}, 0.025, 0.3, lambda N: N * (1 - N), 0.15),
    ],
)
def test_armstrong_mcgehee_consumers_rest_at_their_closed_forms(variant, params, N1, N2, growth, intake2):
    model = models.armstrong_mcgehee(variant)
    for rest in [{"N": N1, "P1": growth(N1) / 0.04}, {"N": N2, "P2": growth(N2) / intake2}]:
        rates = rates_at(model, rest, a1=2, a2=0.5, d2=0.2, **params)
        assert list(rates.values()) == pytest.approx([0, 0, 0], abs=1e-12)


@pytest.mark.parametrize(
    ("variant", "params", "lowest", "published"),
    [
        ("basic", {"b": 2.5, "d1": 0.6 / 7}, 6 / 55, 0.07734),  # Table I
        ("type3", {"d1": 0.05}, (0.05 + math.sqrt(0.0035)), 0.22953),  # Table II A
        ("immigration", {"d1": 0.05}, 0.1, 0.26267),  # Table III B
        ("theta_logistic", {"d1": 0.05, "theta": 0.5}, 0.1, 0.4004 - 0.1),  # The text gives the mean of N.
    ],
)
def test_armstrong_mcgehee_bandwidths_are_the_published_ones(variant, params, lowest, published):
    _, mean = last_lap(models.armstrong_mcgehee(variant), {"N": 0.5, "P1": 0.3}, 900, lambda N: N, **params)
    assert mean - lowest == pytest.approx(published, rel=2e-3)


def test_two_resources_without_handling_time_give_macarthurs_invasion_rate():
    C, d1, d2 = 0.25, 0.5, 0.3
    squares = C**2 + (1 - C) ** 2
    P1 = (1 - d1) / squares
    rest = {"N1": 1 - C * P1, "N2": 1 - (1 - C) * P1, "P1": P1, "P2": 1e-20}
    rates = rates_at(models.armstrong_mcgehee("two_resources"), rest, C=C, h=0, I=0, d1=d1, d2=d2)
    assert list(rates.values()) == pytest.approx([0] * 4, abs=1e-12)
    assert rates["P2"] / 1e-20 == pytest.approx(1 - 2 * C * (1 - C) / squares * (1 - d1) - d2)


def test_two_equal_resources_behave_as_one():
    one = rates_at(models.armstrong_mcgehee("immigration"), {"N": 0.3, "P1": 0.2, "P2": 0.1})
    two = rates_at(models.armstrong_mcgehee("two_resources"), {"N1": 0.3, "N2": 0.3, "P1": 0.4, "P2": 0.2}, C=0.5)
    assert list(two.values()) == pytest.approx([one["N"], one["N"], 2 * one["P1"], 2 * one["P2"]])


def test_lotka_volterra_has_a_centre_with_frequency_root_alpha_gamma():
    model, rest = models.lotka_volterra(), {"prey": 0.8 / 0.024, "predator": 0.55 / 0.028}
    assert list(rates_at(model, rest).values()) == pytest.approx([0, 0], abs=1e-12)
    assert np.linalg.eigvals(jacobian(model, rest)) == pytest.approx(np.sqrt(0.55 * 0.8) * np.array([1j, -1j]))


def test_rosenzweig_macarthur_loses_stability_when_the_hump_passes_the_break_even_density():
    params = {"r": 1.5, "a": 2, "h": 0.25, "e": 0.6, "m": 0.4, "K": 2.8}
    model, rest = models.rosenzweig_macarthur(), {"prey": 0.4, "predator": 0.75 * (6 / 7) * 1.2}
    assert list(rates_at(model, rest, **params).values()) == pytest.approx([0, 0], abs=1e-12)
    assert np.trace(jacobian(model, rest, **params)) == pytest.approx(0, abs=1e-12)


def test_hastings_powell_follows_scipy_on_the_equations_typed_afresh():
    def chain(t, u):
        x, y, z = u
        F, G = 5 * x / (1 + 3 * x), 0.1 * y / (1 + 2 * y)
        return [x * (1 - x) - F * y, F * y - G * z - 0.4 * y, (G - 0.01) * z]

    t = np.linspace(0, 100, 6)
    expected = solve_ivp(chain, (0, 100), [0.8, 0.2, 8], "DOP853", t, rtol=1e-12, atol=1e-14).y
    run = je.simulate(models.hastings_powell(), t=t)
    np.testing.assert_allclose([run.y[name] for name in "xyz"], expected, rtol=1e-5)
