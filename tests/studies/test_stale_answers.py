"""A store, a kept program or a worker never answers for a model or a measure other than the one asked about."""

import functools
import os
import subprocess
import sys
import threading
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import jaxeco as je
from jaxeco.execution import cluster, kept_programs
from jaxeco.execution.fingerprints import digest, unseen
from tests.examples import logistic

DRAWS = {"r": np.array([1.0, 3.0])}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


def rate(model, params):
    return params["r"]


def competitors(matrix):
    return je.Model(lambda t, y, p: {"N": p.r * y.N * (1 - matrix @ y.N)}, {"N": np.array([0.1, 0.2])}, {"r": 1.0})


def test_editing_an_array_changes_no_earlier_model():
    matrix = np.array([[1.0, 0.5], [0.5, 1.0]])
    weak = competitors(matrix)
    matrix[0, 1] = 1.5
    np.testing.assert_allclose(je.simulate(weak, t=[0, 200]).y["N"][-1], 2 / 3, rtol=1e-7)


def test_a_worker_refuses_a_model_whose_array_was_edited():
    matrix = np.array([[1.0, 0.5], [0.5, 1.0]])
    weak = competitors(matrix)
    assert cluster._unpacked(cluster._packed(weak), "double").traced.equations == weak.traced.equations
    matrix[0, 1] = 1.5
    with pytest.raises(je.InputError, match=r"edited since.*Make the Model again"):
        cluster._unpacked(cluster._packed(weak), "double")


def growth(capacity=lambda t: 1.0, **options):
    return je.Model(lambda t, y, p: {"N": p.r * y.N * (1 - y.N / capacity(t))}, {"N": 0.5}, {"r": 3.0}, **options)


def delayed(**options):
    return je.Model(lambda t, y, p, past: {"N": p.r * y.N * (1 - past(t - 1).N)}, {"N": 1.0}, {"r": 1.0}, **options)


def in_cond(level):
    return lambda t: jax.lax.cond(t < 1, lambda t: 1.0, je.Series([0, 5, 10], [level] * 3), t)


def by_callback(level):
    table = {"level": [level]}
    return lambda t: jax.pure_callback(lambda t: t * 0 + table["level"][0], t, t, vmap_method="sequential")


