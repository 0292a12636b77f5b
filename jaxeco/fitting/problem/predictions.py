"""Predictions with their derivatives, for a batch of guesses: the one compiled program behind a fit.

A fit calls it hundreds of times on a few dozen short runs. `execution.chunks` would copy each experiment's data for
every member of a much larger call, which takes longer than the runs, so here they are passed once.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxeco.dynamics.trajectories.stepping import Run, trajectory
from jaxeco.execution import chunks
from jaxeco.execution.kept_programs import kept_program
from jaxeco.fitting.problem.nudging import Nudge, NudgingTarget
from jaxeco.fitting.problem.observables import Observable
from jaxeco.integrate.stepper import Method
from jaxeco.numerics import precision
from jaxeco.numerics.batched import directional, take

# Enough that Python's share of the time is small, and few enough to keep the cores busy.
_RUNS_PER_CALL = 16

Observables = tuple[Observable, ...]


class ExperimentSetup(NamedTuple):
    """What every guess shares in one experiment."""

    run: Run  # whose parameters, start and times the `GuessInputs` replace
    slots: Int[Array, " slots"]  # the entries to differentiate by
    logged: Bool[Array, ""]  # whether to predict logs
    target: NudgingTarget


class GuessInputs(NamedTuple):
    """What one guess brings to its run of one experiment."""

    values: Float[Array, "*batch entries"]  # the parameters and then the starting values, end to end
    slopes: Float[Array, "*batch slots"]  # how far each slot moves per unit of its coordinate
    times: Float[Array, "*batch t"]
    gain: Float[Array, " *batch"]  # of the nudging


class PredictedSeries(NamedTuple):
    values: Float[np.ndarray | Array, "*batch t observables"]
    derivatives: Float[np.ndarray | Array, "*batch t observables slots"]
    status: Int[np.ndarray | Array, " *batch"]


def predict_one(
    method: Method, observables: Observables, setup: ExperimentSetup, guess: GuessInputs
) -> PredictedSeries:
    equations = method.equations
    nudge = jax.tree_util.Partial(Nudge(equations, observables).rates, setup.target, guess.gain)

    def predict(values: Array) -> tuple[Float[Array, "t observables"], Array]:
        params = equations.params.split(values)
        start = equations.states.split(values[equations.params.size :])
        run = setup.run._replace(member=setup.run.member._replace(params=params, start=start), times=guess.times)
        path, status = trajectory(method, jnp.asarray(True), run, nudge)
        series = [o.along(setup.logged, guess.times, path.y, path.log_y, params) for o in observables]
        return jnp.stack(series, axis=-1), status

    directions = jnp.where(setup.slots[:, None] == jnp.arange(guess.values.size), guess.slopes[:, None], 0)
    predicted, derivatives, status = directional(predict, guess.values, directions)
    return PredictedSeries(predicted, jnp.moveaxis(derivatives, 0, -1), status)


def predict_batch(
    method: Method, observables: Observables, setups: Sequence[ExperimentSetup], guesses: GuessInputs
) -> PredictedSeries:
    """`guesses` and the result have leading axes of guesses and experiments."""
    count = len(guesses.gain)
    series = _zeros(np, observables, guesses)
    like = setups[0], np.int32(0), take(guesses, (np.zeros(_RUNS_PER_CALL, int), 0))
    program = kept_program(_predict_first, (method, observables), like, chunks.compiler_options)
    doubles = precision.real() == np.float64

    def call(part: tuple[int, int]) -> None:
        experiment, first = part
        size = min(_RUNS_PER_CALL, count - first)
        padded_rows = np.minimum(first + np.arange(_RUNS_PER_CALL), count - 1)
        with jax.enable_x64(doubles):  # A new thread has the process's setting.
            results = program(setups[experiment], np.int32(size), take(guesses, (padded_rows, experiment)))
        for whole, new in zip(series, results, strict=True):
            whole[first : first + size, experiment] = np.asarray(new)[:size]

    parts = [(experiment, first) for experiment in range(len(setups)) for first in range(0, count, _RUNS_PER_CALL)]
    chunks.on_threads(call, parts, chunks.cores())
    return series


def _predict_first(
    method: Method, observables: Observables, setup: ExperimentSetup, count: Array, guesses: GuessInputs
) -> PredictedSeries:
    """Only the first `count` guesses are run; the rest pad the call to its one compiled shape."""

    def fill_in(i: Array, series: PredictedSeries) -> PredictedSeries:
        one = predict_one(method, observables, setup, jax.tree.map(lambda x: x[i], guesses))
        return jax.tree.map(lambda whole, new: lax.dynamic_update_index_in_dim(whole, new, i, 0), series, one)

    return lax.fori_loop(0, count, fill_in, _zeros(jnp, observables, guesses))


def _zeros(xp: ModuleType, observables: Observables, guesses: GuessInputs) -> PredictedSeries:
    shape, real = (*guesses.times.shape, len(observables)), guesses.times.dtype
    return PredictedSeries(
        values=xp.zeros(shape, real),
        derivatives=xp.zeros((*shape, guesses.slopes.shape[-1]), real),
        status=xp.zeros(shape[:-2], np.int32),
    )
