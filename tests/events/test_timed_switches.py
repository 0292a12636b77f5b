"""No switch in time is stepped over, however short its window."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxeco as je
from jaxeco import Kind, Status


def _inside(t, p):
    return (t > p.start) & (t < p.start + p.width)


fed = je.Model(
    lambda t, y, p: {"C": jnp.where(_inside(t, p), 1 / p.width, 0) - p.k * y.C},
    {"C": 0.0},
    {"start": 3.0, "width": 1e-3, "k": 0.2},
)


def _left_at_ten(start, width, k=0.2):
    return jnp.exp(-k * (10 - start)) * jnp.expm1(k * width) / (k * width)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.floats(0, 1), st.floats(-6, -0.5))
def test_a_window_of_any_width_at_any_time_delivers_what_it_should(position, log_share):
    width = 10 * 10**log_share
    start = position * (10 - width)
    run = je.simulate(fed, {"start": start, "width": width}, t=[0, 10])
    assert_allclose(run.y["C"][-1], _left_at_ten(start, width), rtol=1e-7)


def test_a_windows_ends_have_derivatives_under_jit_and_vmap():
    def left(start, width):
        return je.simulate(fed, {"start": start, "width": width}, t=[0, 5, 10], rtol=1e-10).y["C"][-1]

    windows = jnp.array([1.0, 5.0, 4.5, 7.0]), jnp.array([1e-2, 0.3, 0.5, 2.0])  # two end on an output time
    slopes = lambda f: jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(*windows)
    assert_allclose(jax.tree.leaves(slopes(left)), jax.tree.leaves(slopes(_left_at_ten)), rtol=1e-6)


@pytest.mark.parametrize("how", ["solver", "adjoint"])
def test_diffrax_misses_neither_a_window_nor_its_derivative(how):
    import diffrax

    options = {"solver": "Tsit5"} if how == "solver" else {"adjoint": diffrax.RecursiveCheckpointAdjoint()}
    left = lambda start: je.simulate(fed, {"start": start}, t=[0, 10], **options).y["C"][-1]
    assert_allclose(jax.value_and_grad(left)(3.0), jax.value_and_grad(_left_at_ten)(3.0, 1e-3), rtol=1e-6)


_TABLE, _KNOTS = jnp.zeros(1000).at[617].set(1.0), np.array([0, 41.3, 41.301, 41.302, 100])
# Each delivers 1 between t = 0 and 100.
BURSTS = {
    "remainder": lambda t: jnp.where((t - 0.3) % 10 < 1e-3, 100, 0),
    "floor": lambda t: jnp.where(jnp.floor(1000 * t) == 61234, 1000, 0),
    "table": lambda t: 10 * _TABLE[(10 * t).astype(int)],
    "steps": lambda t: jnp.array([0, 0, 1000, 0, 0, 0])[jnp.searchsorted(_KNOTS, t)],
    "sine": lambda t: jnp.where(jnp.sin(0.2 * np.pi * t) > np.cos(1e-3), 0.01 * np.pi / 1e-3, 0),
    "two waves": lambda t: jnp.where(jnp.sin(t / 30) + jnp.cos(t / 30) > 2**0.5 * np.cos(1e-2), 1 / 0.6, 0),
    "distance": lambda t: jnp.where(abs(t - 71) < 1e-4, 5e3, 0),
    "root": lambda t: jnp.where(jnp.sqrt(t * t - 100 * t + 2501) < 1.0001**0.5, 50, 0),
    "at first NaN": lambda t: jnp.where(abs(jnp.log(t - 40)) < np.arcsinh(5e-4), 1e3, 0),
    "nested cond": lambda t: lax.cond(t > 7, lambda: lax.cond(t < 7.001, lambda: 1e3, lambda: 0.0), lambda: 0.0),
    "triangle": lambda t: 1e3 * jnp.maximum(1 - 1e3 * abs(t - 33), 0),
    "interpolated": lambda t: jnp.interp(t, _KNOTS, np.array([0, 0, 1000.0, 0, 0])),
    "Gaussian": lambda t: jnp.exp(-(((t - 52.1) / 1e-3) ** 2)) / (1e-3 * np.pi**0.5),
    "smoothed": lambda t: 50 * (jnp.tanh((t - 20) / 1e-3) - jnp.tanh((t - 20.01) / 1e-3)),
    "logistic": lambda t: 100 * jax.nn.sigmoid(3e3 * (t - 20)) * jax.nn.sigmoid(3e3 * (20.01 - t)),
    "flat-topped": lambda t: np.sin(np.pi / 8) / (1e-3 * np.pi / 4) / (1 + ((t - 9) / 1e-3) ** 8),
}


@pytest.mark.parametrize("name", BURSTS)
def test_a_burst_is_found_however_it_is_written(name):
    model = je.Model(lambda t, y, p: {"C": 1 + BURSTS[name](t)}, {"C": 0.0})
    assert_allclose(je.simulate(model, t=[0, 100]).y["C"][-1] - 100, 1, rtol=1e-6)


def _sprayed(t, y, p):
    return {"N": y.N * (0.005 * (1 - y.N) - jnp.where(_inside(t % 365, p), p.kill, 0))}


def test_a_spray_of_an_hour_counts_in_the_long_run_on_any_day():
    model = je.Model(_sprayed, {"N": 0.5}, {"start": 20.0, "width": 0.04, "kill": 75.0}, period=365.0)
    found = je.invasion_rate(model, {"start": np.linspace(0, 364, 40)}, invader="N")
    assert (abs(found.rate - (0.005 - 3 / 365)) <= found.error).all() and found.error.max() < 1e-7
    slope = jax.grad(lambda width: je.invasion_rate(model, {"width": width}, invader="N").rate)(0.04)
    assert_allclose(slope, -75 / 365, rtol=1e-7)
    weaker = je.attractor(model, {"kill": 25.0})
    assert weaker.kind == Kind.CYCLE
    assert_allclose(weaker.mean["N"], 1 - 1 / 365 / 0.005, rtol=1e-6)


def test_a_repeating_window_without_a_period_is_not_taken_for_a_constant_world():
    model = je.Model(_sprayed, {"N": 0.5}, {"start": 20.0, "width": 0.04, "kill": 75.0})
    assert je.attractor(model).status == je.equilibrium(model).status == Status.TIME_DEPENDENT


def test_a_delay_model_sees_a_window_and_then_its_echo():
    rates = lambda t, y, p, past: {"C": jnp.where(_inside(t, p), 1e4, 0), "D": past(t - 2).C}
    model = je.Model(rates, {"C": 0.0, "D": 0.0}, {"start": 3.0, "width": 1e-4})
    echo = lambda start: je.simulate(model, {"start": start}, t=[0, 10]).y["D"][-1]
    assert_allclose(jax.value_and_grad(echo)(3.0), [5 - 5e-5, -1], rtol=1e-7)


@pytest.mark.slow
def test_a_delayed_invader_feels_a_brief_spray():
    """With a spray in each generation, parents and young have been sprayed equally often."""
    rates = lambda t, y, p, past: {"A": past(t - 1).A - jnp.where(_inside(t % 1, p), 2e3, 0) * y.A}
    model = je.Model(rates, {"A": 1.0}, {"start": 0.4, "width": 1e-3}, ["A"], period=1.0)
    assert_allclose(je.invasion_rate(model, invader="A").rate, lambertw(np.exp(2)).real - 2, rtol=1e-6)


def test_a_fit_finds_when_a_brief_feed_came():
    days = np.arange(4.0, 11)
    model = je.Model(fed.rates, {"C": 1.0}, {"start": 2.0, "width": 1e-3, "k": 0.2})
    counts = np.exp(-0.2 * days) + _left_at_ten(3.3, 1e-3) * np.exp(0.2 * (10 - days))
    table = {"day": [0, *days], "C": [1, *counts]}
    found = je.fit(model, table, free=["start"], starts=1)
    assert_allclose(found.params["start"], 3.3, rtol=1e-5)


def test_a_condition_that_cannot_be_bounded_gets_a_status():
    model = je.Model(
        lambda t, y, p: {"C": jnp.where(jnp.sin(1e9 * t) ** 2 + jnp.cos(1e9 * t) ** 2 > 1.5, 1, 0)}, {"C": 0.0}
    )
    assert je.simulate(model, t=[0, 100]).status == Status.UNCLEAR_SWITCH


def test_an_operation_on_the_time_that_cannot_be_bounded_gets_a_warning():
    with pytest.warns(UserWarning, match="'tan'.*stepped over"):
        je.Model(lambda t, y, p: {"C": jnp.tan(t)}, {"C": 0.0})
