"""A program's hash covers all that decides its numbers, and its snapshot is beyond the reach of later edits."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

from jaxeco.symbolic.fingerprint import program_digest, snapshot

X = np.array([0.3, 0.7])


def with_own_rule(value, slope):
    @jax.custom_jvp
    def function(x):
        return x * value

    function.defjvp(lambda primals, tangents: (function(*primals), tangents[0] * slope))
    return function


NESTINGS = {
    "plain": lambda a: lambda x: a * x,
    "view": lambda a: lambda x: a[:1].reshape(()) * x,
    "jit": lambda a: jax.jit(lambda x: a * x),
    "cond": lambda a: lambda x: lax.cond(x[0] > 0, jax.jit(lambda x: a * x), lambda x: x, x),
    "literal in cond": lambda a: lambda x: lax.cond(x[0] > 0, lambda x: a[:1].reshape(()) * x, lambda x: x, x),
    "piecewise": lambda a: lambda x: jnp.piecewise(x[0], [x[0] > 0], [jax.jit(lambda s: jnp.sum(a * s)), 0.0]),
    "scan": lambda a: lambda x: lax.fori_loop(0, 2, jax.jit(lambda _, x: a * x), x),
    "while": lambda a: lambda x: lax.while_loop(lambda x: x[0] < 1, jax.jit(lambda x: a + x), x),
    "checkpoint": lambda a: jax.checkpoint(jax.jit(lambda x: a * x)),
    "custom value": lambda a: with_own_rule(a, 1.0),
    "custom slope": lambda a: with_own_rule(1.0, a),
}
SEEN = {
    "relu": jax.nn.relu,
    "softplus": jax.nn.softplus,
    "sigmoid": jax.nn.sigmoid,
    "logsumexp": jax.nn.logsumexp,
    "xlogy": lambda x: jax.scipy.special.xlogy(x, x),
    "solve": lambda x: jnp.linalg.solve(jnp.diag(x), x),
    "det": lambda x: jnp.linalg.det(jnp.diag(jnp.tile(x, 2))),
    "expm": lambda x: jax.scipy.linalg.expm(jnp.diag(x)),
    "indexing": lambda x: jnp.sort(x.at[0].add(1.0)[np.array([1, 0])]).cumsum(),
    "interp": lambda x: jnp.interp(x, X, X),
    "convolve": lambda x: jnp.convolve(x, x) + jnp.fft.fft(x).real[0],
    "einsum": lambda x: jnp.einsum("i,i", x, jnp.array(X), precision="highest"),
    "random": lambda x: x * jax.random.normal(jax.random.key(0), (2,)),
}


def traced(function):
    return jax.make_jaxpr(function)(X)


def digests():
    functions = [*SEEN.values(), *(nest(np.array([2.0, 3.0])) for nest in NESTINGS.values())]
    return [program_digest(snapshot(traced(function)))[0] for function in functions]


@pytest.mark.parametrize("nest", NESTINGS.values(), ids=NESTINGS)
def test_a_constant_counts_however_deep_it_lies(nest):
    first, same, other = (program_digest(traced(nest(np.array([a, 3.0])))) for a in (2.0, 2.0, 2.0 + 1e-15))
    assert first == same
    assert first[1]
    assert first[0] != other[0]


@pytest.mark.parametrize("nest", NESTINGS.values(), ids=NESTINGS)
def test_editing_an_array_changes_neither_the_values_nor_the_slopes_of_a_snapshot(nest):
    array = np.array([2.0, 3.0])
    copy = snapshot(traced(nest(array)))
    array[:] = 5.0
    untouched = nest(np.array([2.0, 3.0]))
    assert program_digest(copy) == program_digest(traced(untouched))
    got = jax.jvp(lambda x: core.jaxpr_as_fun(copy)(x)[0], (X,), (X,))
    np.testing.assert_array_equal(got, jax.jvp(untouched, (X,), (X,)))


@pytest.mark.parametrize("function", SEEN.values(), ids=SEEN)
def test_the_functions_of_jax_are_seen_whole(function):
    assert program_digest(snapshot(traced(function)))[1]


def test_what_cannot_be_seen_is_said():
    backward = jax.custom_vjp(lambda x: x)
    backward.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))
    foreign = core.Primitive("sin")
    foreign.def_abstract_eval(lambda x: x)
    callback = lambda x: jax.pure_callback(np.sin, x, x)
    for function in (backward, foreign.bind, callback, lambda x: lax.cond(x[0] > 0, callback, jnp.sin, x)):
        assert not program_digest(snapshot(traced(function)))[1]


def test_a_parameter_of_an_unknown_kind_is_not_taken_for_seen():
    program = traced(jnp.sin)
    odd = [eqn.replace(params={"table": object()}) for eqn in program.eqns]
    assert not program_digest(core.ClosedJaxpr(program.jaxpr.replace(eqns=odd), []))[1]


def test_another_process_gets_the_same_hashes():
    script = f"import runpy; print(runpy.run_path({str(Path(__file__))!r})['digests']())"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == str(digests())
