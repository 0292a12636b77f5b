"""The routines that an accelerator uses, against LAPACK through NumPy and SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

from jaxeco.numerics import accelerator, factorisations, linear
from jaxeco.numerics.shifted_qr import qr_eigenvalues

SIZES = [5, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 40))]


def matrices(m, n):
    """Random ones, sparse ones, some of low rank, and the awkward ones."""
    random = np.random.default_rng(0)
    dense = random.normal(size=(20, m, n))
    low_rank = random.normal(size=(10, m, 2)) @ random.normal(size=(10, 2, n))
    awkward = [np.zeros((m, n)), np.ones((m, n)), np.eye(m, n), np.roll(np.eye(m, n), 1, 0), np.triu(np.ones((m, n)))]
    extreme = [1e200 * dense[0], 1e-200 * dense[0]]
    return np.concatenate([dense, dense * (random.random(dense.shape) < 0.4), low_rank, awkward, extreme])


def sizes(batch):
    return np.abs(batch).max(axis=(1, 2), keepdims=True) + 1e-300


@pytest.mark.parametrize("n", SIZES)
def test_eigenvalues_are_lapacks_in_any_units_and_come_in_exact_pairs(n):
    plain, units = matrices(n, n), 10 ** np.random.default_rng(1).uniform(-12, 12, n)
    batch = np.concatenate([plain, plain[:20] * units / units[:, None]])
    plain = np.concatenate([plain, plain[:20]])
    for found, matrix, size in zip(
        np.asarray(jax.jit(jax.vmap(qr_eigenvalues))(batch)), plain, sizes(plain), strict=True
    ):
        distances = np.abs(found[:, None] - np.linalg.eigvals(matrix)) / size
        assert distances[linear_sum_assignment(distances)].max() < 1e-11
        distinct = found[np.abs(found) > 1e-9 * size[0, 0]]
        assert set(distinct) == set(distinct.conj())


@pytest.mark.parametrize(
    "shape", [(9, 4), *(pytest.param(x, marks=pytest.mark.slow) for x in [(3, 7), (1, 1), (33, 33)])]
)
def test_singular_values_and_orthonormal_columns_are_lapacks(shape):
    batch = matrices(*shape)
    left, values, right = map(np.asarray, jax.jit(jax.vmap(factorisations.svd))(batch))
    size = sizes(batch)
    assert_allclose(values / size[:, 0], np.linalg.svd(batch, compute_uv=False) / size[:, 0], atol=1e-12)
    assert_allclose(left * values[:, None] @ right / size, batch / size, atol=1e-12)
    q = np.asarray(jax.jit(jax.vmap(factorisations.orthonormal_columns))(batch))
    assert_allclose(q[:20], np.linalg.qr(batch[:20])[0], atol=1e-11)
    assert_allclose(q.mT @ q - np.eye(min(shape)), 0, atol=1e-13)


def test_a_complex_determinant_is_lapacks_and_a_singular_one_is_zero():
    batch = matrices(4, 4)[:20] + 1j * matrices(4, 4)[20:40]
    batch[0, :, 1] = 0
    for found, expected in zip(
        jax.jit(jax.vmap(factorisations.log_determinant))(batch), np.linalg.slogdet(batch), strict=True
    ):
        assert_allclose(found, expected, atol=1e-12)


def test_the_projector_onto_one_row_and_its_derivative_are_the_closed_form():
    """v v' / v'v with v = (1, a)."""
    onto = lambda a: linear.onto_rows(np.array([[1.0], [3.0]]) * (np.array([1.0, 0]) + a * np.array([0, 1.0])), 1e-11)
    with accelerator.imitated(True):
        value, slope = jax.jit(lambda a: jax.jvp(onto, (a,), (1.0,)))(2.0)
    assert_allclose(value, np.array([[1, 2], [2, 4]]) / 5)
    assert_allclose(slope, np.array([[-4, -3], [-3, 4]]) / 25)
