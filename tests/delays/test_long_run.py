import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxeco as je
from jaxeco import Kind
from tests.examples import central_difference


def _rates(t, y, p, past):
    """A delayed logistic resident N, and two rare species that it feeds.

    The moth's larvae J take a fixed time to mature. M has no delay of its own.
    """
    born, matured = p.births * y.N * y.A, p.births * past(t - p.age).N * past(t - p.age).A
    return {
        "N": p.r * y.N * (1 - past(t - p.tau).N),
        "J": born - matured,
        "A": matured - p.death * y.A,
        "M": y.M * (y.N * past(t - p.tau).N - 1),
    }


model = je.Model(
    _rates,
    {"N": 0.5, "J": 0.0, "A": 0.1, "M": 0.1},
    {"r": 2.0, "tau": 1.0, "births": 0.4, "age": 0.8, "death": 0.5},
    {"N": "N", "moth": ["J", "A"], "M": "M"},
)
OTHERS = ["moth", "M"]


@pytest.mark.slow
def test_cycles_either_side_of_the_hopf_point_match_the_reference():
    found = je.attractor(model, {"r": [2, 1.58, 1.5707, 0.1]}, absent=OTHERS)
    assert found.kind.tolist() == [Kind.CYCLE, Kind.CYCLE, Kind.POINT, Kind.POINT]
    assert_allclose(found.period[:2], [4.40274365, 4.0063493], rtol=2e-8)
    assert_allclose(found.max["N"][:2], [2.90181478, 1.2319155], rtol=1e-7)
    assert_allclose([found.min["N"][0], *found.mean["N"]], [0.06852959, 1, 1, 1, 1], rtol=1e-7)
    assert_allclose(found.lyapunov[2:], lambertw([-1.5707, -0.1]).real, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("r", [2.0, 1.6])
def test_a_periods_derivative_in_the_delay_matches_differences(r):
    period = lambda tau: je.attractor(model, {"tau": tau, "r": r}, absent=OTHERS).period
    assert_allclose(jax.grad(period)(1.0), central_difference(period, 1.0, 3e-4), rtol=1e-5)


def _moth(**params):
    return je.invasion_rate(model, params, invader="moth", absent="M")


def test_a_delayed_invader_of_a_point_grows_at_lamberts_root_whatever_its_larvae_count():
    def exact(age):
        return lambertw(0.4 * age * np.exp(0.5 * age)).real / age - 0.5

    result = _moth(r=1.0)
    assert abs(result.rate - exact(0.8)) <= result.error < 1e-9
    assert_allclose(jax.grad(lambda age: _moth(r=1.0, age=age).rate)(0.8), central_difference(exact, 0.8), rtol=1e-7)


@pytest.mark.slow
def test_a_delayed_invader_of_a_cycle_grows_as_it_does_in_a_long_run():
    period = 4.40274365
    run = je.simulate(model, t=[0, 100, 100 + period], rtol=1e-10)
    result = _moth()
    assert_allclose(result.rate, np.diff(run.log_y["A"])[-1] / period, atol=1e-7)
    assert result.error < 1e-5
    rate = lambda age: _moth(age=age).rate
    assert_allclose(jax.grad(rate)(0.8), central_difference(rate, 0.8, 1e-3), rtol=1e-5)


@pytest.mark.slow
def test_rates_on_points_and_cycles_are_differentiated_under_jit_and_vmap():
    rate = lambda tau: je.invasion_rate(model, {"tau": tau}, invader="M", absent="moth").rate
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(jnp.array([0.5, 1.0]))
    # The mean of dN/dt is zero, so that of N(t) N(t - tau) equals that of N, which is 1 for any delay.
    assert_allclose([values, slopes], 0, atol=1e-6)


@pytest.mark.slow
def test_mackey_and_glass_cycle_and_then_go_chaotic():
    found = je.attractor(je.models.mackey_glass(), {"tau": [10, 17]})
    assert found.kind.tolist() == [Kind.CYCLE, Kind.APERIODIC]
    assert_allclose(
        [found.period[0], found.max["x"][0], found.min["x"][0]], [31.165444, 1.21137201, 0.67206180], rtol=2e-8
    )
    assert 0.004 < found.lyapunov[1] < 0.007


@pytest.mark.slow
def test_a_delayed_invader_of_chaos_has_a_rate_an_error_and_its_own_derivatives():
    def rates(t, y, p, past):
        then = past(t - 17).x
        made = 0.2 * then / (1 + then**10)
        # By construction A = x exp(-s t) solves this.
        return {"x": made - 0.1 * y.x, "A": made / then * past(t - 17).A * jnp.exp(-17 * p.s) - (0.1 + p.s) * y.A}

    chaos = je.Model(rates, {"x": 1.2, "A": 1.0}, {"s": 0.01}, ["A"])
    result = je.invasion_rate(chaos, invader="A")
    assert result.kind == Kind.APERIODIC
    assert abs(result.rate + 0.01) <= result.error < 1e-4
    assert_allclose(jax.grad(lambda s: je.invasion_rate(chaos, {"s": s}, invader="A").rate)(0.01), -1, rtol=1e-3)


@pytest.mark.slow
def test_blowflies_cycle_with_the_reference_period():
    found = je.attractor(je.models.nicholson_blowflies())
    assert_allclose([found.period, found.max["N"], found.min["N"]], [40.203471, 14.3219216, 0.5314124], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "tau", "period"),
    [
        (je.models.mackey_glass, 4.7081962894, 16.2231147039),
        (je.models.nicholson_blowflies, 4.1849961954, 13.6034790298),
    ],
)
def test_hopf_points_are_where_theory_puts_them(make, tau, period):
    assert_allclose(je.equilibrium(make(), {"tau": tau}).eigenvalues[0], 2j * np.pi / period, atol=1e-10)


@pytest.mark.slow
def test_seasons_and_delays_combine():
    def rates(t, y, p, past):
        season = 1 + 0.5 * jnp.sin(2 * jnp.pi * t / 3)
        return {"N": y.N * (season - past(t - 0.5).N), "M": y.M * (y.N - 0.75)}

    result = je.invasion_rate(je.Model(rates, {"N": 1.0, "M": 1.0}, period=3), invader="M")
    assert result.kind == Kind.CYCLE
    assert abs(result.rate - 0.25) <= result.error < 1e-6


@pytest.mark.slow
def test_a_forced_cycle_that_contracts_strongly_has_its_exponent():
    rates = lambda t, y, p, past: {"C": 2 + jnp.sin(t) - 2 * y.C + 0.01 * past(t - 1).C}
    found = je.attractor(je.Model(rates, {"C": 1.0}, period=2 * np.pi))
    assert_allclose(found.lyapunov, lambertw(0.01 * np.exp(2)).real - 2, rtol=1e-4)
