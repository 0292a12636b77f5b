"""Any answer can be had again from a diffrax solver. Expected values are closed forms."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.integrate import diffrax_step
from jaxeco.system.model import with_solver


def _oscillator(t, y, p):
    """A cycle of radius sqrt(mu) and period 2 pi, on which x^2 averages mu / 2."""
    shortfall = p.mu - y.x**2 - y.v**2
    return {"x": y.x * shortfall - y.v, "v": y.v * shortfall + y.x, "M": y.M * (y.x**2 - p.d - y.M)}


oscillator = je.Model(_oscillator, {"x": 0.5, "v": 0.1, "M": 0.1}, {"mu": 1.0, "d": 0.2}, ["M"])


@pytest.fixture
def solvers_used(monkeypatch):
    used, step = set(), diffrax_step.step
    monkeypatch.setattr(diffrax_step, "step", lambda solver, *rest: used.add(type(solver)) or step(solver, *rest))
    return used


def test_a_cycle_an_invasion_rate_and_a_scan_come_from_the_solver_that_is_named(solvers_used):
    cycle = je.attractor(oscillator, absent="M", solver=diffrax.Tsit5())
    assert_allclose([cycle.period, cycle.max["x"]], [2 * np.pi, 1], rtol=1e-7)
    assert_allclose(je.invasion_rate(oscillator, invader="M", solver="tsit5").rate, 0.3, rtol=1e-7)
    result = je.scan(oscillator, {"d": [0.2, 0.8]}, solver="Tsit5")
    assert (result.outcome.values.tolist(), result.solver, solvers_used) == ([1, 0], "Tsit5", {diffrax.Tsit5})


@pytest.mark.slow
def test_a_solver_works_under_jit_vmap_and_grad():
    rate = lambda mu: je.invasion_rate(oscillator, {"mu": mu}, invader="M", solver="Tsit5").rate
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(jnp.array([1.0, 2.0]))
    assert_allclose([values, slopes], [[0.3, 0.8], [0.5, 0.5]], rtol=1e-6)


@pytest.mark.slow
def test_a_solver_follows_delays_and_pulses_in_the_long_run(solvers_used):
    delayed = je.Model(lambda t, y, p, past: {"N": y.N * (2 - past(t - 1).N)}, {"N": 0.5})
    cycle = je.attractor(delayed, solver="Dopri5", rtol=1e-7)
    assert (cycle.kind, float(cycle.mean["N"])) == (je.Kind.CYCLE, pytest.approx(2, rel=1e-5))
    halved = je.Pulse(lambda t, y, p: {"N": y.N / 2}, every=1)
    pulsed = je.Model(lambda t, y, p: {"N": y.N * (1 - y.N)}, {"N": 0.5}, pulses=[halved])
    assert_allclose(je.attractor(pulsed, solver="Dopri5").mean["N"], 1 - np.log(2), rtol=1e-7)
    assert solvers_used == {diffrax.Dopri5}


@pytest.mark.parametrize(
    ("solver", "message"),
    [("Tsit", "unknown.*solver.*Tsit5"), (diffrax.Euler(), "error estimate"), (diffrax.KenCarp3(), "ordinary rates")],
)
def test_a_solver_that_cannot_serve_is_refused(solver, message):
    with pytest.raises(je.InputError, match=message):
        je.attractor(oscillator, solver=solver)


def test_a_choice_of_solver_travels_with_its_copy_of_the_model_alone():
    copy = pickle.loads(pickle.dumps(with_solver(oscillator, "Bosh3")))
    assert (type(copy.traced.solver), oscillator.traced.solver) == (diffrax.Bosh3, None)
