"""The mechanisms of models whose states or rates jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je


def _rates(t, y, p):
    return {"N": y.N * (1 - y.N - p.a * y.M), "M": y.M * (0.9 - y.M - 0.5 * y.N**p.power)}


def _mown(**timing):
    mowing = je.Pulse(lambda t, y, p: {"N": p.kept * y.N, "M": 0.8 * y.M}, **timing)
    return je.Model(_rates, {"N": 0.3, "M": 0.3}, {"a": 0.4, "power": 2.0, "kept": 0.6}, pulses=[mowing])


def _terms(kept, period, high):
    """Between pulses N is logistic, so N (1 - N) adds up to its rise."""
    mean = 1 + jnp.log(kept) / period
    variance = mean - (1 - kept) * high / period - mean**2
    return jnp.array([0.9 - 0.5 * mean**2 - (1 - mean), -0.5 * variance, jnp.log(0.8 / kept) / period])


def _found(model, kept):
    return jnp.array(list(je.mechanisms.decompose(model, {"kept": kept}, invader="M").terms.values()))


@pytest.mark.slow
def test_pulses_at_set_times_are_a_term_with_derivatives():
    model, exact = _mown(every=2.0), lambda q: _terms(q, 2.0, (q * np.exp(2) - 1) / (q * (np.exp(2) - 1)))
    assert list(je.mechanisms.decompose(model, invader="M").terms)[-1] == "pulses"
    assert_allclose(*(jax.jvp(f, (0.6,), (1.0,)) for f in (lambda q: _found(model, q), exact)), rtol=1e-6)


@pytest.mark.slow
def test_pulses_at_a_threshold_are_a_term_with_derivatives():
    model = _mown(when=lambda t, y, p: y.N - 0.8)
    exact = lambda q: _terms(q, jnp.log((1 - 0.8 * q) / (0.2 * q)), 0.8)
    assert_allclose(*(jax.jvp(f, (0.6,), (1.0,)) for f in (lambda q: _found(model, q), exact)), rtol=1e-6)


def test_niche_differences_count_what_the_pulses_take():
    found = je.mechanisms.niche_and_fitness(_mown(every=2.0), {"power": 1.0})
    assert_allclose(list(found.intrinsic_rate.values()), [1 + np.log(0.6) / 2, 0.9 + np.log(0.8) / 2], rtol=1e-7)
    assert_allclose(list(found.niche.values()), 1 - np.sqrt(0.4 * 0.5), rtol=1e-6)


def test_a_very_short_season_has_its_whole_share():
    def rates(t, y, p):
        burst = jnp.where((t % 1 > 0.37) & (t % 1 < 0.37 + 1e-4), 1000.0, 0.0)
        return {"N": y.N * (1 - y.N), "M": y.M * (1.2 + burst - y.N)}

    found = je.mechanisms.decompose(je.Model(rates, {"N": 0.5, "M": 0.1}, period=1.0), invader="M")
    assert_allclose([found.rate, found.fluctuation_free], 0.3, rtol=1e-7)
