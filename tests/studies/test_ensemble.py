import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.execution import interception
from tests.examples import chemostat, logistic

T = np.linspace(0, 5, 51)
DRAWS = je.draws.sobol({"r": (0.5, 2), "N": (0.01, 0.5, "log")}, 300)


def exact(r=DRAWS["r"], N=DRAWS["N"], K=1.0, t=5.0):
    return K / (1 + (K / N - 1) * np.exp(-r * t))


def run(model, params):
    return je.simulate(model, params, t=T).y["N"]


def last(model, params):
    return {"last": run(model, params)[-1]}


def doubled(model, params):
    return {f"twice_{name}": 2 * value for name, value in params.items()}


@pytest.mark.parametrize(
    "measure",
    [
        last,
        lambda m, p: {"last": run(m, p)[..., -1]},
        lambda m, p: {"last": run(m, p)[:, -1]},
        lambda m, p: {"last": run(m, p).max()},
        lambda m, p: {"last": float(np.asarray(run(m, p))[-1]) if p["r"] > 0 else 0},
        lambda m, p: {"last": run(m, {**p, "K": np.array([2.0, 1.0])})[1, -1]},
    ],
    ids=["one member", "either", "a batch", "reduced", "plain Python", "its own batch"],
)
def test_a_measure_means_the_same_however_it_is_written(measure):
    result = je.ensemble(logistic, DRAWS, measure)
    assert_allclose(result["last"], exact(), rtol=1e-7)
    assert result["last"].dims == ("member",)
    assert np.array_equal(result["N_start"], DRAWS["N"])
    assert not result.status.any()


def test_one_question_may_feed_the_next():
    def twice(model, params):
        return je.simulate(model, {"r": params["r"]}, y0={"N": run(model, params)[-1]}, t=T).y["N"][-1]

    assert_allclose(je.ensemble(logistic, DRAWS, twice)["value"], exact(t=10), rtol=1e-7)


@pytest.mark.slow
def test_a_measure_may_differentiate_its_question():
    slope = lambda m, p: jax.grad(lambda r: run(m, {**p, "r": r})[-1])(p["r"])
    result = je.ensemble(logistic, DRAWS, slope, rtol=1e-10)
    assert_allclose(result["value"], 5 * exact() * (1 - exact()), rtol=1e-7)


def test_a_measure_under_its_own_jit_is_right_but_out_of_reach_of_rtol():
    hidden = jax.jit(lambda params: run(logistic, params)[-1])
    draws = {name: x[:1] for name, x in DRAWS.items()}
    assert_allclose(je.ensemble(logistic, draws, lambda m, p: hidden(p))["value"], exact()[:1], rtol=1e-7)
    with pytest.raises(je.InputError, match="rtol cannot reach"):
        je.ensemble(logistic, draws, lambda m, p: hidden(p), rtol=1e-4)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.integers(7, 400), st.integers(0, 99))
def test_no_bit_depends_on_the_chunk_size_or_on_a_members_neighbours(chunk_size, seed):
    order = np.random.default_rng(seed).permutation(300)
    measure = lambda m, p: jnp.log(run(m, p)).sum()
    shuffled = je.ensemble(logistic, {name: x[order] for name, x in DRAWS.items()}, measure, chunk_size=chunk_size)
    assert np.array_equal(shuffled["value"], je.ensemble(logistic, DRAWS, measure)["value"][order])


def test_a_failed_member_is_nan_with_its_cause_and_spoils_no_other():
    K = np.where(np.arange(300) == 7, -0.01, 1.0)
    hiding = lambda m, p: {"last": jnp.nan_to_num(run(m, p)[-1])}
    with pytest.warns(UserWarning, match=r"1 of 300 members failed \(1 BLOW_UP\)"):
        result = je.ensemble(logistic, {**DRAWS, "K": K}, hiding)
    assert_allclose(result["last"], np.where(K < 0, np.nan, exact()), rtol=1e-7)
    assert result.status[7] == je.Status.BLOW_UP


