"""Which comparisons in the rates count as jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je

TIMES, VALUES = np.array([0.0, 2.0, 5.0]), np.array([1.0, 3.0, 2.0])


def driven_by(driver):
    return je.Model(lambda t, y, p: {"N": y.N * driver(t - p.start)}, {"N": 1.0}, {"start": 2.2})


def has_jumps(model):
    return bool(model.traced.equations.switches.nodes) or any(
        node.can_jump for node in model.traced.equations.timetable.nodes
    )


@pytest.mark.parametrize("period", [None, 6.0])
def test_interpolation_has_no_jumps(period):
    driver = lambda t: jnp.interp(t, TIMES, VALUES, period=period)
    assert not has_jumps(driven_by(driver)), "JAX has renamed or moved its _interp; see _CONTINUOUS in graph.py"


@pytest.mark.parametrize("period", [None, 6.0])
def test_a_series_has_no_jumps(period):
    assert not has_jumps(driven_by(je.Series(TIMES, VALUES, period=period)))


def step_called(name):
    def step(t):
        return jnp.where(t < 0, 0.5, -0.25)

    step.__name__ = step.__qualname__ = name
    return jax.jit(step)


@pytest.mark.parametrize("name", ["_interp", "interpolated"])
def test_a_users_function_of_the_same_name_keeps_its_jumps(name):
    assert has_jumps(driven_by(step_called(name)))


def test_the_time_of_such_a_jump_has_its_derivative():
    model = driven_by(step_called("interpolated"))
    final = lambda start: je.simulate(model, {"start": start}, t=np.arange(6.0)).log_y["N"][-1]
    assert_allclose(jax.grad(final)(2.2), 0.5 + 0.25, rtol=1e-6)


@pytest.mark.parametrize(
    ("exponent", "is_watched"),
    [
        (lambda t, p: jnp.sin(t) - 1, False),
        (lambda t, p: 0.5 * jnp.sin(t) - jnp.cos(p.a * t), False),
        (lambda t, p: 50 * (jnp.sin(t) - 1), True),
        (lambda t, p: p.a * jnp.sin(t), True),
        (lambda t, p: 0.1 * t + jnp.sin(t), True),
    ],
)
def test_only_an_exponential_that_could_make_a_burst_is_watched(exponent, is_watched):
    model = je.Model(lambda t, y, p: {"N": jnp.exp(exponent(t, p)) - p.a * y.N}, {"N": 1.0}, {"a": 1.0})
    assert model.traced.equations.timetable.is_empty != is_watched
