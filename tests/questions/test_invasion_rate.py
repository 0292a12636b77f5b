import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco import Kind, Status
from tests.examples import (
    budworm,
    central_difference,
    chain,
    competition,
    consumers,
    hopf_death_rate,
    predation,
    seasons,
    staged,
)


def assert_honest(result, exact, largest_error, known_to=0.0):
    assert (np.abs(result.rate - np.asarray(exact)) <= result.error + known_to).all()
    assert (result.error < largest_error).all()


def test_on_a_cycle_the_rate_is_the_mean_growth():
    b, share = np.array([1.25, 5, 10]), np.array([0.8, 0.2, 0.2])
    result = je.invasion_rate(consumers, {"b": b, "d1": share * hopf_death_rate(b)}, invader="P2")
    assert_honest(result, np.array([0.0818894513, 0.120541505, 0.154128036]) - 0.2, 1e-6, known_to=5e-10)
    assert (result.kind == Kind.CYCLE).all()


def test_on_a_point_the_rate_is_exact_and_a_tie_is_within_the_error():
    d2 = np.array([0.2, 0.04 / 0.6, 2.0])
    result = je.invasion_rate(consumers, {"d2": d2}, invader="P1")
    prey = np.minimum(d2, 1)
    assert_honest(result, prey / (1 + 10 * prey) - 0.04, 1e-11)
    assert abs(result.rate[1]) < result.error[1]


@pytest.mark.slow
def test_hsu_hubbell_and_waltmans_rates_and_slopes_match_the_reference():
    model = je.models.hsu_hubbell_waltman()
    for invader, expected in {
        "x2": [0.04912884633, 1.6687933e-4, 5.0865331e-4],
        "x1": [0.05025425728, -1.4134096e-4, -8.1411003e-4],
    }.items():
        rate = lambda p, invader=invader: je.invasion_rate(model, p, invader=invader).rate
        value, slopes = jax.value_and_grad(rate)({"K": 1100.0, "a1": 200.0})
        assert_allclose([value, slopes["K"], slopes["a1"]], expected, rtol=1e-7)


def test_entries_of_a_vector_invade_any_subcommunity():
    assert_honest(je.invasion_rate(competition, invader="x[2]"), 29 / 95, 1e-10)
    assert_honest(je.invasion_rate(competition, invader="x[1]", absent=["x[0]"]), -0.1, 1e-10)


def test_the_rate_belongs_to_the_attractor_that_the_start_leads_to():
    result = je.invasion_rate(budworm, invader="M", y0={"N": [1.9, 2.1]})
    assert_honest(result, -0.1 + 0.1 * 11**0.5 * np.array([1, -1]), 1e-10)


def test_seasons_can_reverse_the_sign():
    result = je.invasion_rate(seasons, {"amplitude": [1, 0]}, invader="M")
    assert_honest(result, [0.062965781, -0.1], 1e-6, known_to=1e-9)
    rate = lambda year: je.invasion_rate(seasons, {"year": year}, invader="M").rate
    assert_allclose(jax.grad(rate)(10.0), central_difference(rate, 10.0, 1e-3), rtol=1e-5)


@pytest.mark.slow
def test_on_chaos_the_rate_has_an_honest_error_and_only_the_invaders_own_derivatives():
    result = je.invasion_rate(chain, invader="w")
    assert result.kind == Kind.APERIODIC
    assert_honest(result, 0.0003952, 4e-5)
    slopes = jax.grad(lambda p: je.invasion_rate(chain, p, invader="w").rate)(dict(b1=3.0, attack=0.075, death=0.01))
    assert_allclose([slopes["attack"], slopes["death"], slopes["b1"]], [0.138602, -1, np.nan], rtol=2e-3)


def _moth_matrix(prey, births=1.0, xp=np):
    return xp.array([[-0.6, births * prey], [0.5, -0.2]])


