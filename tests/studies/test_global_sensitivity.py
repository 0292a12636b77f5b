import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxeco as je

decay = je.Model(lambda t, y, p: {"N": -p.d[1] * y.N}, {"N": 1.0}, {"a": 0.0, "b": 0.0, "c": 0.0, "d": [1.0, 1.0]})
CUBE = dict.fromkeys("abc", (-np.pi, np.pi))

# The partial variances of Ishigami's function, from its integrals.
A, B, AC = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
EXACT = {"first_order": np.array([A, B, 0]) / (A + B + AC), "total_order": np.array([A + AC, B, AC]) / (A + B + AC)}


def ishigami(model, p):
    return jnp.sin(p["a"]) * (1 + 0.1 * p["c"] ** 4) + 7 * jnp.sin(p["b"]) ** 2


def covers(result, name, exact):
    return (result[f"{name}_low"].values <= exact) & (exact <= result[f"{name}_high"].values)


def test_ishigamis_indices_lie_within_their_intervals(tmp_path):
    result = je.sobol_indices(decay, CUBE, ishigami)
    for name, exact in EXACT.items():
        assert covers(result, name, exact).all()
        assert_allclose(result[name], exact, atol=0.01)
    for suffix in (".csv", ".nc", ".zarr"):
        je.save(result, tmp_path / f"indices{suffix}")
        assert je.load(tmp_path / f"indices{suffix}").identical(result)


def test_the_intervals_cover_as_often_as_they_say():
    results = [je.sobol_indices(decay, CUBE, ishigami, 256, seed=seed) for seed in range(20)]
    assert np.mean([covers(result, *pair) for result in results for pair in EXACT.items()]) >= 0.95


def test_screening_bounds_ishigamis_total_indices():
    result = je.screening(decay, CUBE, ishigami)
    assert (result.total_bound_low > EXACT["total_order"]).all()
    assert_allclose(result.rms_derivative.sel(parameter="b"), 7 / np.sqrt(2), rtol=1e-3)


@pytest.mark.slow
def test_screening_through_a_question_has_the_exact_bounds_of_a_sum():
    """log N = log N(0) - 2 d: the bound is tight for a normal input, and 12 / pi^2 too high for a uniform one."""
    ranges = {"d[1]": stats.norm(1, 0.1), "N": (1, np.e, "log"), "d[0]": (0, 1)}
    result = je.screening(decay, ranges, lambda m, p: je.simulate(m, p, t=[0, 2]).log_y["N"][-1])
    assert_allclose(result.total_bound, np.array([0.04, 1 / np.pi**2, 0]) / (0.04 + 1 / 12), rtol=0.02)
    assert_allclose(result.mean_derivative, [-2, 1 - 1 / np.e, 0], rtol=1e-3)


def test_a_constant_and_an_output_with_many_gaps_have_no_indices_and_a_few_gaps_are_counted():
    def measure(model, p):
        gaps = lambda beyond: jnp.where(p["a"] > beyond, jnp.inf, p["b"])
        return {"constant": 0.1 + 0 * p["a"], "few": gaps(3.13), "many": gaps(3)}

    with pytest.warns(UserWarning, match="'many' failed or is not finite"):
        result = je.sobol_indices(decay, CUBE, measure)
    assert result.first_order.sel(measure=["constant", "many"]).isnull().all()
    assert_allclose(result.total_order.sel(measure="few"), [0, 1, 0], atol=0.01)
    assert 0 < result.left_out.sel(measure="few") <= 10


def test_screening_gives_no_bound_for_a_jump():
    with pytest.warns(UserWarning, match="jumps"):
        assert je.screening(decay, CUBE, lambda m, p: 1.0 * (p["a"] > 0)).total_bound.isnull().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.sobol_indices(decay, CUBE, ishigami, 1000), "power of two, such as 1024"),
        (lambda: je.sobol_indices(decay, CUBE, ishigami, 2**40), "would need"),
        (lambda: je.sobol_indices(decay, CUBE, ishigami, confidence=95), "between 0 and 1"),
        (lambda: je.sobol_indices(decay, CUBE, ishigami, out="x.nc"), "runs="),
        (lambda: je.screening(decay, CUBE, lambda m, p: np.sin(p["a"])), "jax.numpy"),
        (lambda: je.screening(decay, {"a": stats.poisson(3)}, ishigami), "discrete"),
        (lambda: je.screening(decay, CUBE, je.measures.outcome()), "no derivative"),
    ],
)
def test_a_bad_request_is_refused(call, message):
    with pytest.raises(je.InputError, match=message):
        call()