MODELS = {
    "cond": lambda x: growth(in_cond(x)),
    "piecewise": lambda x: growth(lambda t: jnp.piecewise(t, [t < 1], [1.0, je.Series([0, 10], [x, x])])),
    "checkpoint": lambda x: growth(jax.checkpoint(je.Series([0, 10], [x, x]))),
    "callback": lambda x: growth(by_callback(x)),
    "pulse": lambda x: growth(pulses=[je.Pulse(lambda t, y, p: {"N": y.N / in_cond(x)(t)}, at=2)]),
    "callback in a pulse": lambda x: growth(pulses=[je.Pulse(lambda t, y, p: {"N": y.N / by_callback(x)(t)}, at=2)]),
    "time of a pulse": lambda x: growth(pulses=[je.Pulse(lambda t, y, p: {"N": y.N / 2}, at=x)]),
    "history": lambda x: delayed(history=lambda t, p: {"N": in_cond(x)(t)}),
    "extinction": lambda x: growth(extinction=x / 100),
    "domain": lambda x: growth(domains={"N": (0, x)}),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_store_knows_its_own_model_and_no_other(model, store):
    first = je.ensemble(model(2.0), DRAWS, rate, out=store)
    assert je.ensemble(model(2.0), DRAWS, rate, out=store).identical(first)
    with pytest.raises(je.InputError, match="another model"):
        je.ensemble(model(7.0), DRAWS, rate, out=store)


def test_a_program_is_kept_under_its_own_model_or_not_at_all():
    place = lambda model: kept_programs._place((model.traced.equations,), tuple(jax.devices("cpu")[:1]))
    assert place(growth(in_cond(2.0))) == place(growth(in_cond(2.0))) != place(growth(in_cond(7.0)))
    assert place(growth(by_callback(2.0))) is None


class Holder:
    def __init__(self, level):
        self.level = level

    def __call__(self):
        return self.level


def module_with(level):
    module = types.ModuleType("settings")
    exec(f"LEVEL = [{level}]\ndef level():\n    return LEVEL[0]", vars(module))
    return module


def closing_over(make, read):
    return lambda level: (lambda held: lambda: read(held))(make(level))


def class_with(level):
    return type("Limits", (), {"level": level, "get": classmethod(lambda cls: cls.level)})


HIDING_PLACES = {
    "array": closing_over(lambda x: np.array([x]), lambda held: held[0]),
    "list": closing_over(lambda x: [x], lambda held: held[0]),
    "dict": closing_over(lambda x: {"a": {"b": x}}, lambda held: held["a"]["b"]),
    "set": closing_over(lambda x: {x, "a", "b"} - {"a"}, lambda held: min(held - {"b"})),
    "series": closing_over(lambda x: je.Series([0, 1], [x, x]), lambda held: float(held(0))),
    "long table": closing_over(lambda x: pd.DataFrame({"a": np.eye(999)[500] * x}), lambda held: held.a[500]),
    "spline": closing_over(lambda x: CubicSpline([0, 1], [x, x]), lambda held: held(0)),
    "object": Holder,
    "method": lambda x: Holder(x).__call__,
    "class": lambda x: class_with(x).get,
    "partial": lambda x: functools.partial(max, x, 0),
    "cache": lambda x: functools.cache(lambda: x),
    "jit": lambda x: jax.jit(lambda: x),
    "module": lambda x: (lambda module: lambda: module.level())(module_with(x)),
    "other file": lambda x: module_with(x).level,
}


def capped(level):
    """In plain Python. The first member does not betray the level."""
    return lambda model, params: float(level()) if float(params["r"]) > 2 else 0.0


@pytest.mark.parametrize("hide", HIDING_PLACES.values(), ids=HIDING_PLACES)
def test_a_store_knows_its_own_measure_and_no_other(hide, store):
    for _ in range(2):
        assert je.ensemble(logistic, DRAWS, capped(hide(2.0)), out=store)["value"].values.tolist() == [0, 2]
    with pytest.raises(je.InputError, match="another measure"):
        je.ensemble(logistic, DRAWS, capped(hide(7.0)), out=store)


TIMED_MEASURES = ("final", "means_and_extremes", "survivors", "time_below", "trajectory")


def test_ready_measures_that_differ_in_anything_have_different_hashes():
    """Also in what their text leaves out: the times between the ends, the states, and the later digits."""
    measures = je.measures
    ready = [getattr(measures, name)(t) for name in TIMED_MEASURES for t in (5, 5 + 1e-9)]
    ready += [measures.trajectory([0, t, 5], states) for t in (1, 2) for states in (None, "N")]
    ready += [measures.survivors(5, 1e-6 + 1e-15), measures.time_below(5, 1e-6 + 1e-15)]
    assert len(set(map(digest, ready))) == len(ready)


def hashes():
    timed = [getattr(je.measures, name)(5) for name in TIMED_MEASURES]
    long_run = [je.measures.attractor(), je.measures.invasion_rates(), je.measures.outcome()]
    ready = *timed, *long_run, growth(by_callback(2.0))
    return [digest(each) for each in (*ready, *(capped(hide(2.0)) for hide in HIDING_PLACES.values()))]


def test_another_process_recognises_the_same_measures():
    root = Path(je.__file__).parents[1]
    script = f"from {__name__} import hashes; print(hashes())"
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    run = subprocess.run([sys.executable, "-c", script], cwd=root, env=environment, capture_output=True, check=True)
    assert run.stdout.decode().strip() == str(hashes())
    assert not any(map(unseen, hashes()))


def test_notes_that_a_measure_only_adds_to_do_not_count(store):
    notes = []

    def noting(model, params):
        notes.append(float(params["r"]))
        return params["r"]

    assert je.ensemble(logistic, DRAWS, noting, out=store).identical(je.ensemble(logistic, DRAWS, noting, out=store))


@pytest.mark.parametrize("cause", ["a lock", "loadtxt"])
def test_a_store_never_answers_for_a_measure_that_cannot_be_seen_whole(cause, store, tmp_path):
    lock, file = threading.Lock(), tmp_path / "level.txt"
    measure = capped((lambda: np.loadtxt(file)) if cause == "loadtxt" else lambda: 2 + lock.locked())
    file.write_text("2")
    with pytest.warns(UserWarning, match=f"cannot be resumed.*{cause}"):
        first = je.ensemble(logistic, DRAWS, measure, out=store)
    with pytest.raises(je.InputError, match=f"cannot be known to answer.*{cause}"):
        je.ensemble(logistic, DRAWS, measure, out=store)
    assert je.load(store).identical(first)


def test_a_store_with_other_row_labels_is_refused(store):
    je.ensemble(logistic, pd.DataFrame(DRAWS | {"site": ["a", "b"]}), rate, out=store)
    with pytest.raises(je.InputError, match="column site"):
        je.ensemble(logistic, pd.DataFrame(DRAWS | {"site": ["b", "a"]}), rate, out=store)
