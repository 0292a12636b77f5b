"""Who is left under noise, and what an average can and cannot say, on models that are not in the catalogue."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco import Kind
from jaxeco.noise import Gaussian, Markov, Resample
from tests.zoo.comparison import meanings


def _ricker(t, y, p):
    return {
        "N": y.N * jnp.exp(p.r * (1 - y.N - p.b * y.M) + p.E[0]),
        "M": y.M * jnp.exp(p.r2 - p.a * y.N - y.M + p.E[1]),
    }


_params = {"r": 0.8, "r2": 0.6, "a": 0.5, "b": 0.5, "sd": [0.3, 0.3]}
ricker = je.Model(_ricker, {"N": 0.5, "M": 0.5}, _params, discrete=True, environment={"E": Gaussian(sd="sd")})
white = je.Model(
    lambda t, y, p: {"N": y.N * (0.2 - y.N), "M": y.M * (0.3 - y.N - y.M)},
    {"N": 0.5, "M": 0.5},
    {"s": 0.3, "own": 0.0},
    diffusion=lambda t, y, p: {"N": p.s * y.N, "M": p.own * y.M},
)


def assert_within_error(found, expected):
    assert (abs(found.rate - expected) <= found.error).all(), (found.rate, found.error, expected)


def test_a_resident_that_noise_drives_extinct_is_gone():
    s = np.array([0.3, 0.7, 1.5])
    found = je.invasion_rate(white, {"s": s}, invader="M")
    assert_within_error(found, 0.3 - np.maximum(0.2 - s**2 / 2, 0))
    assert found.error[1:].max() < 1e-4 and (je.attractor(white, {"s": 0.7}, absent="M").mean["N"] == 0)


def test_an_invaders_own_noise_adds_nothing_to_the_error():
    in_map = je.invasion_rate(ricker, {"sd": [[0.3, 0], [0.3, 5]]}, invader="M", duration=20_000)
    in_flow = je.invasion_rate(white, {"own": [0, 0.1]}, invader="M", duration=20_000)
    assert_allclose([in_map.error[1], in_flow.error[1]], [in_map.error[0], in_flow.error[0]], rtol=1e-3)
    assert_allclose([np.diff(in_map.rate)[0], np.diff(in_flow.rate)[0]], [0, -0.005], atol=1e-9)


def test_a_scan_averages_longer_only_where_the_sign_is_in_doubt():
    found = je.scan(ricker, {"r2": [0.1, 0.49, 0.5, 0.51, 1.2, 2.4]}, params={"sd": [0.6, 0.3]})
    assert meanings(found.outcome).tolist() == ["N_wins", "N_wins", "undecided", "coexistence", "coexistence", "M_wins"]
    error = found.invasion_error.sel(invader="M").values
    assert error[2] < 0.004 and error[0] > 3 * error[2] and found.attrs["seed"] == 0


@pytest.mark.slow
def test_a_rate_works_under_jit_vmap_and_grad():
    rate = lambda a: je.invasion_rate(ricker, {"a": a}, invader="M", duration=50_000).rate
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(jnp.array([0.3, 0.9]))
    assert_allclose([values, slopes], [[0.3, -0.3], [-1, -1]], atol=0.008)


@pytest.mark.slow
def test_a_mean_a_threshold_and_the_mechanisms_work_under_jit_vmap_and_grad():
    mean = lambda s: je.attractor(white, {"s": s}, "M", duration=1e5).mean["N"]
    rate = lambda s: je.mechanisms.decompose(white, {"s": s}, invader="M", duration=1e5).rate
    s = jnp.array([0.2, 0.3])
    assert_allclose(jax.jit(jax.vmap(jax.value_and_grad(mean)))(s), [0.2 - s**2 / 2, -s], atol=0.015)
    assert_allclose(jax.jit(jax.vmap(jax.value_and_grad(rate)))(s), [0.1 + s**2 / 2, s], atol=0.015)
    edge = je.invasion_threshold(ricker, invader="M", along={"a": (0.2, 1)})
    assert abs(edge.value - 0.6) <= edge.error < 0.01


def test_chaotic_residents_and_a_jump_in_the_environment_leave_no_derivative():
    slopes = jax.grad(lambda p: je.invasion_rate(ricker, p, invader="M").rate)(
        {"r": 3.0, "a": 0.5, "sd": np.full(2, 0.05)}
    )
    assert np.isnan(slopes["r"]) and abs(slopes["a"] + 1) < 0.005
    year = lambda t, y, p: {"N": y.N * p.lam * jnp.where(p.frost < p.E, 0.5, 1)}
    model = je.Model(year, {"N": 1.0}, {"lam": 2.0, "frost": 1.0}, discrete=True, environment={"E": Gaussian()})
    slopes = jax.grad(lambda p: je.invasion_rate(model, p, invader="N").rate)({"lam": 2.0, "frost": 1.0})
    assert_allclose([slopes["lam"], slopes["frost"]], [0.5, np.nan])


@pytest.mark.parametrize("discrete", [True, False])
def test_a_rate_has_a_derivative_in_the_chances_of_switching(discrete):
    growth = lambda t, y, p: {"N": y.N * (jnp.exp(p.E - 0.5) if discrete else p.E - 0.5)}
    matrix = lambda k: jnp.array([[1 - k, k], [0.3, 0.7]])
    model = je.Model(growth, {"N": 1.0}, {"P": matrix(0.2)}, discrete=discrete, environment={"E": Markov("P")})
    rate = lambda k: je.invasion_rate(model, {"P": matrix(k)}, invader="N", duration=3e6).rate
    value, slope = jax.value_and_grad(rate)(0.2)
    assert abs(value + 0.1) < 0.003 and abs(slope - 0.3 / 0.5**2) < 0.06


def test_a_rare_catastrophe_is_waited_for():
    year = lambda t, y, p: {"N": y.N * jnp.exp(0.01 - 30 * p.E)}
    model = je.Model(year, {"N": 1.0}, discrete=True, environment={"E": Markov([[0.9995, 0.0005], [1, 0]])})
    assert_within_error(je.invasion_rate(model, invader="N"), 0.01 - 30 * 0.0005 / 1.0005)


@pytest.mark.slow
def test_a_delay_model_takes_an_environment():
    def rates(t, y, p, past):
        return {"N": y.N * (p.r - past(t - 0.8).N), "M": y.M * (1 - 0.5 * y.N)}

    for source, mean in [(Resample([0.2, 0.5, 1.1]), 0.6), (Gaussian(0.5, 0.3, timescale=2), 0.5)]:
        found = je.invasion_rate(je.Model(rates, {"N": 0.5, "M": 0.1}, environment={"r": source}), invader="M")
        assert found.kind == Kind.STOCHASTIC and found.error < 0.005
        assert_within_error(found, 1 - 0.5 * mean)


@pytest.mark.slow
def test_seasons_and_pulses_go_with_noise():
    def rates(t, y, p):
        return {"N": y.N * (jnp.where(t % 2 < 0.5, 2.0, 0.4) - y.N), "M": y.M * (1 - y.N)}

    mown = je.Pulse(lambda t, y, p: {"N": 0.7 * y.N}, every=2.0)
    model = je.Model(rates, {"N": 0.5, "M": 0.1}, pulses=[mown], diffusion=lambda t, y, p: {"N": 0.3 * y.N})
    assert_within_error(je.invasion_rate(model, invader="M"), 1 - (0.8 + np.log(0.7) / 2 - 0.045))
