"""What is read from a model's graph. Expected values are worked out by hand, or in 60 digits."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.system.dependence import counters, dependence

PARAMS = {"a": 2.0, "h": 1.5, "c": 0.7}


def grazed(response, **params):
    def rates(t, y, p):
        eaten = response(y.N, p) * y.P
        return {"N": y.N * (1 - y.N) - eaten, "P": eaten - 0.2 * y.P}

    return je.Model(rates, {"N": 0.5, "P": 0.25}, PARAMS | params)


def per_capita(model, *x, **params):
    values = tuple(jnp.asarray(value) for value in (dict(model.params) | params).values())
    return model.traced.equations.field(0.0, tuple(map(jnp.asarray, x)), values)


# Each response, with its slope at zero.
RESPONSES = {
    "hill": (lambda N, p: N**p.h / (1 + N**p.h), 0),
    "hill of a share": (lambda N, p: (N / p.c) ** (1 + p.h - 1.5), 1 / 0.7),
    "minimum": (lambda N, p: jnp.minimum(p.a * N, p.c), 2),
    "clip": (lambda N, p: jnp.clip(p.a * N, 0, p.c), 2),
    "refuge": (lambda N, p: jnp.maximum(N - p.c, 0), 0),
    "relu": (lambda N, p: p.a * jax.nn.relu(N), 2),
    "guarded power": (lambda N, p: jnp.maximum(N, 0) ** p.h, 0),
    "tanh": (lambda N, p: jnp.tanh(p.a * N), 2),
    "ivlev": (lambda N, p: p.c - p.c * jnp.exp(-p.a * N), 1.4),
    "one less a share": (lambda N, p: 1 - 1 / (1 + p.a * N), 2),
    "negative binomial": (lambda N, p: 1 - (1 + p.a * N / p.c) ** -p.c, 2),
    "log of a ratio": (lambda N, p: jnp.log((p.c + N) / p.c), 1 / 0.7),
    "softplus": (lambda N, p: N * jax.nn.softplus(N), np.log(2)),
    "sqrt": (lambda N, p: jnp.sqrt(p.c**2 + N) - p.c, 1 / 1.4),
    "cond": (lambda N, p: jax.lax.cond(N < 1, lambda n: 3 * n, lambda n: n * n, N), 3),
    "checkpoint": (lambda N, p: jax.checkpoint(lambda n: 3 * n)(N), 3),
}


@pytest.mark.parametrize("name", RESPONSES)
def test_a_prey_is_a_species_with_the_right_rate_when_rare_however_it_is_eaten(name):
    response, slope = RESPONSES[name]
    model = grazed(response)
    assert (list(model.species), model.traced.equations.logged) == (["N", "P"], (True, True))
    for density in (0.0, 1e-200, 1e-30):
        assert_allclose(per_capita(model, density, 0.25)[0], 1 - 0.25 * slope, rtol=1e-13)
    p = type("p", (), PARAMS)
    assert_allclose(per_capita(model, 0.9, 0.25)[0], 0.1 - 0.25 * response(jnp.array(0.9), p) / 0.9, rtol=1e-13)


@pytest.mark.parametrize(
    ("response", "species"),
    [
        (lambda N, p: jnp.where(p.c < N, N - p.c, 0), ["N", "P"]),
        (lambda N, p: jnp.sqrt(N), ["N", "P"]),
        (lambda N, p: jnp.maximum(N, p.c), ["P"]),
        (lambda N, p: jax.nn.softplus(N), ["P"]),
        (lambda N, p: N ** (p.h - 1.5), ["P"]),
    ],
)
def test_what_is_not_shown_to_vanish_in_proportion_is_not_in_logs(response, species):
    model = grazed(response)
    assert (list(model.species), model.traced.equations.logged) == (species, (False, True))


def test_an_inflow_in_a_short_window_is_never_taken_for_zero():
    burst = lambda t, y, p: {"N": 1 + jnp.exp(-1e6 * (t - 7) ** 2) - 1 / (1 + y.N)}
    model = je.Model(burst, {"N": 1.0})
    assert (list(model.species), float(model.traced.equations.rates(7.0, (jnp.zeros(()),), ())[0])) == ([], 1)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-250, 3), st.floats(0.1, 5), st.floats(0.1, 5))
def test_a_difference_that_cancels_keeps_its_digits(exponent, a, c):
    model = grazed(RESPONSES["negative binomial"][0])
    with decimal.localcontext(prec=300):
        N, A, C = map(decimal.Decimal, (10**exponent, a, c))
        exact = float((1 - (1 + A * N / C) ** -C) / N)
    assert_allclose(1 - 10**exponent - per_capita(model, 10**exponent, 1.0, a=a, c=c)[0], exact, rtol=1e-9, atol=1e-12)


def test_an_allometric_web_has_exact_rates_at_zero():
    def rates(t, y, p):
        share = p.w * y.B[None, :] ** p.h
        F = share / (1 + share.sum(axis=1, keepdims=True))
        return {"B": y.B * (p.r + F.sum(axis=1)) - y.B @ F}

    w, r = np.array([[0, 0, 0], [1.0, 0, 0], [0.5, 0.5, 0]]), np.array([1, -0.3, -0.1])
    model = je.Model(rates, {"B": np.ones(3)}, {"w": w, "r": r, "h": 1.002})
    assert list(model.species) == ["B[0]", "B[1]", "B[2]"]
    assert_allclose(per_capita(model, np.array([0.0, 1, 1]))[0][0], 1)
    assert_allclose(per_capita(model, np.array([0.0, 1, 1]), h=1.0)[0][0], 1 - 1 - 0.5 / 1.5)


def test_entries_of_one_array_are_judged_apart():
    model = je.Model(lambda t, y, p: {"x": jnp.array([1 - y.x[0] * y.x[1], y.x[1] * (y.x[0] - 1)])}, {"x": [1, 1]})
    assert list(model.species) == ["x[1]"]


def test_a_delayed_consumer_is_a_species_and_a_delayed_swing_is_not():
    def rates(t, y, p, past):
        then = past(t - 1.0)
        return {"N": y.N * (1 - y.P), "P": 0.5 * then.N * then.P / (1 + then.N) - y.P, "x": -then.x}

    assert list(je.Model(rates, {"N": 1.0, "P": 1.0, "x": 1.0}).species) == ["N", "P"]


def test_a_pulsed_nutrient_is_no_species_but_one_introduced_once_is():
    rates = lambda t, y, p: {"R": -y.R * y.N, "N": y.N * (y.R - y.P), "P": y.P * (y.N - 1)}
    pulses = [je.Pulse(lambda t, y, p: {"R": y.R + 1}, every=1), je.Pulse(lambda t, y, p: {"P": y.P + 1}, at=5)]
    model = je.Model(rates, {"R": 1.0, "N": 1.0, "P": 0.0}, pulses=pulses)
    assert "species: N, P (taken from the rates" in repr(model)


def test_a_row_or_a_column_of_a_matrix_is_one_species():
    make = lambda species: je.Model(lambda t, y, p: {"N": -y.N}, {"N": np.ones((2, 2))}, species=species)
    assert dict(make(["N[0]", "N[1]"]).species) == {"N[0]": ("N[0,0]", "N[0,1]"), "N[1]": ("N[1,0]", "N[1,1]")}
    assert make({"left": "N[:,0]"}).species["left"] == ("N[0,0]", "N[1,0]")
    with pytest.raises(je.InputError, match=r"unknown state 'N\[2\]'"):
        make(["N[2]"])


def test_a_resident_reads_what_an_unknown_power_may_leave_in():
    """At h = 1 the absent predator's term is a N, however few there are."""
    model = je.Model(lambda t, y, p: {"N": y.N - p.a * y.N * y.P / y.P**p.h, "P": -y.P}, {"N": 1, "P": 1}, PARAMS)
    assert dependence(model.traced.equations, np.array([False, True])).params.tolist() == [True, True, False]


