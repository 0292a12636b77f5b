import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import jaxeco as je
from jaxeco import Kind, Status
from tests.examples import (
    budworm,
    central_difference,
    chain,
    chemostat,
    closed_pool,
    competition,
    consumers,
    hopf_death_rate,
    predation,
    rock_paper_scissors,
    seasons,
    staged,
    van_der_pol,
)

# b, d1 as a share of its Hopf value, period, mean N, log10 of the lowest N: SciPy's DOP853 at 1e-12.
CYCLES = np.array([
    [1.25, 0.8, 27.0739458, 0.0818894513, -1.6688],
    [1.25, 0.2, 85.1535998, 0.0213663562, -6.4677],
    [2.5, 0.5, 36.7702117, 0.186453067, -3.0861],
    [5, 0.8, 60.0600817, 0.460889833, -2.6815],
    [5, 0.2, 144.912098, 0.120541505, -19.3122],
    [10, 0.5, 190.014733, 0.386600189, -20.3050],
    [10, 0.2, 356.514027, 0.154128036, -60.3263],
])  # fmt: skip


def alone(b, share, **options):
    return je.attractor(consumers, {"b": b, "d1": share * hopf_death_rate(b)}, absent="P2", **options)


def test_cycles_match_the_reference_down_to_the_deepest_trough():
    b, share, period, mean, trough = CYCLES.T
    cycles = alone(b, share)
    assert (cycles.kind == Kind.CYCLE).all()
    assert_allclose(cycles.period, period, rtol=2e-8)
    assert_allclose(cycles.mean["N"], mean, rtol=2e-8)
    assert_allclose(np.log10(cycles.min["N"]), trough, atol=6e-5)
    assert (cycles.max["P2"] == 0).all()


@pytest.mark.parametrize("start", [0.5, 0.4001])
@pytest.mark.parametrize("distance", [1e-2, 1e-4, 1e-6])
def test_either_side_of_a_hopf_point_is_told_apart(distance, start):
    y0 = {"N": start, "P1": 0.3 if start == 0.5 else 1.8}
    both = alone(5.0, np.array([1 + distance, 1 - distance]), y0=y0)
    assert both.kind.tolist() == [Kind.POINT, Kind.CYCLE]
    assert both.lyapunov[0] < 0
    # At the Hopf point N = 0.4, P = 1.8, and the frequency is the root of the Jacobian's determinant.
    assert_allclose(both.period[1], 2 * np.pi / np.sqrt(0.4 / 3 * 1.8 / 9), rtol=10 * distance)


def test_the_amplitude_grows_as_the_root_of_the_distance_from_a_hopf_point():
    cycles = alone(5.0, 1 - np.array([1e-4, 1e-6]))
    spans = cycles.max["N"] - cycles.min["N"]
    assert_allclose(spans[0] / spans[1], 10, rtol=2e-3)


def test_a_consumer_that_cannot_live_leaves_the_prey_alone_however_slowly_it_declines():
    points = je.attractor(consumers, {"d1": 1 / 11 + np.array([0.1, 1e-4, 1e-9, -1e-9])}, absent="P2")
    assert (points.kind == Kind.POINT).all()
    assert (np.asarray(points.mean["P1"]) > 0).tolist() == [False, False, False, True]
    assert_allclose(points.lyapunov[:3], [-0.1, -1e-4, -1e-9], rtol=1e-6)


def test_a_slow_loser_is_removed_from_a_cycle():
    b, share, period, mean, _ = CYCLES[3]
    d2 = mean + np.array([0.3, 1e-2, 1e-5, -1e-3])
    cycles = je.attractor(consumers, {"b": b, "d1": share * hopf_death_rate(b), "d2": d2})
    assert (cycles.kind == Kind.CYCLE).all()
    assert (np.asarray(cycles.max["P2"]) > 0).tolist() == [False, False, False, True]
    assert_allclose(cycles.period[:3], period, rtol=1e-7)
    assert_allclose(cycles.mean["N"][3], d2[3], rtol=1e-7)  # a resident's mean growth is zero


def test_the_attractor_is_the_one_that_the_start_leads_to():
    points = je.attractor(budworm, absent="M", y0={"N": [0.01, 1.99, 2.01, 100, 2.0]})
    assert_allclose(points.mean["N"][:4], 4 + 11**0.5 * np.array([-1, -1, 1, 1]))
    assert points.lyapunov[4] < 0  # a start exactly on the unstable point does not stay there


