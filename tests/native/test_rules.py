"""Each operation gives what XLA gives, one member at a time and side by side, in registers and in memory."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxeco.native.instructions import Untranslatable
from tests.native.both import SPECIAL, assert_same, natively, normal

UNARY = "abs sign floor ceil round sqrt exp exp2 expm1 log log1p sin cos tan tanh arctan arcsinh cbrt isfinite isnan"
BINARY = "add subtract multiply divide maximum minimum fmax fmin power remainder fmod arctan2 less_equal not_equal"
SIZES = [3, 40]  # in registers, and in memory


def pairs(values, dtype):
    return tuple(np.array(list(itertools.product(values, values)), dtype).T.copy())


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_functions_of_special_numbers(dtype, rtol):
    def every(x, y):
        ours = [getattr(jnp, name)(x) for name in UNARY.split()] + [getattr(jnp, f)(x, y) for f in BINARY.split()]
        return [*ours, jax.nn.relu(x), jax.nn.softplus(x), jax.nn.sigmoid(x), x**3, x**-2, jnp.clip(x, -1, y)]

    with np.errstate(over="ignore"):
        assert_same(every, *pairs(SPECIAL, dtype), rtol=rtol, atol=float(np.finfo(dtype).tiny))


@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint32])
def test_integers_at_their_limits_do_not_stop_the_process(dtype):
    def every(a, b):
        divided = lax.div(a, b), lax.rem(a, b), a // b, a % b
        return (
            *divided,
            a << b,
            a >> b,
            lax.shift_right_logical(a, b),
            a ^ b,
            ~a,
            abs(a),
            a * b,
            jnp.sign(a),
            a < b,
            jnp.maximum(a, b),
            a.astype(float),
            a.astype(int),
        )

    limits = np.iinfo(dtype)
    assert_same(every, *pairs(np.array([0, 1, -1, 7, -7, 31, 64, limits.min, limits.max]).astype(dtype), dtype), rtol=0)


def test_conversions_saturate():
    converted = lambda x: (
        x.astype(jnp.int32),
        x.astype(int),
        x.astype(jnp.uint32),
        x.astype(bool),
        x.astype(jnp.float32),
        (x > 0) * 2.0,
    )
    assert_same(converted, np.array(SPECIAL), rtol=0)


def test_complex_arithmetic():
    def every(x, y):
        a, b = lax.complex(*x), lax.complex(*y)
        return a * b, a / b, jnp.exp(a), abs(a), a.conj() - b, a**3, jnp.where(x[0] > 0, a, b), a == a

    assert_same(every, normal(2), normal(2, seed=1))


@pytest.mark.parametrize("n", SIZES)
def test_moving_elements(n):
    def every(x):
        joined = jnp.concatenate([x, 2 * x[::-1]]), jnp.stack([x, -x], axis=1), jnp.tile(x[0], 2), *jnp.split(x, [1], 1)
        padded = jnp.pad(x, ((1, 2), (0, 1)), constant_values=7), lax.pad(x, 0.0, ((-1, 1, 0), (0, 0, 0)))
        return *joined, *padded, (x + 1).T.reshape(-1), jnp.roll(x, 1, 1), x[:, 1::2], jnp.tril(x), jnp.diff(x)

    assert_same(every, normal(4, n))


@pytest.mark.parametrize("n", SIZES)
def test_reductions_and_products(n):
    def every(x):
        holed = x.at[0, 1].set(jnp.nan).at[1, :2].set(9)
        extremes = holed.max(1), holed.min(0), holed.argmax(1), holed.argmin(1), jnp.sort(holed), jnp.argsort(holed)
        products = x @ x.T, jnp.einsum("ij,ik->ijk", x, x[:, :2]), jnp.einsum("ij,ij->i", x, x), x.prod(1)
        return *extremes, *products, x.sum(), x.cumsum(1), (x > 0).any(1), (x > -2).all(), jax.nn.logsumexp(x)

    assert_same(every, normal(3, n), atol=1e-13)


@pytest.mark.parametrize("n", SIZES)
def test_indices_outside_an_array_are_treated_as_jax_treats_them(n):
    def every(x, i):
        read = x[i], x[i[0]], x.at[i].get(mode="fill", fill_value=-1.0), lax.dynamic_slice(x, (i[1],), (2,))
        written = x.at[i].add(1.0), x.at[i[0]].set(5.0), x.at[i].add(x[0], mode="clip")
        return *read, *written, lax.dynamic_update_slice(x, -x[:2], (i[2],)), jnp.arange(n * 1.0)[i], x

    assert_same(every, normal(n), np.random.default_rng(0).integers(-2 * n, 2 * n, (19, 3)))


def test_a_table_is_interpolated():
    times = np.linspace(-2, 2, 50)
    looked_up = lambda t: (jnp.interp(t, times, np.cos(times)), jnp.searchsorted(times, t), jnp.digitize(t, times))
    assert_same(looked_up, np.concatenate([normal(), times[:2], SPECIAL]))


@pytest.mark.parametrize("n", SIZES)
def test_each_member_leaves_a_loop_in_its_own_time(n):
    def halvings(x):
        step = lambda c: (c[0] / 2, c[1] + 1, c[2].at[c[1] % n].add(c[0][0]), c[4], c[3])
        return lax.while_loop(lambda c: abs(c[0]).max() > 0.3, step, (x, 0, x, x, -x)), x

    assert_same(halvings, normal(n) * np.arange(19)[:, None])


@pytest.mark.parametrize("n", SIZES)
def test_branches_scans_and_loops_under_vmap(n):
    def every(x):
        branches = lax.cond(x[0] > 0, jnp.sin, lambda x: x.at[0].set(3), x), lax.switch(x.argmax(), [abs, jnp.exp], x)
        scanned = [lax.scan(lambda c, a: (c / 2 + a, c * x[:2]), 1.0, x, reverse=back) for back in (False, True)]
        doubled = jax.vmap(lambda a: lax.while_loop(lambda a: a < 5, lambda a: 2 * a + 0.1, abs(a)))(x)
        slope = jax.grad(lambda a: lax.cond(a > 0, jnp.sin, lambda a: 2 * a, a))(x[0])
        return branches, slope, scanned, doubled, jax.jacfwd(lambda x: jnp.tanh(x[:3] * x.sum()))(x)

    assert_same(every, normal(n), atol=1e-13)


def test_linear_algebra_of_one_matrix():
    def every(a):
        (left, values, right), (q, r) = jnp.linalg.svd(a, full_matrices=False), jnp.linalg.qr(a)
        roots = jnp.linalg.eigvals(a[:4])
        return jnp.sort(roots.real), jnp.sort(roots.imag), values, left * values @ right, q @ r, abs(r)

    assert_same(every, normal(6, 4), lanes=[1], atol=1e-12)


def test_linear_algebra_of_a_matrix_that_is_not_finite_is_nan():
    matrices = np.array([[[1, 2], [3, np.inf]], [[np.nan, 0], [0, 1]]])
    assert np.isnan(natively(lambda a: (jnp.linalg.eigvals(a).real, jnp.linalg.svd(a)[1]), 1, matrices)).all()


@pytest.mark.parametrize(
    "function",
    [jax.scipy.special.gammaln, jnp.fft.fft, lambda x: jax.debug.print("{}", x), lambda x: x.astype(jnp.uint8)],
)
def test_what_has_no_rule_is_refused(function):
    with pytest.raises(Untranslatable):
        natively(function, 1, normal(4))
