"""Pulses that a state sets off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco import Kind, Status

harvest = je.Pulse(lambda t, y, p: {"N": (1 - p.q) * y.N, "M": 0.7 * y.M}, when=lambda t, y, p: y.N - p.H)
_rates = lambda t, y, p: {"N": 0.8 * y.N * (1 - y.N / 10), "M": y.M * (0.7 - 0.08 * y.N)}
harvested = je.Model(_rates, {"N": 1.0, "M": 0.1}, {"H": 8.0, "q": 0.6}, ["N", "M"], pulses=[harvest])


def _time_between(low, high):
    return jnp.log(high * (10 - low) / (low * (10 - high))) / 0.8


def _cycle(H, q):
    """The period, the mean and the greatest N, and the rate of M."""
    period = _time_between((1 - q) * H, H)
    mean = 10 * (1 + jnp.log(1 - q) / (0.8 * period))
    return jnp.array([period, mean, H, 0.7 - 0.08 * mean + jnp.log(0.7) / period])


def test_a_cycle_of_harvests_has_its_period_mean_invasion_rate_and_their_derivatives():
    def found(H, q):
        cycle = je.attractor(harvested, {"H": H, "q": q}, absent="M")
        rate = je.invasion_rate(harvested, {"H": H, "q": q}, invader="M").rate
        return jnp.array([cycle.period, cycle.mean["N"], cycle.max["N"], rate])

    assert_allclose(found(8.0, 0.6), _cycle(8.0, 0.6), rtol=1e-7)
    assert_allclose(jax.jacfwd(found, (0, 1))(8.0, 0.6), jax.jacfwd(_cycle, (0, 1))(8.0, 0.6), rtol=1e-6, atol=1e-7)


def test_a_threshold_just_below_the_equilibrium_still_acts_and_one_above_it_never_does():
    H = np.concatenate([np.linspace(1.5, 9.9, 36), [9.999, 10.001, 12]])
    found = je.invasion_rate(harvested, {"H": H}, invader="M")
    assert found.kind.tolist() == [Kind.CYCLE] * 37 + [Kind.POINT] * 2
    assert (abs(found.rate - np.where(H < 10, _cycle(H, 0.6)[3], -0.1)) <= found.error).all()


def test_a_run_through_many_harvests_has_derivatives_under_jit_and_vmap():
    def exact(H):
        since = (20 - _time_between(1, H)) % _cycle(H, 0.6)[0]
        return 10 / (1 + (10 / (0.4 * H) - 1) * jnp.exp(-0.8 * since))

    end, H = lambda H: je.simulate(harvested, {"H": H}, t=[0, 20]).y["N"][-1], jnp.array([3.0, 8.0])
    assert_allclose(*(jax.jit(jax.vmap(jax.value_and_grad(f)))(H) for f in (end, exact)), rtol=1e-6)


def test_fishing_that_opens_at_one_threshold_and_closes_at_another_cycles():
    opens = je.Pulse(lambda t, y, p: {"on": 1.0}, when=lambda t, y, p: y.N - p.H)
    closes = je.Pulse(lambda t, y, p: {"on": 0.0}, when=lambda t, y, p: p.L - y.N)
    rates = lambda t, y, p: {"N": y.N * (1 - y.N - p.E * y.on), "on": 0.0}
    model = je.Model(rates, {"N": 0.3, "on": 0.0}, {"E": 0.9, "L": 0.3, "H": 0.8}, pulses=[opens, closes])

    def exact(p):
        leg = lambda r: jnp.log(p["H"] * (r - p["L"]) / (p["L"] * (r - p["H"]))) / r
        period = leg(1) - leg(1 - p["E"])
        return jnp.array([period, -leg(1 - p["E"]) / period])

    def found(p):
        cycle = je.attractor(model, p)
        return jnp.array([cycle.period, cycle.mean["on"]])

    p = {name: float(value) for name, value in model.params.items()}
    assert_allclose(found(p), exact(p), rtol=1e-7)
    assert_allclose(*(jax.tree.leaves(jax.jacfwd(f)(p)) for f in (found, exact)), rtol=1e-6)


def test_a_peak_that_only_just_passes_the_threshold_counts():
    count = je.Pulse(lambda t, y, p: {"n": y.n + 1}, when=lambda t, y, p: y.x - p.H)
    model = je.Model(
        lambda t, y, p: {"x": y.v, "v": -y.x, "n": 0.0}, {"x": 0.0, "v": 1.0, "n": 0.0}, {"H": 1.0}, pulses=[count]
    )
    run = je.simulate(model, {"H": [-1 + 1e-5, 0.5, 1 - 1e-5, 1 + 1e-5]}, t=[0, 20 * np.pi])
    assert run.y["n"][:, -1].tolist() == [10, 10, 10, 0]


def test_a_pulse_that_lifts_a_state_over_the_threshold_sets_it_off():
    stocking = je.Pulse(lambda t, y, p: {"N": y.N + 9}, at=1)
    rates = lambda t, y, p: {"N": 0.0, "M": 0.0}
    model = je.Model(rates, {"N": 1.0, "M": 1.0}, {"H": 8.0, "q": 0.6}, pulses=[harvest, stocking])
    assert_allclose(je.simulate(model, t=[0, 1, 2]).y["N"], [1, 1, 4])


def test_a_delay_model_remembers_a_harvest():
    halved = je.Pulse(lambda t, y, p: {"N": y.N / 2}, when=lambda t, y, p: y.N - p.H)
    rates = lambda t, y, p, past: {"N": 1.0, "sum": past(t - 1).N}
    model = je.Model(rates, {"N": 0.0, "sum": 0.0}, {"H": 2.0}, pulses=[halved])
    total = lambda H: je.simulate(model, {"H": H}, t=[0, 3.5]).y["sum"][-1]
    exact = lambda H: 2.5**2 / 2 - H / 2 * (2.5 - H)
    assert_allclose(jax.value_and_grad(total)(2.0), jax.value_and_grad(exact)(2.0), rtol=1e-6)


def test_a_fit_finds_the_threshold():
    days, first = np.arange(0, 13.0), _time_between(1, 8)
    since = np.where(days < first, days - _time_between(1, 3.2), (days - first) % _time_between(3.2, 8))
    table = {"day": days, "N": 10 / (1 + (10 / 3.2 - 1) * np.exp(-0.8 * since))}
    model = je.Model(_rates, {"N": 1.0, "M": 0.1}, {"H": 7.95, "q": 0.6}, pulses=[harvest])
    found = je.fit(model, table, free=["H"], starts=1)
    assert_allclose(found.params["H"], 8, rtol=1e-5)


def test_bounces_that_pile_up_get_a_status_at_the_time_at_which_they_do():
    bounce = je.Pulse(lambda t, y, p: {"v": -p.e * y.v}, when=lambda t, y, p: -y.x)
    model = je.Model(lambda t, y, p: {"x": y.v, "v": -2.0}, {"x": 1.0, "v": 0.0}, {"e": 0.5}, pulses=[bounce])
    e = np.array([0, 1e-4, 0.01, 0.5, 0.9])
    run = je.simulate(model, {"e": e}, t=[0, 30], max_steps=5000)
    assert (run.status == Status.EVENTS_PILE_UP).all()
    assert_allclose(run.reached, (1 + e) / (1 - e), rtol=1e-5)


@pytest.mark.parametrize("when", [lambda t, y, p: y.N > 1, lambda t, y, p: jnp.stack([y.N, y.N]), lambda y: y.N])
def test_a_condition_that_is_not_one_number_is_refused(when):
    with pytest.raises(je.InputError, match=r"y\.N - p\.H"):
        je.Model(_rates, {"N": 1.0, "M": 1.0}, pulses=[je.Pulse(lambda t, y, p: {"N": 1.0}, when=when)])
