"""Maps with known answers, from closed forms, linear algebra or converged averages."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco import Kind


def _plants(t, y, p):
    return {"N": y.N * (p.s * (1 - p.g) + p.g * p.lam / (1 + p.a @ (p.g * y.N)))}


def _ricker(t, y, p):
    return {
        "N": y.N * jnp.exp(p.r * (1 - y.N)),
        "M": y.M * jnp.exp(p.r2 * (1 - p.a * y.N)),
        "Q": 2.9 * y.Q / (1 + 2 * y.N),
    }


def _leslie(t, y, p):
    return {
        "N": y.N * jnp.exp(p.r * (1 - y.N)),
        "X": jnp.array([jnp.exp(-1.4 * y.N) * 5 * y.X[1], 0.5 * y.X[0] + p.stay * y.X[1]]),
    }


_traits = {"s": [0.8, 0.5], "g": [0.4, 0.7], "lam": [30, 22], "a": [[0.1, 0.05], [0.06, 0.08]]}
plants = je.Model(_plants, {"N": [10, 10]}, _traits, discrete=True)
ricker = je.Model(_ricker, {"N": 0.5, "M": 0.1, "Q": 0.1}, {"r": 2.3, "r2": 1.5, "a": 0.8}, discrete=True)
leslie = je.Model(_leslie, {"N": 0.5, "X": [0.1, 0.1]}, {"r": 1.5, "stay": 0.3}, {"N": "N", "X": "X"}, discrete=True)


def test_annual_plants_invade_each_other():
    assert_allclose(je.equilibrium(plants, absent="N[1]").y["N"][0], 551.92308, rtol=1e-7)
    assert_allclose(je.invasion_rate(plants, invader="N[0]").rate, 0.40930437, rtol=1e-7)
    rate = lambda a: je.invasion_rate(plants, {"a[0,0]": a}, invader="N[1]").rate
    assert_allclose(jax.value_and_grad(rate)(0.1), [0.20782158, 8.1650620], rtol=1e-7)


def test_a_two_cycle_has_its_points_its_multiplier_and_its_invaders():
    cycle = je.attractor(ricker, absent=["M", "Q"])
    assert (cycle.kind, cycle.period) == (Kind.CYCLE, 2)
    found = [cycle.min["N"], cycle.max["N"], cycle.mean["N"], np.exp(2 * cycle.lyapunov)]
    assert_allclose(found, [0.40784503, 1.5921550, 1, 0.16492532], rtol=1e-7)
    assert_allclose(je.invasion_rate(ricker, invader="M", absent="Q").rate, 0.3, rtol=1e-8)
    rate = lambda r: je.invasion_rate(ricker, {"r": r}, invader="Q", absent="M").rate
    assert_allclose(jax.value_and_grad(rate)(2.3), [0.050807039, 0.23668757], rtol=1e-7)


def test_a_chaotic_ricker_resident_averages_one():
    params = {"r": 3.0, "r2": 1.2, "a": 0.7}
    chaos, found = je.attractor(ricker, params, ["M", "Q"]), je.invasion_rate(ricker, params, invader="M", absent="Q")
    assert chaos.kind == found.kind == Kind.APERIODIC and abs(found.rate - 0.36) <= found.error
    assert_allclose([chaos.mean["N"], found.rate], [1, 0.36], atol=1e-6)
    rate = lambda p: je.invasion_rate(ricker, params | p, invader="M", absent="Q").rate
    slopes = jax.grad(rate)({"r": 3.0, "a": 0.7})
    assert_allclose([slopes["r"], slopes["a"]], [np.nan, -1.2], rtol=1e-5)


@pytest.mark.parametrize("start", [0.3, 0.5 + 1e-9])
def test_the_logistic_map_has_the_arcsine_law_even_if_rounding_lands_it_on_one(start):
    year = lambda t, y, p: {"N": 4 * y.N * (1 - y.N), "Q": 2.4 * y.Q / (1 + 3 * y.N)}
    model = je.Model(year, {"N": start, "Q": 0.1}, discrete=True)
    assert_allclose(je.attractor(model, absent="Q").lyapunov, np.log(2), atol=1e-5)
    found = je.invasion_rate(model, invader="Q")
    assert abs(found.rate - 0.064538521) < found.error < 0.005


def _by_matrices(r, stay):
    N = jax.lax.fori_loop(0, 500, lambda _, N: N * jnp.exp(r * (1 - N)), 0.5)
    matrix = lambda N: jnp.array([[0, 5 * jnp.exp(-1.4 * N)], [0.5, stay]])
    product = matrix(N * jnp.exp(r * (1 - N))) @ matrix(N)
    half = jnp.trace(product) / 2
    return jnp.log(half + jnp.sqrt(half**2 - jnp.linalg.det(product))) / 2


@pytest.mark.slow
def test_an_invader_with_stages_grows_by_the_product_of_its_matrices():
    rate = lambda r, stay: je.invasion_rate(leslie, {"r": r, "stay": stay}, invader="X").rate
    assert_allclose(rate([1.5, 2.3], 0.3), [-0.051956664, 0.20993288], rtol=1e-7)
    assert_allclose(rate(1.5, 0.0), (np.log(2.5) - 1.4) / 2, rtol=1e-8)  # a biennial, whose stages never settle
    assert_allclose(*(jax.grad(f, (0, 1))(2.3, 0.3) for f in (rate, _by_matrices)), rtol=1e-7)


def test_a_lagged_ricker_model_has_an_invariant_circle():
    def year(t, y, p, past):
        return {"N": y.N * jnp.exp(p.r * (1 - past(t - 1).N)), "Q": 2.9 * y.Q / (1 + 2 * y.N)}

    history = lambda t, p: {"N": jnp.where(t < 0, 0.4, 0.5)}
    model = je.Model(year, {"N": 0.5, "Q": 0.1}, {"r": 1.15}, discrete=True, history=history)
    assert_allclose(je.simulate(model, t=[0, 1, 2]).y["N"], 0.5 * np.exp([0, 0.69, 0.69 + 0.575]), rtol=1e-12)
    circle = je.attractor(model, absent="Q")
    assert circle.kind == Kind.APERIODIC
    found = [circle.mean["N"], circle.lyapunov, je.invasion_rate(model, invader="Q").rate]
    assert_allclose(found, [1, 0, 0.084459540], atol=1e-6)
    assert_allclose(je.equilibrium(model, absent="Q").eigenvalues[:2], 0.5 + np.array([1j, -1j]) * np.sqrt(0.9))
