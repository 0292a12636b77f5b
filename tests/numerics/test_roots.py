"""Expected values: functions that are written round their zero, and closed forms for its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxeco.numerics import roots

WIDTH = 1e-12
HALVINGS = 40  # that take the unit interval to that width

seeded = settings(max_examples=20, deadline=None, derandomize=True)
places, sizes, signs = st.floats(0.001, 0.999), st.floats(0.1, 10), st.sampled_from([-1, 1])


def close_in(function, slope=lambda x: np.nan):
    """The bracket that is left of the unit interval, and the number of trials."""
    bracket, trials = roots.Bracket.between(0, function(0), 1, function(1)), 0
    while bracket.width > WIDTH and bracket.best.value != 0:
        x = roots.next_trial(bracket, slope=slope(bracket.latest.x), shortest_step=WIDTH / 2)
        assert min(bracket.positive.x, bracket.negative.x) < x < max(bracket.positive.x, bracket.negative.x)
        bracket, trials = roots.take_in(bracket, x, function(x)), trials + 1
    return bracket, trials


@seeded
@given(places, sizes, signs, st.booleans())
def test_a_smooth_zero_takes_far_fewer_trials_than_halving(zero, rate, sign, with_slope):
    slope = lambda x: sign * rate * np.exp(rate * (x - zero)) if with_slope else np.nan
    bracket, trials = close_in(lambda x: sign * np.expm1(rate * (x - zero)), slope)
    assert bracket.best.x == pytest.approx(zero, abs=WIDTH)
    assert trials <= HALVINGS / 2


@seeded
@given(places, sizes, signs)
def test_so_does_a_zero_at_a_kink(zero, steeper, sign):
    bracket, trials = close_in(lambda x: sign * (x - zero) * (steeper if x > zero else 1))
    assert bracket.best.x == pytest.approx(zero, abs=WIDTH)
    assert trials <= HALVINGS / 2


@seeded
@given(places, sizes, signs)
def test_a_jump_is_closed_in_on_about_as_fast_as_by_halving(place, height, sign):
    bracket, trials = close_in(lambda x: sign * (1 + x) * (height if x > place else -1))
    assert_allclose([bracket.positive.x, bracket.negative.x], place, atol=WIDTH, rtol=0)
    assert trials <= HALVINGS + 4


@seeded
@given(places, st.floats(-1e3, 1e3))
def test_a_wrong_slope_does_not_lose_the_zero(zero, slope):
    bracket, _ = close_in(lambda x: x - zero, lambda x: slope)
    assert bracket.best.x == pytest.approx(zero, abs=WIDTH)


def test_after_a_failure_the_ends_stay_and_the_midpoint_is_next():
    bracket = roots.take_in(roots.Bracket.between(0, -1, 1, 9), 0.1, np.nan)
    assert (bracket.negative, bracket.positive, roots.next_trial(bracket)) == ((0, -1), (1, 9), 0.5)


def test_an_end_whose_error_gave_it_the_wrong_sign_is_tried_first():
    assert roots.next_trial(roots.Bracket.between(2, 1e-9, 3, 1)) == 2
    assert roots.next_trial(roots.Bracket.between(2, -1, 3, 0)) == 3


def from_the_origin(zeros, loop):
    """Each member's zero of a falling function, sought on the whole line."""
    function = lambda x: (zeros - x) / (1 + abs(zeros - x))

    def iterate(_, bracket):
        x = roots.next_trial(bracket, longest_step=2)
        return roots.take_in(bracket, x, function(x))

    start = roots.take_in(roots.Bracket.unbounded(zeros.shape, zeros.dtype), 0 * zeros, function(0))
    return loop(0, 25, iterate, start).best.x


def plain_loop(first, last, iterate, state):
    for i in range(first, last):
        state = iterate(i, state)
    return state


compiled = jax.jit(lambda zeros: from_the_origin(zeros, jax.lax.fori_loop))


@seeded
@given(st.lists(st.floats(-20, 20), min_size=4, max_size=4))
def test_a_batch_finds_its_own_brackets_in_numpy_and_under_jit(zeros):
    plain = from_the_origin(np.array(zeros), plain_loop)
    assert isinstance(plain, np.ndarray)
    assert_allclose([plain, compiled(np.array(zeros))], [zeros] * 2, atol=WIDTH, rtol=0)


def cube_root(a, is_smooth=True):
    function = lambda inputs, x: x ** inputs["power"] - inputs["a"]
    return roots.root_with_derivatives(function, {"a": a, "power": 3}, jax.lax.stop_gradient(jnp.cbrt(a)), is_smooth)


derivatives = jax.jit(lambda a: [jax.grad(cube_root)(a), jax.hessian(cube_root)(a)])


@seeded
@given(sizes)
def test_a_root_has_the_first_and_second_derivatives_of_its_closed_form(a):
    assert_allclose(derivatives(a), [a ** (-2 / 3) / 3, -2 * a ** (-5 / 3) / 9], rtol=1e-12)


def test_a_member_that_is_not_smooth_spoils_only_its_own_derivative():
    both = lambda a: cube_root(a * jnp.array([1, 8]), np.array([True, False]))
    assert_allclose(jax.jit(jax.jacrev(both))(1.0), [1 / 3, np.nan])