def test_a_start_on_an_unstable_focus_finds_the_cycle_around_it():
    b, share, period, *_ = CYCLES[3]
    d1 = share * hopf_death_rate(b)
    prey = d1 / (1 - b * d1)
    assert_allclose(alone(b, share, y0={"N": prey, "P1": (1 - prey) * (1 + b * prey)}).period, period, rtol=1e-7)


@pytest.mark.slow
def test_a_pool_that_starts_empty_settles():
    points = je.attractor(chemostat, {"D": [0.3, 0.8, 3.0]})
    assert_allclose(points.mean["S"], [0.15 / 0.7, 1.6 / 1.2, 5])


@pytest.mark.slow
def test_signed_states_cycle():
    cycle = je.attractor(van_der_pol, {"mu": [1.0, -0.1]})
    assert cycle.kind.tolist() == [Kind.CYCLE, Kind.POINT]
    assert_allclose(cycle.period[0], 6.6632868593, rtol=1e-8)
    assert_allclose([cycle.min["x"][0], cycle.max["x"][0]], [-2.00861986087, 2.00861986087], rtol=1e-7)
    assert_allclose(cycle.mean["x"], 0, atol=1e-7)


@pytest.mark.slow
def test_a_stiff_oscillator_is_retried_on_an_implicit_solver():
    mu = 1000.0
    cycle = je.attractor(van_der_pol, {"mu": mu}, rtol=1e-7)
    assert_allclose(cycle.period, (3 - 2 * np.log(2)) * mu + 7.0143 * mu ** (-1 / 3), rtol=1e-5)  # Dorodnitsyn


@pytest.mark.slow
def test_a_neutral_cycle_is_the_one_through_the_start():
    def period(h):
        return je.attractor(predation, y0={"H": h}).period

    def section(t, y):
        return y[1] - 0.5

    section.direction = 1
    run = solve_ivp(
        lambda t, y: [y[0] * (1 - y[1]), y[1] * (y[0] - 0.5)],
        (0, 15),
        [2, 0.5],
        "DOP853",
        events=section,
        rtol=1e-12,
        atol=1e-14,
    )
    cycle = je.attractor(predation)
    assert_allclose(cycle.period, run.t_events[0][-1], rtol=1e-7)
    assert_allclose([cycle.mean["H"], cycle.mean["L"]], [0.5, 1], rtol=1e-7)
    assert_allclose(jax.grad(period)(2.0), central_difference(period, 2.0, 1e-3), rtol=1e-5)


def test_growth_without_bound_is_named():
    result = je.attractor(predation, absent="L")
    assert (result.kind, result.status) == (Kind.UNBOUNDED, Status.BLOW_UP)
    assert np.isnan(result.mean["H"])


def test_a_conserved_total_is_kept():
    point = je.attractor(closed_pool)
    assert_allclose(point.mean["R"] + point.mean["N"] / 2 + point.mean["P"], 1.75, rtol=1e-12)
    assert point.lyapunov < -0.01


@pytest.mark.slow
def test_a_species_that_dies_out_leaves_its_share_in_the_total():
    def prey(start):
        return je.attractor(closed_pool, {"death": 3.4}, y0={"P": start}).mean["N"]

    # The predator starves, the pool sits at death / gain, and the prey holds the rest.
    assert_allclose(jax.value_and_grad(prey)(0.5), [2 * (1.75 - 1.7), 2], rtol=1e-9)


@pytest.mark.slow
def test_an_epidemic_ends_at_its_final_size():
    def rates(t, y, p):
        return {"S": -2 * y.S * y.I, "I": 2 * y.S * y.I - y.I, "R": y.I}

    end = je.attractor(je.Model(rates, {"S": 0.99, "I": 0.01, "R": 0})).mean
    assert_allclose([end["S"], end["I"]], [-lambertw(-2 * 0.99 * np.exp(-2)).real / 2, 0], rtol=1e-7)


@pytest.mark.slow
def test_on_a_line_of_equilibria_the_orbit_decides():
    point = je.attractor(competition, {"A": np.ones((3, 3))}, y0={"x": [0.06, 0.03, 0.01]})
    assert point.kind == Kind.POINT
    assert_allclose(point.mean["x"], [0.6, 0.3, 0.1], rtol=1e-6)


@pytest.mark.slow
def test_a_heteroclinic_cycle_is_left_undecided():
    both = je.attractor(competition, {"A": np.stack([rock_paper_scissors(a, 1.3) for a in (0.6, 0.8)])})
    assert both.kind.tolist() == [Kind.POINT, Kind.UNDECIDED]
    assert both.ok.tolist() == [True, False]


