"""Expected values: closed forms, and SciPy's DOP853 at 1e-12 for Hsu, Hubbell & Waltman's panel D."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.cli import cache, main
from tests.examples import central_difference, competition, logistic

PANEL_D = {"K": (500, 2500), "a1": [50, 125, 200]}


def first_species(model, params):
    return je.equilibrium(model, params).y["x"][0]


def test_the_sensitivities_of_an_equilibrium_are_exact():
    inverse = np.linalg.inv(competition.params["A"])
    x = inverse.sum(axis=1)
    result = je.sensitivity(competition, first_species)
    assert result.derivative.dims == ("parameter",)
    assert result.parameter.values[[0, 4]].tolist() == ["r[0]", "A[0,1]"]
    assert_allclose(result.derivative, [*inverse[0], *-np.outer(inverse[0], x).ravel()], rtol=1e-12)
    assert_allclose([result.elasticity[:3].sum(), result.elasticity[3:].sum()], [1, -1])  # x scales as r / A
    ranked = [label.get_text() for label in je.plot.elasticities(result).get_yticklabels()]
    assert ranked[0] == result.parameter.values[np.abs(result.elasticity.values).argmax()]


def test_a_batch_gives_each_member_its_own_and_is_saved(tmp_path):
    def measure(model, params):
        point = je.equilibrium(model, params)
        return {"N": point.y["N"] ** 2, "root": point.eigenvalues[0], "stable": point.stable}

    result = je.sensitivity(logistic, measure, params={"K": [2.0, 5.0]})
    assert result.measure.values.tolist() == ["N", "root.real", "root.imag"]
    assert_allclose(result.derivative, [[[0, 2 * k], [-1, 0], [0, 0]] for k in (2, 5)], atol=1e-12)
    assert result.K.values.tolist() == [2, 5]
    je.save(result, tmp_path / "s.csv")
    assert je.load(tmp_path / "s.csv").identical(result)


def test_a_kink_has_no_derivative_in_the_parameters_that_it_touches():
    measure = lambda model, params: jnp.minimum(je.equilibrium(model, params).y["N"], 1) + params["r"]
    with pytest.warns(UserWarning, match="no derivative in K"):
        result = je.sensitivity(logistic, measure)
    assert_allclose(result.derivative, [1, np.nan])


def test_the_command_ranks_parameters(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "keep_compiled_programs", lambda: None)
    (tmp_path / "m.py").write_text("from tests.examples import logistic\n")
    run = lambda *words: CliRunner().invoke(main, ["sensitivity", str(tmp_path / "m.py"), *words])
    found = json.loads(run("K=3", "--of", "equilibrium:N", "--of", "eigenvalue", "--json").stdout)["measures"]
    assert found["equilibrium:N"]["elasticity"] == {"r": pytest.approx(0), "K": pytest.approx(1)}
    assert found["eigenvalue"]["derivative"] == {"r": pytest.approx(-1), "K": pytest.approx(0)}
    printed = run("K=1:3:3", "--plot", str(tmp_path / "bars.png")).stdout.splitlines()
    assert [" ".join(line.split()) for line in printed[4:7:2]] == ["equilibrium:N = 1 to 3", "K 1 to 3 1 1"]
    wrong = run("--of", "equilibrum")
    assert (wrong.exit_code, "did you mean 'equilibrium'" in wrong.stderr) == (2, True)


@pytest.mark.parametrize(("invader", "edges"), [("x2", [1181.75053, 861.422390]), ("x1", [2404.85979, 1465.08277])])
def test_the_boundaries_of_panel_d_are_traced(invader, edges):
    curve = je.boundary(je.models.hsu_hubbell_waltman(), PANEL_D, invader=invader)
    assert_allclose([curve.K[curve.a1 == a1].item() for a1 in (50, 200)], edges, rtol=1e-7)
    assert (curve.curve == 0).all()
    assert len(set(np.sign(np.diff(curve.a1)))) == 1


def _islands(t, y, p):
    inside = jnp.maximum(0.09 - (p.a - 0.4) ** 2 - (p.b - 0.5) ** 2, 0.1 * jnp.minimum(p.a - 0.85, 0.62 - p.b))
    return {"N": y.N * (p.K - y.N), "M": y.M * (p.scale * (y.N - 1) + inside - y.M)}


islands = je.Model(_islands, {"N": 0.5, "M": 0.1}, {"K": 1.0, "a": 0.5, "b": 0.5, "scale": 1.0})


def test_a_closed_curve_and_a_separate_one_with_a_corner_are_both_found():
    found = je.boundary(islands, {"a": (0, 1), "b": (0, 1)}, invader="M")
    corner, circle = (found.isel(point=found.curve == i) for i in range(2))
    assert found.curve.max() == 1
    assert_allclose(np.hypot(circle.a - 0.4, circle.b - 0.5), 0.3, atol=1e-10)
    assert_allclose(np.ptp(np.unwrap(np.arctan2(circle.b - 0.5, circle.a - 0.4))), 2 * np.pi)
    assert_allclose(np.minimum(corner.a - 0.85, 0.62 - corner.b), 0, atol=1e-9)
    assert np.hypot(corner.a - 0.85, corner.b - 0.62).min() < 1e-3
    assert_allclose(np.array([corner.a, corner.b])[:, [0, -1]], [[1, 0.85], [0.62, 0]], atol=1e-9)
    assert len(je.plot.boundary(found).lines) == 2
    assert_allclose(je.boundary(islands, {"a": (0, 1)}, invader="M").a, [0.1, 0.7, 0.85])


@pytest.mark.slow
def test_a_threshold_has_derivatives_under_jit_and_vmap():
    edge = lambda b: je.invasion_threshold(islands, {"b": b}, invader="M", along={"a": (0, 0.8)})
    exact = lambda b: 0.4 - jnp.sqrt(0.09 - (b - 0.5) ** 2)
    b = np.array([0.3, 0.6, 0.95])
    found = edge(b)
    assert found.status.tolist() == [0, 0, je.Status.NO_CROSSING]
    assert_allclose(found.value, exact(b), rtol=1e-10)
    assert (np.abs(found.value - exact(b)) <= found.error)[:2].all()
    assert_allclose(jax.jit(jax.vmap(jax.grad(lambda b: edge(b).value)))(b), jax.vmap(jax.grad(exact))(b), rtol=1e-8)
    assert_allclose(jax.hessian(lambda b: edge(b).value)(0.3), jax.hessian(exact)(0.3), rtol=1e-8)


def test_hopf_and_transcritical_points_lie_where_the_closed_forms_put_them():
    diagram = je.bifurcations(je.models.hsu_hubbell_waltman(), {"K": [50, 500, 1100]})
    # Each predator breaks even at lambda = a d / (m - d), enters at K = lambda, and cycles from K = a + 2 lambda.
    assert diagram.points.kind.values.tolist() == ["transcritical", "transcritical", "hopf", "hopf"]
    assert_allclose(diagram.points.K, [200, 500 / 1.8, 600, 500 + 1000 / 1.8], rtol=1e-9)
    assert diagram.attractors.kind.values[:, 0].tolist() == [je.Kind.POINT, je.Kind.POINT, je.Kind.CYCLE]
    cycle = diagram.attractors.isel(K=-1, attractor=0).sel(state="S")
    assert_allclose(cycle.peaks.dropna("peak"), [cycle["max"]], rtol=1e-7)


def test_a_predator_that_cannot_live_has_no_equilibrium_of_its_own():
    points = je.all_equilibria(je.models.hsu_hubbell_waltman(), {"K": 50})
    assert_allclose(np.array(list(points.y.values())).T, [[0, 0, 0], [50, 0, 0]])


def _many(t, y, p):
    b, d, season = p.x[:5].sum(), p.x[5:10].mean(), 1 + p.x[10] * jnp.sin(2 * jnp.pi * t / p.x[11])
    eaten = y.N * y.P / (1 + b * y.N)
    return {"N": y.N * (season - y.N) - eaten - y.N * y.M, "P": eaten - d * y.P + 1e-4, "M": y.M * (y.N**2 - p.x[12])}


@pytest.mark.parametrize("period", [None, pytest.param(30.0, marks=pytest.mark.slow)])
def test_the_gradient_in_many_parameters_agrees_with_differences(period):
    x = np.array([*np.linspace(0.8, 1.2, 5), *np.linspace(0.07, 0.13, 5), 0.7 * bool(period), 30, 0.1])
    rates = lambda t, y, p: _many(t if period else 0, y, p)
    model = je.Model(rates, {"N": 0.5, "P": 0.3, "M": 0.1}, {"x": x}, period=period)
    rate = lambda x: je.invasion_rate(model, {"x": x}, invader="M").rate
    slopes = jax.grad(rate)(x)
    for i in (0, 7, 12, *[10] * bool(period)):
        assert_allclose(
            slopes[i], central_difference(lambda v, i=i: rate(jnp.asarray(x).at[i].set(v)), x[i]), rtol=1e-6
        )
