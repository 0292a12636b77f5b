"""Lines of equilibria, states that only keep count, and nutrients that are used up. Expected values: closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxeco as je


def _sir(t, y, p):
    new = p.b * y.S * y.I / 1000
    return {"S": -new, "I": new - 0.25 * y.I, "R": 0.25 * y.I}


def _sis(t, y, p):
    new = p.b * y.I * (1 - y.I)
    return {"I": new - y.I, "cases": new}


sir = je.Model(_sir, {"S": 990, "I": 10, "R": 0}, {"b": 0.5})
sis = je.Model(_sis, {"I": 0.01, "cases": 0.0}, {"b": 2.0})
CONTACTS = np.array([0.2, 0.5, 2.0])
SPARED = [brentq(lambda s, b=b: np.log(s / 990) + b * (1000 - s) / 250, 1e-3, 990, xtol=1e-13) for b in CONTACTS]


def test_an_epidemic_rests_at_its_final_size():
    found = je.equilibrium(sir, {"b": CONTACTS})
    assert_allclose([found.y["S"], found.y["I"], 1000 - found.y["R"]], [SPARED, [0] * 3, SPARED], rtol=1e-8)


@pytest.mark.slow
def test_so_it_does_under_jit_and_as_an_attractor():
    assert_allclose(jax.jit(jax.vmap(lambda b: je.equilibrium(sir, {"b": b}).y["S"]))(CONTACTS), SPARED, rtol=1e-8)
    assert_allclose(1000 - je.attractor(sir, {"b": CONTACTS}).mean["R"], SPARED, rtol=1e-5)


def test_a_point_outside_the_domain_or_below_an_abundances_zero_is_no_answer():
    """Both run away from their only equilibrium."""
    capped = je.Model(lambda t, y, p: {"x": y.x - p.at}, {"x": 0.5}, {"at": 0.7}, domains={"x": (None, 1)})
    found = je.equilibrium(capped, {"at": [0.7, 2, -1]})
    assert found.ok.tolist() == [True, False, False]


def test_a_counter_spoils_no_other_answer():
    """Below b = 1 the cases add up to -log(1 - b I0 / (1 - b + b I0)) / b, less I0."""
    total = np.log1p(0.5 * 0.01 / 0.5) / 0.5 - 0.01
    point, end = je.equilibrium(sis, {"b": [2, 0.5]}), je.attractor(sis, {"b": [2, 0.5]})
    for y in (point.y, end.mean):
        assert_allclose([y["I"], y["cases"]], [[0.5, 0], [np.inf, total]], rtol=1e-6)
    assert (end.kind.tolist(), end.ok.all()) == ([je.Kind.UNBOUNDED, je.Kind.POINT], True)
    assert_allclose(point.eigenvalues, [[-1], [-0.5]])
    assert_allclose(je.invasion_rate(sis, invader="I").rate, 1)


@pytest.mark.slow
def test_beside_a_counter_the_other_states_have_derivatives():
    for ask in (lambda b: je.equilibrium(sis, {"b": b}).y, lambda b: je.attractor(sis, {"b": b}).mean):
        slopes = jax.jit(jax.vmap(jax.jacfwd(ask)))(jnp.array([2.0, 4]))
        assert_allclose(slopes["I"], [1 / 4, 1 / 16])
        assert np.isnan(slopes["cases"]).all()


@pytest.mark.slow
def test_on_a_cycle_a_counter_may_grow_or_only_swing():
    def rates(t, y, p):
        season = jnp.cos(2 * jnp.pi * t)
        return {"N": y.N * (1 + season - y.N), "yield": y.N, "balance": season}

    found = je.attractor(je.Model(rates, {"N": 0.5, "yield": 0.0, "balance": 0.0}, period=1.0))
    assert_allclose([found.period, found.mean["N"], found.mean["yield"]], [1, 1, np.inf], rtol=1e-7)
    assert_allclose(found.max["balance"], 1 / (2 * np.pi), rtol=1e-6)


def test_a_nutrient_that_is_used_up_at_once_costs_few_steps():
    def rates(t, y, p):
        growth = y.S / (p.K + y.S) * y.X
        return {"S": -2 * growth, "X": growth}

    transfer = je.Pulse(lambda t, y, p: {"S": y.S / 100 + 9.9, "X": y.X / 100}, every=24)
    model = je.Model(rates, {"S": 10.0, "X": 0.05}, {"K": 1.0}, pulses=[transfer])
    assert_allclose(je.attractor(model, {"K": [1, 1e-3, 1e-6]}).max["X"], 5, rtol=1e-7)