def test_only_a_state_that_nothing_reads_or_resets_is_a_counter():
    rates = lambda t, y, p: {"N": y.N * (1 - y.N), "born": y.N, "caught": 0.0, "this year": y.N}
    harvest = lambda t, y, p: {"N": y.N / 2, "caught": y.caught + y.N / 2, "this year": 0.0}
    model = je.Model(rates, {"N": 1, "born": 0, "caught": 0, "this year": 0}, pulses=[je.Pulse(harvest, every=1)])
    assert counters(model.traced.equations).tolist() == [False, True, True, False]


def test_a_history_that_overrides_a_start_is_announced():
    make = lambda start: je.Model(
        lambda t, y, p, past: {"I": past(t - 1).I}, {"I": start}, history=lambda t, p: {"I": 0}
    )
    with pytest.warns(UserWarning, match="history gives I = 0.0 at time 0, and overrides the 10.0 in states"):
        make(10.0)
    make(0.0)


def test_an_edited_array_does_not_change_a_model_made_earlier():
    A = np.array([[1.0, 0.5], [0.5, 1.0]])
    model = je.Model(lambda t, y, p: {"N": y.N * (1 - A @ y.N)}, {"N": [0.1, 0.2]})
    A[0, 1] = 1.5
    assert_allclose(per_capita(model, np.full(2, 2 / 3))[0], 0, atol=1e-15)
    with pytest.raises(je.InputError, match="edited after the Model was made"):
        je.scan(model, {}, precision="single")
