"""Arrays are changed in place, and work is moved out of loops. Random programs look for a case where that is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from tests.native.both import natively, normal

POSITION = lambda x: (jnp.abs(x[0]) * 1e3).astype(int) % len(x)
OPERATIONS = {
    "copy": lambda a, b: b,
    "mix": lambda a, b: 0.6 * a - 0.7 * b[::-1],
    "set": lambda a, b: a.at[POSITION(b)].set(b[1]),
    "add": lambda a, b: a.at[1:3].add(0.3 * b[:2]),
    "read": lambda a, b: 0.9 * a + 0.1 * b[POSITION(a)],
    "choose": lambda a, b: jnp.where(a[2] > 0.01, a, b),
    "roll": lambda a, b: jnp.roll(b, 1),
}
variables = st.integers(0, 2)
statements = st.recursive(
    st.tuples(st.sampled_from(sorted(OPERATIONS)), variables, variables),
    lambda inner: st.tuples(
        st.sampled_from(["while", "cond", "scan"]), variables, st.lists(inner, min_size=1, max_size=4)
    ),
    max_leaves=6,
)


def run(program, arrays):
    arrays = list(arrays)
    for name, i, rest in program:
        body = lambda arrays, rest=rest: run(rest, arrays)
        if name == "while":
            step = lambda carry, body=body: (carry[0] - 1, body(carry[1]))
            arrays = lax.while_loop(lambda carry: carry[0] > 0, step, (POSITION(arrays[i]) % 3, arrays))[1]
        elif name == "cond":
            arrays = lax.cond(arrays[i][0] > 0.01, body, lambda arrays: arrays[::-1], arrays)
        elif name == "scan":  # which also reads an array from before the loop
            step = lambda _, new, body=body, old=arrays[i]: body([new[0] + 0.1 * old, *new[1:]])
            arrays = lax.fori_loop(0, 2, step, arrays)
        else:
            arrays[i] = OPERATIONS[name](arrays[i], arrays[rest])
    return arrays


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(statements, min_size=2, max_size=4), st.sampled_from([4, 20, 40]))
def test_nested_loops_that_share_arrays_give_what_plain_python_gives(program, size):
    """XLA is no witness here: in JAX 0.10.2 it can add to a slice while it still reads that slice."""
    function = lambda *arrays: [*run(program, arrays), arrays[0]]
    batches = [np.ascontiguousarray(x[:4]) for x in normal(3, size).swapaxes(0, 1)]
    with jax.disable_jit():
        expected = np.stack([function(*map(jnp.asarray, member)) for member in zip(*batches, strict=True)], axis=1)
    for lanes in (1, 16):
        np.testing.assert_allclose(natively(function, lanes, *batches), expected, atol=1e-12)
