"""Questions get the same answers from either compiler, and a model that only XLA can compile is left to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je
from jaxeco.native import machine


def ivlev(t, y, p):
    f = 1 - jnp.exp(-p.c * y.R)
    return {"R": y.R * (1 - y.R) - f * y.A - y.R * y.B, "A": y.A * (f - p.d), "B": y.B * (y.R - 0.3)}


@pytest.fixture
def compiled_here(monkeypatch):
    """A list that grows whenever jaxeco's own compiler runs."""
    seen, object_code = [], machine.object_code
    monkeypatch.setenv("JAXECO_CACHE", "off")
    monkeypatch.setattr(machine, "object_code", lambda text: seen.append(len(text)) or object_code(text))
    return seen


def test_invasion_rates_on_points_and_cycles_do_not_depend_on_the_compiler(monkeypatch, compiled_here):
    model = je.Model(ivlev, {"R": 0.5, "A": 0.1, "B": 0.1}, {"c": 5.0, "d": 0.5}, ["A", "B"])
    ask = lambda: je.invasion_rate(model, {"d": np.linspace(0.5, 0.98, 9)}, invader="B")
    ours, count = ask(), len(compiled_here)
    monkeypatch.setenv("JAXECO_COMPILER", "xla")
    theirs = ask()
    assert 0 < count == len(compiled_here)
    assert set(ours.kind.tolist()) == {je.Kind.POINT, je.Kind.CYCLE} and (ours.kind == theirs.kind).all()
    assert (abs(ours.rate - theirs.rate) <= ours.error + theirs.error).all()


def test_a_model_with_an_operation_that_has_no_rule_is_left_to_xla(compiled_here):
    model = je.Model(lambda t, y, p: {"N": -jnp.exp(jax.scipy.special.gammaln(p.k)) * y.N}, {"N": 1.0}, {"k": 4.0})
    assert je.simulate(model, t=[0, 1]).log_y["N"][-1] == pytest.approx(-6)
    assert not compiled_here


def test_a_fault_in_the_compiler_costs_a_warning_and_not_the_answer(monkeypatch):
    monkeypatch.setattr(machine, "object_code", lambda text: 1 / 0)
    model = je.Model(lambda t, y, p: {"N": -1.375 * y.N}, {"N": 1.0})
    with pytest.warns(UserWarning, match="JAXECO_COMPILER=xla"):
        assert je.simulate(model, t=[0, 1]).log_y["N"][-1] == pytest.approx(-1.375)