def test_a_staged_invader_of_a_point_grows_at_its_dominant_eigenvalue():
    def exact(d):
        return -0.4 + jnp.sqrt(0.04 + 0.5 * d / (1 - 5 * d))

    assert_allclose(exact(0.15), np.linalg.eigvals(_moth_matrix(0.6)).max())
    assert_honest(je.invasion_rate(staged, {"d": 0.15}, invader="moth"), exact(0.15), 1e-10)
    slope = jax.grad(lambda d: je.invasion_rate(staged, {"d": d}, invader="moth").rate)(0.15)
    assert_allclose(slope, jax.grad(exact)(0.15), rtol=1e-9)


@pytest.mark.slow
def test_a_staged_invader_of_a_cycle_grows_at_its_floquet_exponent():
    def rates(t, u):
        n, p = np.exp(u[:2])
        return [
            1 - n - p / (1 + 5 * n),
            n / (1 + 5 * n) - 0.1,
            *(_moth_matrix(n) @ u[2:].reshape(2, 2)).ravel(),
        ]

    def section(t, u):
        return u[0] - np.log(0.2)

    section.direction = 1
    options = dict(method="DOP853", rtol=1e-12, atol=1e-12, events=section)
    settled = solve_ivp(rates, (0, 800), [-1, -1, 0, 0, 0, 0], **options)
    period = np.diff(settled.t_events[0])[-1]
    lap = solve_ivp(rates, (0, period), [*settled.y_events[0][-1][:2], 1, 0, 0, 1], **options)
    exponent = np.log(np.linalg.eigvals(lap.y[2:, -1].reshape(2, 2)).real.max()) / period
    assert_honest(je.invasion_rate(staged, invader="moth"), exponent, 1e-6)
    rate = lambda d: je.invasion_rate(staged, {"d": d}, invader="moth").rate
    assert_allclose(jax.grad(rate)(0.1), central_difference(rate, 0.1), rtol=1e-5)


def test_a_staged_resident_is_invaded():
    assert_honest(je.invasion_rate(staged, invader="P"), 0.24 / 2.2 - 0.1, 1e-10)


def test_an_invader_with_immigration_has_no_rate():
    model = je.Model(lambda t, y, p: {"N": y.N * (0.5 - y.N) + p.inflow}, {"N": 1.0}, {"inflow": 0.0}, ["N"])
    result = je.invasion_rate(model, {"inflow": [0, 1e-9]}, invader="N")
    assert result.status.tolist() == [Status.OK, Status.NEVER_ABSENT]
    assert_allclose(result.rate, [0.5, np.nan])


@pytest.mark.slow
def test_ratio_dependence_sees_a_rare_invader_as_commoner_than_an_absent_species():
    def rates(t, y, p):
        eaten = 2 * y.N * y.P / (y.N + y.P)
        return {"N": y.N * (1 - y.N) - eaten, "P": 0.5 * eaten - 0.7 * y.P}

    model = je.Model(rates, {"N": 0.5, "P": 0.1})
    assert_allclose(je.invasion_rate(model, invader="P").rate, 0.3)
    assert_allclose(je.invasion_rate(model, invader="N", absent="P").rate, 1)


def test_an_unbounded_resident_gives_no_rate():
    result = je.invasion_rate(predation, invader="L")
    assert (result.kind, result.status) == (Kind.UNBOUNDED, Status.BLOW_UP)


def _rate(b):
    return je.invasion_rate(consumers, {"b": b}, invader="P2").rate


@pytest.mark.slow
def test_a_failed_member_spoils_no_other_under_jit_vmap_and_grad():
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(_rate)))(jnp.array([0.5, 10.0, jnp.nan]))
    assert_allclose(values, [0.04 / 0.98 - 0.2, _rate(10.0), np.nan], rtol=1e-7)
    assert_allclose(slopes, [0.04**2 / 0.98**2, central_difference(_rate, 10.0), np.nan], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("b", [0.5, 2.5])
def test_second_derivatives_match_differences_of_the_first(b):
    assert_allclose(jax.hessian(_rate)(b), central_difference(jax.grad(_rate), b, 1e-3), rtol=1e-4)
