"""One kernel over every guess and experiment.

A fit does this hundreds of times with a few dozen short runs. `execution.chunks` would copy each experiment's data for
every member of a much larger call, which takes longer than the runs, so here they are passed once.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.stages import Compiled
from jaxtyping import Array, PyTree

from jaxeco.execution import chunks
from jaxeco.execution.kept_programs import Key, kept_program
from jaxeco.numerics import precision
from jaxeco.numerics.batched import take

# Enough that Python's share of the time is small, and few enough to keep the cores busy.
_RUNS_PER_CALL = 16
# Runs whose results are larger than this take long enough to go one to a call, which then has no padding to clear.
_LARGE_RUN_BYTES = 1 << 17

Kernel = Callable[..., Any]  # (*static, an experiment's setup, one guess's inputs) -> results


class BatchProgram(NamedTuple):
    compiled: Compiled
    width: int  # how many guesses a call takes


def batch_program(kernel: Kernel, static: Key, setup: PyTree, guesses: PyTree, run_bytes: int) -> BatchProgram:
    width = 1 if run_bytes > _LARGE_RUN_BYTES else _RUNS_PER_CALL
    like = setup, np.int32(0), take(guesses, (np.zeros(width, int), 0))
    return BatchProgram(kept_program(_run_first, (kernel, static), like, chunks.compiler_options), width)


def run_in_parts(
    program: BatchProgram,
    setups: Sequence[PyTree],
    guesses: PyTree,
    receive: Callable[[int, slice, Any], None],
    experiments: Iterable[int] | None = None,
) -> None:
    """`guesses` has leading axes of guesses and experiments.

    `receive(experiment, some guesses, their results)` keeps what it needs, since all the results may not fit in memory.
    It is called from several threads.
    """
    count, doubles = len(jax.tree.leaves(guesses)[0]), precision.real() == np.float64

    def call(part: tuple[int, int]) -> None:
        experiment, first = part
        size = min(program.width, count - first)
        padded = take(guesses, (np.minimum(first + np.arange(program.width), count - 1), experiment))
        with jax.enable_x64(doubles):  # A new thread has the process's setting.
            results = program.compiled(setups[experiment], np.int32(size), padded)
        with np.errstate(all="ignore"):  # a run that failed is NaN throughout
            receive(experiment, slice(first, first + size), jax.tree.map(lambda x: np.asarray(x)[:size], results))

    chosen = range(len(setups)) if experiments is None else experiments
    chunks.on_threads(call, [(e, first) for e in chosen for first in range(0, count, program.width)], chunks.cores())


def _run_first(kernel: Kernel, static: Key, setup: PyTree, count: Array, guesses: PyTree) -> PyTree:
    """Only the first `count` guesses are run; the rest pad the call to its one compiled shape."""
    one, width = jax.jit(lambda guess: kernel(*static, setup, guess)), len(jax.tree.leaves(guesses)[0])
    if width == 1:
        return jax.tree.map(lambda x: x[None], one(take(guesses, 0)))

    def fill_in(i: Array, results: PyTree) -> PyTree:
        new = one(jax.tree.map(lambda x: x[i], guesses))
        return jax.tree.map(lambda whole, own: lax.dynamic_update_index_in_dim(whole, own, i, 0), results, new)

    blank = jax.tree.map(lambda x: jnp.zeros((width, *x.shape), x.dtype), one.eval_shape(take(guesses, 0)))
    return lax.fori_loop(0, count, fill_in, blank)
