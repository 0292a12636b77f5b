import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.execution import chunks, neighbours
from jaxeco.system.members import gather
from tests.examples import consumers, logistic


def test_new_values_a_new_batch_size_and_an_equal_model_compile_nothing(compiles):
    make = lambda: je.Model(lambda t, y, p: {"N": p.r * y.N * (1.25 - y.N)}, {"N": 0.1}, {"r": 1.0})
    je.simulate(make(), {"r": np.linspace(1, 2, 100)}, t=[0, 1])
    assert compiles
    compiles.clear()
    assert je.simulate(make(), {"r": np.linspace(2, 3, 777)}, t=[0, 2]).ok.shape == (777,)
    assert not compiles


def test_a_new_grid_of_a_scan_compiles_nothing(compiles):
    je.scan(consumers, {"d1": np.linspace(0.02, 0.1, 8), "d2": np.linspace(0.05, 1.1, 7)})
    compiles.clear()
    assert je.scan(consumers, {"b": np.linspace(1, 10, 9), "d2": np.linspace(0.1, 0.9, 5)}).outcome.shape == (9, 5)
    assert not compiles


def test_models_that_differ_in_a_constant_do_not_share_a_program():
    ends = [
        je.simulate(je.Model(lambda t, y, p, k=k: {"N": k * y.N}, {"N": 1.0}), t=[0, 1]).log_y["N"][-1]
        for k in (1.0, 1 + 1e-9)
    ]
    assert_allclose(ends[1] - ends[0], 1e-9, rtol=1e-4)


def test_results_do_not_depend_on_the_number_of_threads_or_on_neighbours(monkeypatch):
    r = np.linspace(0.1, 3, 1000)
    run = lambda r: np.asarray(je.simulate(logistic, {"r": r}, t=[0, 5]).y["N"])
    together = run(r)
    monkeypatch.setattr(chunks, "cores", lambda: 1)
    assert np.array_equal(run(r[::-1])[::-1], together)
    assert_allclose(jax.jit(lambda r: je.simulate(logistic, {"r": r}, t=[0, 5]).y["N"])(r), together, rtol=1e-9)


def test_a_question_with_plain_values_may_be_asked_inside_jit():
    assert_allclose(jax.jit(lambda x: x * je.simulate(logistic, t=[0, 50]).y["N"][-1])(2.0), 2)


@pytest.mark.parametrize(
    "question",
    [
        lambda p: je.simulate(consumers, p, t=[0, 1.0]).y["N"][-1],
        lambda p: je.equilibrium(consumers, p).eigenvalues[0].real,
        lambda p: je.attractor(consumers, p).period,
        lambda p: je.invasion_rate(consumers, p, invader="P2").rate,
    ],
    ids=["simulate", "equilibrium", "attractor", "invasion_rate"],
)
def test_every_question_exports_for_cuda(question):
    function = jax.jit(jax.vmap(lambda b: question({"b": b})))
    assert "callback" not in jax.export.export(function, platforms=["cuda"])(jnp.ones(2)).mlir_module()


@pytest.mark.parametrize(("choice", "dtype"), [({}, "float64"), ({"JAX_ENABLE_X64": "0"}, "float32")])
def test_doubles_are_turned_on_unless_the_user_chose(choice, dtype):
    code = (
        "import jax, jaxeco as je;"
        "m = je.Model(lambda t, y, p: {'N': y.N * (2 - y.N), 'M': y.M * (3 - y.N)}, {'N': 0.1, 'M': 1});"
        "r = je.invasion_rate(m, invader='M').rate; print(r.dtype, round(float(r), 4))"
    )
    env = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"} | choice
    assert subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True).stdout.split() == [
        dtype,
        "1.0",
    ]


def test_members_of_a_grid_step_together_in_square_tiles():
    members, _ = gather(logistic, {"r": np.arange(1.0, 5)[:, None], "K": np.arange(1.0, 5)}, None, rtol=0.1, atol=None)
    tiles = neighbours.in_order((members,), np.arange(16)).reshape(4, 4)
    assert sorted(np.sort(tiles).tolist()) == [[0, 1, 4, 5], [2, 3, 6, 7], [8, 9, 12, 13], [10, 11, 14, 15]]