def test_ready_measures_match_the_closed_form():
    measures = je.measures
    summaries = [measures.final(T), measures.means_and_extremes(T, after=1), measures.survivors(T, threshold=0.9)]
    result = je.ensemble(logistic, DRAWS, [measures.trajectory(T), *summaries])
    assert_allclose(result["N"].sel(time=2), exact(t=2), rtol=1e-7)
    assert_allclose([result.final_N, result.max_N, np.exp(result.log_final_N)], [exact()] * 3, rtol=1e-7)
    assert_allclose(result.min_N, exact(t=1), rtol=1e-7)
    assert_allclose(result.mean_N, 1 - np.log(exact() / exact(t=1)) / DRAWS["r"] / 4, rtol=2e-3)
    assert np.array_equal(result.survives.sel(species="N"), exact() >= 0.9)
    assert np.array_equal(result.richness, exact() >= 0.9)


def test_studies_run_a_ready_measure_and_its_slopes_without_interception(monkeypatch):
    monkeypatch.setattr(interception, "_completed", lambda *_: pytest.fail("a question was intercepted"))
    final, r = je.measures.final(5), np.array([0.5, 2.0])
    slope = lambda N: 5 * N * (1 - N)
    assert_allclose(je.ensemble(logistic, DRAWS, final).final_N, exact(), rtol=1e-7)
    local = je.sensitivity(logistic, final, params={"r": r}, wrt="r", rtol=1e-10)
    assert_allclose(local.derivative.sel(measure="final_N", parameter="r"), slope(exact(r, 0.1)), rtol=1e-7)
    screened = je.screening(logistic, {"r": (0.5, 2)}, final, 64).sel(measure="final_N")
    assert_allclose(screened.mean_derivative, np.diff(exact(r, 0.1)) / np.diff(r), rtol=1e-3)


def test_a_ready_measure_is_also_a_function_of_one_member():
    final = lambda model, params: je.measures.final(5)(model, params)["final_N"]
    N = exact(2.0, 0.1)
    assert_allclose(final(logistic, {"r": 2.0}), N, rtol=1e-7)
    assert_allclose(jax.grad(lambda r: final(logistic, {"r": r}))(2.0), 5 * N * (1 - N), rtol=1e-5)
    assert_allclose(je.ensemble(logistic, DRAWS, final)["value"], exact(), rtol=1e-7)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_solver_answers_the_questions_of_ready_and_plain_measures(precision):
    """At so loose a tolerance, each method has errors of its own."""
    draws, times = {"r": np.array([0.5, 2.0])}, [0, 5]
    in_jax = lambda m, p: {"in_jax": je.simulate(m, p, t=times).y["N"][-1]}
    in_python = lambda m, p: {"in_python": float(in_jax(m, p)["in_jax"])}
    measures = [je.measures.final(5), in_jax, in_python]
    result = je.ensemble(logistic, draws, measures, rtol=1e-2, solver="Heun", precision=precision)
    by_heun = je.simulate(logistic, draws, t=times, rtol=1e-2, solver="Heun").y["N"][:, -1]
    built_in = je.simulate(logistic, draws, t=times, rtol=1e-2).y["N"][:, -1]
    assert np.abs(by_heun / built_in - 1).max() > 1e-3
    assert_allclose([result.final_N, result.in_jax, result.in_python], [by_heun] * 3, rtol=1e-5)
    assert result.solver == "Heun"


def test_the_time_below_a_threshold_is_that_of_exponential_decay():
    r = -np.linspace(0.1, 9, 300)
    result = je.ensemble(logistic, {"r": r}, je.measures.time_below(T, 1e-6), params={"K": 1e12}, y0={"N": 1})
    crossing = np.log(1e-6) / r
    assert_allclose(result.time_below[:, 0], np.where(crossing < 5, crossing, np.inf), rtol=1e-7)


def test_long_run_measures_match_lotka_and_volterra():
    rates = lambda t, y, p: {"A": y.A * (1 - y.A - p.a * y.B), "B": y.B * (1 - y.B - p.b * y.A)}
    model = je.Model(rates, {"A": 0.1, "B": 0.2}, {"a": 0.5, "b": 0.5})
    draws = je.draws.grid({"a": [0.5, 1.5], "b": [0.25, 2]})
    result = je.ensemble(model, draws, je.measures.outcome())
    words = np.array(result.outcome.flag_meanings.split())[result.outcome.values]
    assert words.tolist() == ["coexistence", "A_wins", "B_wins", "priority"]
    alone = je.ensemble(model, draws, [je.measures.invasion_rates(), je.measures.attractor(absent="B")])
    for found in (result, alone):
        assert_allclose(found.invasion_rate.sel(invader=["A", "B"]).T, [1 - draws["a"], 1 - draws["b"]], rtol=1e-8)
    assert_allclose(alone.attractor_mean_A, 1)
    assert (alone.kind == je.Kind.POINT).all()


