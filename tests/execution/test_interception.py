"""What the interception of questions needs from JAX, and what it does for a user's own measure."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.execution import interception
from tests.examples import logistic

POINT = np.array([1.0, 2.0, 3.0])
TRANSFORMATIONS = {
    "vmap": lambda function: jax.vmap(function)(POINT),
    "jacfwd": lambda function: jax.jacfwd(function)(POINT),
    "grad": lambda function: jax.grad(lambda x: function(x).sum())(POINT),
    "jit": lambda function: jax.jit(function)(POINT),
}


def within(transformation, check):
    def function(x):
        check(x)
        return x

    TRANSFORMATIONS[transformation](function)


@pytest.mark.parametrize(
    ("transformation", "attribute", "means_the_same"),
    [
        ("vmap", "val", lambda value, x: np.array_equal(value, POINT)),
        ("vmap", "batch_dim", lambda value, x: value == 0),
        ("vmap", "_trace", lambda value, x: value is (-x)._trace),
        ("jit", "_trace", lambda value, x: value is (-x)._trace),
        ("jacfwd", "primal", lambda value, x: np.array_equal(value, POINT)),
        ("grad", "primal", lambda value, x: np.array_equal(value, POINT)),
    ],
)
def test_jax_still_has_each_private_attribute_that_is_read(transformation, attribute, means_the_same):
    def check(x):
        what = f"`{attribute}` of the tracers of {transformation}, which jaxeco/execution/interception.py reads"
        assert hasattr(x, attribute), f"JAX {jax.__version__} has no {what}"
        assert means_the_same(getattr(x, attribute), x), f"JAX {jax.__version__} has changed {what}"

    within(transformation, check)


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
def test_each_kind_of_tracer_is_recognised(transformation):
    def check(x):
        assert interception.vmap_length({"x": x, "plain": POINT}) == (3 if transformation == "vmap" else 0)
        assert isinstance(interception._primal(x), jax.core.Tracer) == (transformation in ("vmap", "jit"))

    within(transformation, check)


def test_no_other_file_reads_those_attributes():
    """`val` is no use without `batch_dim`, and is also the public name of a jaxpr's literal."""
    reads = re.compile(r"""(?<!self)[."'](_trace|primal|batch_dim)\b""")
    files = Path(je.__file__).parent.rglob("*.py")
    assert [path.name for path in files if reads.search(path.read_text(encoding="utf-8"))] == ["interception.py"]


@pytest.mark.parametrize("convert", [lambda x: x, float], ids=["JAX", "plain Python"])
def test_a_question_is_asked_once_for_all_members_and_its_times_stay_whole(convert, monkeypatch):
    """As many members as times, so that no shape tells the two axes apart."""
    sizes, answer, r = [], interception.QuestionCall.answer, np.array([0.5, 1.0, 2.0])

    def counting(call):
        sizes.append(np.size(call.params["r"]))
        return answer(call)

    def measure(model, params):
        run = je.simulate(model, params, t=[0, 1, 5])
        return {"last": convert(run.y["N"][-1]), "end": run.t[-1]}

    monkeypatch.setattr(interception.QuestionCall, "answer", counting)
    result = je.ensemble(logistic, {"r": r}, measure)
    assert [size for size in sizes if size > 1] == [3]
    assert_allclose(result["last"], 1 / (1 + 9 * np.exp(-5 * r)), rtol=1e-7)
    assert (result["end"] == 5).all()


def test_a_copy_of_a_measures_params_may_hold_starting_values_where_nothing_is_intercepted():
    def measure(model, params):
        with interception.not_intercepted():
            return je.simulate(model, {**params, "K": 2.0}, t=[0, 1, 5]).y["N"][0]

    assert_allclose(je.ensemble(logistic, {"N": [0.3, 0.4]}, lambda m, p: float(measure(m, p)))["value"], [0.3, 0.4])
    with pytest.raises(je.InputError, match="'N' is a state"):
        measure(logistic, {"N": 0.3})
