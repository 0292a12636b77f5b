"""A window that a state passes through is not stepped over, however brief the visit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

import jaxeco as je


def _counting(inside):
    rates = lambda t, y, p: {"age": 1.0, "time": jnp.where(inside(y.age, p), 1.0, 0.0)}
    return je.Model(rates, {"age": 0.0, "time": 0.0}, {"start": 20.0, "width": 1.0})


once = _counting(lambda age, p: (age > p.start) & (age < p.start + p.width))
yearly = _counting(lambda age, p: (age % 100 > p.start) & (age % 100 < p.start + p.width))
at_peaks = _counting(lambda age, p: jnp.cos(age - p.start) > jnp.cos(p.width / 2))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(1, 90), st.floats(-3, 0))
def test_a_window_in_a_state_is_met_wherever_it_lies(start, power):
    params = {"start": start, "width": 10**power}
    time_inside = lambda model, end: je.simulate(model, params, t=[0, end]).y["time"][-1]
    assert_allclose([time_inside(once, 1000), time_inside(yearly, 1000) / 10], 10**power, rtol=1e-4)
    assert_allclose(time_inside(at_peaks, 20 * np.pi) / 10, 10**power, rtol=1e-4)


def test_the_visit_has_its_derivative():
    time_inside = lambda width: je.simulate(yearly, {"width": width}, t=[0, 1000]).y["time"][-1]
    assert_allclose(jax.jit(jax.vmap(jax.grad(time_inside)))(jnp.array([0.01, 1.0])), 10, rtol=1e-6)


def test_a_jump_inside_a_loop_is_warned_of():
    rates = lambda t, y, p: {"N": lax.fori_loop(0, 3, lambda _, x: x + jnp.where(x > 1, 1.0, 0.0), y.N)}
    with pytest.warns(UserWarning, match="inside a JAX loop"):
        je.Model(rates, {"N": 0.5})
