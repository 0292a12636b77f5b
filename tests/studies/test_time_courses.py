import numpy as np
from numpy.testing import assert_allclose

from jaxeco.studies import simulate_grid
from tests.examples import logistic


def test_a_grid_of_runs_records_a_solver_that_was_given_by_name():
    r = np.array([0.5, 2.0])
    result = simulate_grid(logistic, {"r": r}, t=[0, 5], rtol=1e-6, solver="heun")
    assert_allclose(result.N.sel(time=5), 1 / (1 + 9 * np.exp(-5 * r)), rtol=1e-5)
    assert result.solver == "Heun"
