"""A function of one member, run over a batch by jaxeco's compiler and by XLA, whose answers are the expected ones."""

import jax
import numpy as np

from jaxeco.native import machine, programs

SPECIAL = [0.0, 1.0, -1.0, 0.5, -2.5, 3.5, 1e-300, -1e300, 710.0, np.inf, -np.inf, np.nan]


def natively(function, lanes, *batches):
    like = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in batches]
    text, signature = programs.assembly(jax.make_jaxpr(function)(*like), lanes)
    results = [np.empty((len(batches[0]), *x.shape), x.dtype) for x in signature.outputs]
    programs.MachineCode(machine.object_code(text), signature).on(batches, results)(np.arange(len(batches[0])))
    return results


def assert_same(function, *batches, lanes=(1, 16), rtol=1e-13, atol=0.0):
    expected = jax.tree.leaves(jax.jit(lambda *xs: jax.lax.map(lambda x: function(*x), xs))(*batches))
    for width in lanes:
        for i, (ours, theirs) in enumerate(zip(natively(function, width, *batches), expected, strict=True)):
            assert ours.dtype == theirs.dtype
            np.testing.assert_allclose(ours, theirs, rtol, atol, err_msg=f"result {i}, {width} lanes")


def normal(*shape, seed=0):
    """For a number of members that fills no whole number of vectors."""
    return np.random.default_rng(seed).normal(size=(19, *shape))