@pytest.mark.slow
def test_a_species_with_stages_dies_out_or_cycles():
    result = je.attractor(staged, {"births": [0.3, 0.75]})
    assert (result.kind == Kind.CYCLE).all()
    assert result.max["A"][0] == 0
    assert result.min["A"][1] > 0
    assert_allclose(result.period[0], alone(5.0, 0.1 / hopf_death_rate(5.0)).period, rtol=1e-7)
    assert_allclose(0.5 * result.mean["J"], 0.2 * result.mean["A"], rtol=1e-6)


def test_a_forced_orbit_has_the_period_of_the_forcing():
    orbit = je.attractor(seasons, {"amplitude": [1, 0]}, absent="M")
    assert orbit.kind.tolist() == [Kind.CYCLE, Kind.POINT]
    assert_allclose(orbit.period, [10, np.nan])
    assert_allclose([orbit.mean["N"], orbit.lyapunov], [[1, 1], [-1, -1]], rtol=1e-6)
    assert_allclose([orbit.min["N"][0], orbit.max["N"][0]], [0.41837, 1.72633], atol=1e-5)


@pytest.mark.slow
def test_a_forced_orbits_exponent_survives_a_long_year_and_counts_the_dying():
    exponent = lambda r: je.attractor(seasons, {"year": 365.0, "r": r}).lyapunov
    assert_allclose(exponent(-5.0), -1, rtol=1e-6)
    value, slope = jax.value_and_grad(exponent)(0.5)
    assert_allclose(value, je.invasion_rate(seasons, {"year": 365.0, "r": 0.5}, invader="M").rate, rtol=1e-6)
    assert_allclose(slope, 1, rtol=1e-6)


def test_forcing_that_was_not_declared_is_reported():
    undeclared = je.Model(seasons.rates, seasons.states, seasons.params)
    assert je.attractor(undeclared).status == Status.TIME_DEPENDENT


def _chain_peak_times(b1):
    def rates(t, u):
        x, y, z = np.exp(u)
        return [
            1 - x - 5 * y / (1 + b1 * x),
            5 * x / (1 + b1 * x) - 0.1 * z / (1 + 2 * y) - 0.4,
            0.1 * y / (1 + 2 * y) - 0.01,
        ]

    def peak(t, u):
        return rates(t, u)[2]

    peak.direction = -1
    run = solve_ivp(rates, (0, 15000), np.log([0.8, 0.2, 8]), "DOP853", events=peak, rtol=1e-9, atol=1e-9)
    return run.t_events[0], run.y_events[0][:, 2]


@pytest.mark.parametrize(("b1", "peaks"), [(2.2, 1), (2.32, 2), (2.385, 4)])
def test_a_doubled_cycle_has_its_full_period(b1, peaks):
    times, heights = _chain_peak_times(b1)
    assert next(k for k in range(1, 20) if abs(heights[-1] - heights[-1 - k]) < 1e-6) == peaks
    cycle = je.attractor(chain, {"b1": b1}, absent="w")
    assert_allclose(cycle.period, times[-1] - times[-1 - peaks], rtol=1e-5)


def test_chaos_has_a_positive_exponent_and_the_reference_means():
    chaos = je.attractor(chain, absent="w")
    assert chaos.kind == Kind.APERIODIC
    assert np.isnan(chaos.period)
    # Four standard deviations of a run of this length.
    assert_allclose(chaos.lyapunov, 0.00683, atol=6e-4)
    assert_allclose(chaos.mean["z"], 9.0573, atol=0.012)


def _measures(b, share=0.5):
    cycle = alone(b, share)
    return jnp.array([cycle.period, cycle.mean["N"], cycle.max["P1"], jnp.log(cycle.min["N"])])


@pytest.mark.slow
@pytest.mark.parametrize(("b", "share"), [(1.25, 0.8), (10.0, 0.2), (5.0, 0.99)])
def test_a_cycles_derivatives_match_differences(b, share):
    expected = central_difference(lambda b: _measures(b, share), b, 3e-4)
    assert_allclose(jax.jacrev(_measures)(b, share), expected, rtol=2e-5)


@pytest.mark.slow
def test_points_and_cycles_are_differentiated_together_under_jit_and_vmap():
    def mean(d1):
        return je.attractor(consumers, {"d1": d1}, absent="P2").mean["N"]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(jnp.array([0.085, 0.5 * hopf_death_rate(10)]))
    assert_allclose(values, [0.085 / 0.15, 0.386600189], rtol=1e-7)
    assert_allclose(slopes, [1 / 0.15**2, central_difference(mean, 0.5 * hopf_death_rate(10))], rtol=1e-5)