def test_single_precision_is_close_and_leaves_the_process_in_doubles():
    result = je.ensemble(logistic, DRAWS, last, precision="single")
    assert (result["last"].dtype, result.precision, jnp.ones(1).dtype) == (np.float32, "single", np.float64)
    assert_allclose(result["last"], exact(), rtol=1e-4)


def test_arrays_their_entries_and_fixed_values_reach_the_measure():
    draws = {"m": [[1, 2], [3, 4]], "k[1]": [7, 8], "x[0]": [0.5, 0.6]}
    result = je.ensemble(chemostat, draws, doubled, params={"D": 4})
    assert result.twice_m.values.tolist() == [[2, 4], [6, 8]]
    assert result.twice_k.values.tolist() == [[1, 14], [1, 16]]
    assert (result.twice_D.values.tolist(), result["twice_x[0]"].values.tolist()) == ([8, 8], [1, 1.2])
    assert json.loads(result.parameters)["D"] == 4


@pytest.mark.parametrize("suffix", [".csv", ".nc", ".zarr"])
def test_a_table_gives_the_members_and_their_labels_and_the_result_is_saved(tmp_path, suffix):
    (tmp_path / "sets.csv").write_text("id;site;D\n1;north;0,5\n2;=south;1,5\n")
    frame = pd.DataFrame({"id": [1, 2], "site": ["north", "=south"], "D": [0.5, 1.5]}).set_index("site")
    for i, table in enumerate([tmp_path / "sets.csv", frame]):
        result = je.ensemble(chemostat, table, doubled, out=tmp_path / f"{i}{suffix}")
        assert (result.twice_D.values.tolist(), result.site.values.tolist()) == ([1, 3], ["north", "=south"])
        assert je.load(tmp_path / f"{i}{suffix}").identical(result)


@pytest.mark.parametrize(
    ("draws", "measure", "options", "message"),
    [
        ({"R": [1]}, doubled, {}, "unknown name 'R'; did you mean 'r'"),
        (pd.DataFrame({"r": [1], "k": [2]}), doubled, {}, "did you mean 'K'"),
        ({"r": [1, 2], "K": [1]}, doubled, {}, "equally long"),
        ({"r": []}, doubled, {}, "empty"),
        ({"r": 1}, doubled, {}, "one number"),
        ({"r": [1, np.nan]}, doubled, {}, r"nan at index \[1\]"),
        ([1, 2], doubled, {}, "draws must be"),
        ({"r": [1]}, doubled, {"params": {"r": 2}}, "both drawn and a fixed"),
        ({"r": [1]}, doubled, {"params": {"K": [1, 2]}}, "draw them instead"),
        ({"r": [1]}, doubled, {"chunk_size": 0}, "chunk_size"),
        ({"r": [1]}, doubled, {"precision": "half"}, "precision"),
        ({"r": [1]}, doubled, {"solver": "Euler"}, "unknown solver"),
        ({"r": [1]}, doubled, {"client": 4}, "client must be"),
        ({"r": [1]}, "final", {}, "must be a function"),
        ({"r": [1]}, je.measures.final, {}, "call it"),
        ({"r": [1]}, [doubled, doubled], {}, "two of the measures"),
        ({"r": [1]}, lambda m, p: None, {}, "returns a NoneType"),
        ({"r": [1]}, lambda m, p: {"member": 1}, {}, "name of a dimension"),
        ({"r": [1]}, lambda m, p: np.random.default_rng().random(), {}, "two answers"),
        ({"r": [1, 2]}, lambda m, p: np.ones(int(p["r"])), {}, "give every member the same"),
        ({"r": np.ones(10**6)}, lambda m, p: jnp.ones(10**6), {}, "would need 8,000 GB .* return summaries"),
    ],
)
def test_a_bad_request_is_refused(draws, measure, options, message):
    with pytest.raises(je.InputError, match=message):
        je.ensemble(logistic, draws, measure, **options)
