"""States that run out, and states that slide along a threshold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco import Kind, Status
from tests.examples import central_difference


def _fished(t, y, p):
    """Fishing is open only above H. The rare M is caught as well."""
    effort = jnp.where(y.N > p.H, p.E, 0)
    return {"N": y.N * (1 - y.N - effort), "M": y.M * (0.4 - jnp.where(y.N <= p.H, 0, p.E)), "catch": effort * y.N}


fished = je.Model(_fished, {"N": 0.1, "M": 0.1, "catch": 0.0}, {"H": 0.5, "E": 0.8}, ["N", "M"])


def _catch(H):
    return H * (1 - H) * (10 - jnp.log(9 * H / (1 - H)))


def test_a_stock_stays_on_its_threshold_and_yields_its_growth():
    H = np.linspace(0.25, 0.9, 40)
    run = je.simulate(fished, {"H": H}, t=[0, 10])
    assert_allclose([run.y["N"][:, -1], run.y["catch"][:, -1]], [H, _catch(H)], rtol=1e-8)


def test_sliding_has_derivatives_under_jit_and_vmap():
    catch, H = lambda H: je.simulate(fished, {"H": H}, t=[0, 10]).y["catch"][-1], jnp.array([0.3, 0.7])
    assert_allclose(jax.jit(jax.vmap(jax.grad(catch)))(H), jax.vmap(jax.grad(_catch))(H), rtol=1e-6)


def test_an_equilibrium_may_lie_on_the_threshold_or_on_either_side():
    H, expected = {"H": [0.1, 0.21, 0.5, 0.99, 1.5]}, [0.2, 0.21, 0.5, 0.99, 1]
    point, end = je.equilibrium(fished, H, absent="M"), je.attractor(fished, H, absent="M")
    assert_allclose([point.y["N"], end.mean["N"]], [expected, expected], rtol=1e-10)
    assert point.stable.all() and end.ok.all()


def test_an_invader_meets_the_effort_that_holds_the_stock_there():
    rate = lambda H: je.invasion_rate(fished, {"H": H}, invader="M").rate
    assert_allclose(jax.value_and_grad(rate)(0.7), [0.4 - (1 - 0.7), 1], rtol=1e-9)


def test_a_stock_leaves_a_moving_threshold_that_outruns_it():
    rates = lambda t, y, p: {"N": 1 - jnp.where(1 + p.a * t**2 < y.N, 3, 0)}
    model = je.Model(rates, {"N": 0.9}, {"a": 0.1})
    end = lambda a: je.simulate(model, {"a": a}, t=[0, 3, 10]).y["N"][1:]
    exact = lambda a: jnp.array([1 + 9 * a, 11 - 1 / (4 * a)])
    assert_allclose([end(0.1), jax.jacfwd(end)(0.1)], [exact(0.1), jax.jacfwd(exact)(0.1)], rtol=1e-6)


def _culled(t, y, p):
    """A predator and prey that would cycle widely, if predators above H were not culled."""
    eaten = y.N / (1 + 4 * y.N)
    return {
        "N": y.N * (1 - y.N) - eaten * y.P,
        "P": y.P * (4 * eaten - 0.4 - jnp.where(y.P > p.H, 2, 0)),
        "V": y.V * (y.N - 0.2),
    }


def _sliding_cycle(H):
    """It leaves the threshold where the predator stops growing, at N = 1/6. Gives the period and the mean of N."""

    def rates(t, y, sliding):
        eaten = y[0] / (1 + 4 * y[0])
        return [y[0] * (1 - y[0]) - eaten * y[1], 0 if sliding else y[1] * (4 * eaten - 0.4), y[0]]

    back, off = lambda t, y, _: y[1] - H - 1e-13, lambda t, y, _: y[0] - 1 / 6
    back.terminal, back.direction, off.terminal, off.direction = True, 1, True, -1
    run = lambda y, event, sliding: solve_ivp(
        rates, (0, 99), y, "DOP853", events=event, args=[sliding], rtol=1e-12, atol=1e-14
    )
    free = run([1 / 6, H, 0], back, False)
    along = run(free.y[:, -1], off, True)
    period = free.t[-1] + along.t[-1]
    return np.array([period, along.y[2, -1] / period])


def test_a_cycle_with_a_sliding_stretch_has_a_period_an_invasion_rate_and_derivatives():
    model = je.Model(_culled, {"N": 0.2, "P": 1.0, "V": 0.1}, {"H": 1.8}, ["P", "V"])
    period, mean = _sliding_cycle(1.8)
    found = je.attractor(model, absent="V")
    assert found.kind == Kind.CYCLE
    assert_allclose([found.period, found.mean["N"], found.max["P"]], [period, mean, 1.8], rtol=1e-7)
    rate = jax.value_and_grad(lambda H: je.invasion_rate(model, {"H": H}, invader="V").rate)(1.8)
    assert_allclose(rate, [mean - 0.2, central_difference(_sliding_cycle, 1.8, 1e-4)[1]], rtol=1e-5)


@pytest.mark.slow
def test_a_delayed_stock_slides_too():
    rates = lambda t, y, p, past: {"N": past(t - 1).N - jnp.where(y.N > p.H, 9, 0), "sum": past(t - 1).N}
    model = je.Model(rates, {"N": 1.0, "sum": 0.0}, {"H": 1.5})
    total = lambda H: je.simulate(model, {"H": H}, t=[0, 5]).y["sum"][-1]
    exact = lambda H: 1 + (H**2 - 1) / 2 + (5 - H) * H
    assert_allclose(jax.value_and_grad(total)(1.5), jax.value_and_grad(exact)(1.5), rtol=1e-6)


def test_several_stocks_run_out_one_after_another_and_together():
    def rates(t, y, p):
        doses = jnp.where(y.S > 0, p.v, 0)
        return {"S": -0.1 * y.S - doses, "V": doses.sum()}

    model = je.Model(rates, {"S": np.array([1.0, 2, 2]), "V": 0.0}, {"v": np.array([0.5, 0.5, 0.5])})
    run = lambda v: je.simulate(model, {"v": v}, t=[0, 50], rtol=1e-10)
    exact, v = lambda v: (10 * v * jnp.log1p(0.1 * np.array([1, 2, 2]) / v)).sum(), jnp.full(3, 0.5)
    assert not run(v).y["S"][-1].any()
    assert_allclose(run(v).y["V"][-1], exact(v), rtol=1e-8)
    assert_allclose(jax.grad(lambda v: run(v).y["V"][-1])(v), jax.grad(exact)(v), rtol=1e-6)


def test_a_pool_that_has_run_out_passes_on_its_inflow_until_that_exceeds_the_quota():
    rates = lambda t, y, p: {"S": t - jnp.where(y.S > 0, 4, 0), "V": jnp.where(y.S > 0, 4, 0)}
    run = je.simulate(je.Model(rates, {"S": 3.5, "V": 0.0}), t=[0, 3, 6])
    assert_allclose([run.y["S"], run.y["V"]], [[3.5, 0, 2], [0, 8, 19.5]], rtol=1e-7)


@pytest.mark.parametrize(("default", "power"), [(0.5, 0.5), (0.9, 0.9), (0.1, 0.1), (1.0, 0.5)])
def test_a_power_below_one_empties_a_pool_for_good(default, power):
    def rates(t, y, p):
        return {"S": -p.k * y.S**p.m, "I": p.k * y.S**p.m}

    model, empty_at = je.Model(rates, {"S": 1.0, "I": 0.0}, {"k": 1.0, "m": default}), 1 / (1 - power)
    run = lambda k: je.simulate(model, {"m": power, "k": k}, t=[0, empty_at / 2, 3 * empty_at]).y
    assert_allclose(run(1.0)["S"], [1, 0.5**empty_at, 0], rtol=1e-6)
    assert_allclose(jax.value_and_grad(lambda k: run(k)["I"][-1])(1.0), [1, 0], atol=1e-6)


def test_a_failed_run_gives_its_earlier_outputs_and_its_time_if_asked():
    model = je.Model(lambda t, y, p: {"N": p.r * y.N**2}, {"N": 1.0}, {"r": 1.0})
    ask = lambda **options: je.simulate(model, {"r": [1, 0.1]}, t=[0, 0.5, 2], **options)
    run = ask(keep_partial=True)
    assert run.status.tolist() == [Status.BLOW_UP, Status.OK] and np.isnan(ask().y["N"][0]).all()
    assert_allclose(run.y["N"], [[1, 2, np.nan], [1, 1 / 0.95, 1.25]], rtol=1e-7)
    assert_allclose([run.reached, ask().reached], [[1, 2], [1, 2]], rtol=1e-6)


@pytest.mark.parametrize("solver", [None, "Tsit5"])
def test_a_jump_inside_a_branch_has_its_share_of_the_derivative(solver):
    rates = lambda t, y, p: {"N": lax.cond(p.H > 0, lambda: jnp.where(y.N > p.H, 3.0, 1.0), lambda: 0.0)}
    model = je.Model(rates, {"N": 0.0}, {"H": 1.0})
    end = lambda H: je.simulate(model, {"H": H}, t=[0, 2], solver=solver).y["N"][-1]
    assert_allclose(jax.value_and_grad(end)(1.0), [4, -2], rtol=1e-6)
