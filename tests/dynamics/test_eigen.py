import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxeco.numerics import eigen, linear, shifted_qr

qr_eigenvalues, solve = jax.jit(shifted_qr.qr_eigenvalues), jax.jit(linear.solve)


def assert_same_roots(found, matrix):
    distances = np.abs(np.asarray(found)[:, None] - np.linalg.eigvals(matrix))
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-9


@settings(max_examples=30, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), n=st.sampled_from([1, 2, 7]))
def test_the_portable_routines_agree_with_lapack(seed, n):
    random = np.random.default_rng(seed)
    matrix, rhs = random.normal(size=(n, n)), random.normal(size=n)
    assert_same_roots(qr_eigenvalues(matrix), matrix)
    assert_allclose(solve(matrix, rhs), np.linalg.solve(matrix, rhs), rtol=1e-8)


def test_the_routine_that_is_exported_for_a_gpu_takes_a_batch_on_any_axis():
    matrices = np.random.default_rng(0).normal(size=(2, 3, 2))
    for i, found in enumerate(jax.jit(jax.vmap(eigen._deferred_qr.bind, 1))(matrices)):
        assert_same_roots(found, matrices[:, i])


def test_a_permutation_stalls_neither_routine():
    matrix = np.roll(np.eye(7), 1, axis=0)
    assert_same_roots(qr_eigenvalues(matrix), matrix)
    assert_allclose(solve(matrix, np.arange(7.0)), np.roll(np.arange(7), -1))
