"""A fit by one of diffrax's solvers: exponential growth is a straight line in logs, whatever steps it."""

import diffrax
import numpy as np
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.fitting.problem import cost
from jaxeco.fitting.uncertainty import density
from jaxeco.system.model import with_solver

growth = je.Model(lambda t, y, p: {"N": p.r * y.N}, {"N": 1.0}, {"r": 1.0})
T = np.arange(8.0)
DATA = {"time": T, "N": 5 * np.exp(0.3 * T + np.random.default_rng(1).normal(0, 0.2, T.size))}
REGRESSION = stats.linregress(T, np.log(DATA["N"]))


@pytest.fixture(scope="module")
def fit():
    return je.fit(growth, DATA, starts=2, solver="tsit5")


@pytest.fixture
def solvers(monkeypatch):
    """The name of the solver that each batch of predictions is asked of."""
    used, predict = [], cost.predict_batch

    def noted(method, *arguments):
        used.append(type(method.solver).__name__)
        return predict(method, *arguments)

    monkeypatch.setattr(cost, "predict_batch", noted)
    return used


def test_another_solver_gives_the_estimates_of_linear_regression(fit):
    assert fit.params["r"] == pytest.approx(REGRESSION.slope, rel=1e-6)
    assert fit.stderr["r"] == pytest.approx(REGRESSION.stderr, rel=1e-6)


def test_the_solvers_own_step_is_taken():
    class Refusing(diffrax.Tsit5):
        def step(self, *arguments, **keywords):
            raise NotImplementedError("no step")

    with pytest.raises(NotImplementedError, match="no step"):
        je.fit(growth, DATA, solver=Refusing())


def test_a_models_solver_serves_the_search_profiles_bands_and_bootstrap(fit, solvers):
    again = je.fit(with_solver(growth, diffrax.Tsit5()), DATA, starts=2)
    again.profile("r"), again.predict([9.0]), again.bootstrap(2)
    assert set(solvers) == {"Tsit5"}
    assert again.to_dataset().identical(fit.to_dataset())


def test_the_posterior_uses_the_fits_solver(fit, monkeypatch):
    def stop(method, *arguments):
        raise NotImplementedError(type(method.solver).__name__)

    monkeypatch.setattr(density, "predict_one", stop)
    with pytest.raises(NotImplementedError, match="Tsit5"):
        fit.posterior()


def test_a_named_solver_is_saved_and_comes_back(fit, solvers, tmp_path):
    fit.save(tmp_path / "fit.csv")
    assert je.load(tmp_path / "fit.csv").attrs["solver"] == "Tsit5"
    predicted = je.load_fit(tmp_path / "fit.csv", growth).predict([9.0])["predicted"].item()
    assert set(solvers) == {"Tsit5"}
    assert predicted == pytest.approx(np.exp(REGRESSION.intercept + 9 * REGRESSION.slope), rel=1e-6)


def test_a_solver_without_a_name_gives_way_to_the_built_in_steps(fit, solvers, tmp_path):
    je.save(fit.to_dataset().assign_attrs(solver="HalfSolver(solver=Heun())"), tmp_path / "fit.csv")
    je.load_fit(tmp_path / "fit.csv", growth)
    assert set(solvers) == {"NoneType"}


def test_no_solver_is_recorded_unless_one_is_given():
    assert "solver" not in je.fit(growth, DATA, starts=1).to_dataset().attrs


def test_an_unknown_solver_is_refused():
    with pytest.raises(je.InputError, match="unknown solver 'rk4'"):
        je.fit(growth, DATA, solver="rk4")
