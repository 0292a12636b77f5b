import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeco.numerics.exponential import bounded_exp

compiled = jax.jit(bounded_exp)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.floats(1e-12, 699))
def test_the_exponential_is_numpys_to_the_last_digits(reach):
    x = np.random.default_rng(0).uniform(-reach, reach, 10_000)
    np.testing.assert_array_max_ulp(np.asarray(compiled(x)), np.exp(x), 3)


def test_the_exponential_is_exact_at_zero_keeps_nan_and_is_its_own_derivative():
    np.testing.assert_array_equal(compiled(np.array([0.0, np.nan])), [1, np.nan])
    assert jax.hessian(bounded_exp)(2.5) == bounded_exp(2.5)
