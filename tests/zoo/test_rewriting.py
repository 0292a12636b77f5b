"""One predator with a type III response, written in five ways, gets one set of answers."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxeco as je
from tests.zoo.comparison import meanings

START, PARAMS = np.array([0.5, 0.2]), {"K": 2.0, "d": 0.4}
CELLS, GRAMS, HOURS = 1e9, 1e-6, 24.0  # of prey, predators and time, in each of the plain model's units


def plain(t, y, p):
    eaten = y.N**2 / (1 + y.N**2)
    return {"N": y.N * (1 - y.N / p.K) - eaten * y.P, "P": y.P * (eaten - p.d)}


def exponent_as_parameter(t, y, p):
    eaten = y.N**p.h / (1 + y.N**p.h)
    return {"N": y.N * (1 - y.N / p.K) - eaten * y.P, "P": y.P * (eaten - p.d)}


def other_units(t, y, p):
    eaten = y.N**2 / (CELLS**2 + y.N**2)
    return {
        "N": (y.N * (1 - y.N / (p.K * CELLS)) - CELLS / GRAMS * eaten * y.P) / HOURS,
        "P": y.P * (eaten - p.d) / HOURS,
    }


def as_vector(t, y, p):
    eaten = y.x[0] ** 2 / (1 + y.x[0] ** 2) * y.x[1]
    return {"x": y.x * (jnp.array([1, -p.d]) - jnp.array([1 / p.K, 0]) * y.x) + jnp.array([-1, 1]) * eaten}


def multiplied_out(t, y, p):
    return {
        "N": y.N - y.N * y.N / p.K - y.P * y.N * y.N / (1 + y.N * y.N),
        "P": (y.P * y.N * y.N - p.d * y.P - p.d * y.P * y.N * y.N) / (1 + y.N * y.N),
    }


class Writing(NamedTuple):
    rates: Callable
    species: tuple[str, str] = ("N", "P")
    units: tuple[float, float] = (1.0, 1.0)
    time: float = 1.0


REWRITTEN = [
    Writing(exponent_as_parameter),
    Writing(other_units, units=(CELLS, GRAMS), time=HOURS),
    Writing(as_vector, species=("x[0]", "x[1]")),
    Writing(multiplied_out),
]
named = lambda writing: writing.rates.__name__


@functools.cache
def model_of(writing):
    start = START * writing.units
    states = {"x": start} if writing.rates is as_vector else dict(zip(writing.species, start, strict=True))
    return je.Model(writing.rates, states, PARAMS | ({"h": 2.0} if writing.rates is exponent_as_parameter else {}))


@pytest.mark.parametrize("writing", [Writing(plain), *REWRITTEN], ids=named)
def test_rewriting_changes_neither_the_species_nor_a_run_to_any_depth(writing):
    def per_capita(t, logs):
        N, P = np.exp(logs)
        return [1 - N / 2 - N * P / (1 + N**2), N**2 / (1 + N**2) - 1.8]

    times = np.array([0.0, 5, 1000])  # by then the starving predator is far below the smallest float
    right = solve_ivp(per_capita, (0, 1000), np.log(START), "DOP853", times, rtol=1e-12, atol=1e-12).y.T
    model = model_of(writing)
    assert tuple(model.species) == writing.species
    run = je.simulate(model, {"d": 1.8}, t=times * writing.time)
    logs = np.column_stack([run.log_y[name] for name in model.states])
    np.testing.assert_allclose(logs - np.log(writing.units), right, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("writing", REWRITTEN, ids=named)
def test_rewriting_changes_no_outcome_and_no_invasion_rate(writing):
    K, d = np.array([0.7, 1.6, 9.0]), np.array([0.23, 0.61, 0.83])  # the predator cycles at K = 9, d = 0.61
    result = je.scan(model_of(writing), {"K": K, "d": d}, progress=False)
    predator = (K**2 / (1 + K**2))[:, None] - d
    right = np.where(predator > 0, "coexistence", f"{writing.species[0]}_wins")
    assert meanings(result.outcome).tolist() == right.tolist()
    rates = np.stack([np.ones_like(predator), predator], axis=-1)
    np.testing.assert_allclose(result.invasion_rate.values * writing.time, rates, rtol=1e-6)
