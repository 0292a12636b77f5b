"""Reference values from closed forms and from independent fixed-step solvers, with mu = 0 as in the paper."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from experiments import runner
from jaxeco import Kind
from tests.examples import central_difference

model = je.models.bonsall_holt()


def supply(rate, **others):
    return {"lambda1": rate, "lambda2": rate, "mu1": 0.0, "mu2": 0.0, **others}


def pair(values, name):
    return [values[f"{name}1"], values[f"{name}2"]]


def test_the_equilibrium_and_its_rightmost_root_have_no_false_zeros():
    point = je.equilibrium(model, supply(2.0))
    expected = [23.122974063, 4.394449155, 2.866815151, 1.581053637, 0.968826031, 1.583724028, 2.582942639]
    assert_allclose(
        [point.y["P"], *pair(point.y, "A"), *pair(point.y, "R"), *pair(point.y, "tau")], expected, rtol=1e-9
    )
    assert_allclose(point.eigenvalues[0], -0.03402333 + 0.63679731j, atol=1e-7)
    assert_allclose(je.equilibrium(model, supply(5.033944)).eigenvalues[0], 0.852191j, atol=1e-6)
    assert je.equilibrium(model, supply(np.array([0.861, 0.863, 5.033, 5.035]))).stable.tolist() == [0, 1, 1, 0]


def test_the_search_for_an_equilibrium_keeps_the_enemy_positive():
    rate, dP = np.array([0.2, 0.5, 2]), np.array([[1], [0.1]])
    params = supply(rate, beta1=0.1, beta2=0.1, b1=1e-4, b2=0.0, lambda2=1.0, mu2=1.0, gamma=1e-4, dP=dP)
    assert_allclose(je.equilibrium(model, params, absent="consumer2").y["P"], np.log(3) * rate / (0.25 * dP), rtol=1e-9)


def _run(**params):
    return je.simulate(model, supply(2.0, **params), t=[0, 20], y0={"R1": 1, "R2": 1, "A1": 5, "A2": 5, "P": 20})


def test_a_run_starts_consistently_and_hardly_drifts():
    run = _run()
    assert_allclose([run.y["tau1"][0], run.y["L1"][0]], [2.5025, 19.4301071], rtol=1e-8)
    ends = {name: values[-1] for name, values in run.y.items()}
    expected = [14.9557964, 6.5001711, 2.4162929, 1.4020062, 3.0689403]
    assert_allclose([ends["P"], *pair(ends, "A"), *pair(ends, "tau")], expected, rtol=5e-8)
    assert 0 < max(run.drift.values()) < 1e-8


def test_a_saturating_enemy_makes_the_start_a_fixed_point():
    start = {name: values[0] for name, values in _run(gamma=0.05).y.items()}
    hazard = 0.03 * 20 / (1 + 0.05 * (start["L1"] + start["L2"]))
    assert_allclose(pair(start, "L"), np.array([15, 30]) * (1 - np.exp(-hazard * 2.5025)) / hazard, rtol=1e-12)


@pytest.mark.slow
def test_the_threshold_has_a_derivative_although_only_the_start_reads_it():
    end = lambda m: _run(m1=m).y["P"][-1]
    assert_allclose(jax.grad(end)(0.25), central_difference(end, 0.25, 1e-3), rtol=1e-5)


@pytest.mark.slow
def test_enrichment_turns_the_point_into_cycles():
    found = je.attractor(model, supply(np.array([2.0, 4, 6, 10])))
    assert found.kind.tolist() == [Kind.POINT, Kind.CYCLE, Kind.CYCLE, Kind.CYCLE]
    assert_allclose(found.period[2], 10.308264, atol=1e-6)
    assert_allclose(found.max["P"][2], 380.643, atol=1e-3)
    assert_allclose(found.period[1:], [11.052, 10.308, 9.426], atol=1e-3)
    assert_allclose(found.mean["P"], [23.12, 62.8, 98.8, 168.4], atol=0.06)
    alone = je.attractor(model, supply(15.0, mu2=5.0), absent="consumer2")
    assert_allclose(alone.period, 10.073230, atol=1e-6)


def _invasion(rate, **params):
    return je.invasion_rate(model, supply(rate, **params), invader="consumer2")


@pytest.mark.slow
def test_invasion_rates_are_the_dominant_exponents():
    result = _invasion(np.array([2.0, 15]), mu2=np.array([0.5, 5]))
    assert result.kind.tolist() == [Kind.POINT, Kind.CYCLE]
    assert (np.abs(result.rate - np.array([0.680366525, 0.1334144])) <= np.array([1e-9, 1e-7])).all()


@pytest.mark.slow
def test_a_resource_without_bound_gives_the_rate_in_the_limit():
    from scipy.special import lambertw

    duration = 0.25 * np.array([0.001, 0]) / 0.1
    lag, gain = 1 + duration, 6 * np.exp(-0.03 * 8.788898309 * duration)
    assert_allclose(
        _invasion(2.0, b2=np.array([0.001, 0])).rate, lambertw(gain * lag * np.exp(lag)).real / lag - 1, rtol=1e-9
    )
    assert je.attractor(model, supply(2.0), absent="consumer2").kind == Kind.UNBOUNDED


@pytest.mark.slow
def test_a_rate_on_the_cycle_has_derivatives_in_both_thresholds():
    rate = lambda p: _invasion(15.0, mu2=5.0, **p).rate
    slopes = jax.grad(rate)({"m1": 0.25, "m2": 0.25})
    for name, slope in slopes.items():
        assert_allclose(slope, central_difference(lambda m, name=name: rate({name: m}), 0.25, 1e-3), rtol=1e-4)


@pytest.mark.slow
def test_the_coarse_experiment_meets_the_references():
    """Here rather than in tests/experiments, since it needs the programs that this file has compiled."""
    found = runner.reproduce("bonsall_holt_2003", coarse=True).numbers
    ratio = lambda panel: found[f"Fig. {panel}: limit over resident's duration, lambda = 10"]
    assert_allclose([ratio(panel) for panel in ("2A", "3A", "4A", "4B")], np.log(6) / np.log(3))
    assert_allclose([ratio("2B"), ratio("3B")], np.log(6) / (np.log(3) + 0.75 * 0.25))
    assert_allclose(found["Fig. 5: limit on the attractor, lambda = 0.5"], 5 * np.log(6) / np.log(3))
    # At this duration the experiment's SciPy solver finds a rate within 3e-5 of zero.
    assert_allclose(found["Fig. 5: limit on the attractor, lambda = 10"], 1.1776, atol=2e-4)
    assert [found[f"Fig. 6{panel}: attractor"] for panel in "ABCD"] == ["point", "cycle", "cycle", "cycle"]
    assert_allclose([found[f"Fig. 6{panel}: period"] for panel in "BCD"], [11.052, 10.308, 9.426], atol=1e-3)
    assert found["Fig. 6B: the equilibrium is stable too"] == "yes"
    assert found["lambda at which the equilibrium loses stability"] == 5.03
