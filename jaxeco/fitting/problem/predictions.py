"""Predictions with their derivatives, for a batch of guesses: the one compiled program behind a fit.

A fit calls it hundreds of times on a few dozen short runs. `execution.chunks` would copy each experiment's data for
every member of a much larger call, which takes longer than the runs, so here they are passed once.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxeco.dynamics.trajectories.stepping import Run, trajectory
from jaxeco.execution import chunks
from jaxeco.fitting.problem.nudging import Guide, Nudge
from jaxeco.fitting.problem.observables import Observable
from jaxeco.integrate.stepper import Method
from jaxeco.numerics.batched import directional

# Runs per call: enough that Python's share is small, few enough to keep the cores busy.
_DEPTH = 16

Observables = tuple[Observable, ...]


class Course(NamedTuple):
    """What every guess shares in one experiment."""

    run: Run  # whose parameters, start and times an `Aim` replaces
    slots: Int[Array, " free"]  # the entries to differentiate by
    logged: Bool[Array, ""]  # whether to predict logs
    guide: Guide


class Aim(NamedTuple):
    values: Any  # the parameters and then the starting values, end to end
    slopes: Any  # how far each slot moves per unit of its coordinate
    times: Any
    gain: Any


class Hit(NamedTuple):
    predicted: Any  # by time and observable
    derivatives: Any  # by time, observable and slot
    status: Any


def shoot(method: Method, observables: Observables, course: Course, aim: Aim) -> Hit:
    equations = method.equations
    nudge = jax.tree_util.Partial(Nudge(equations, observables).rates, course.guide, aim.gain)

    def predict(values: Array) -> tuple[Float[Array, "t observables"], Array]:
        params, start = equations.params.split(values), equations.states.split(values[equations.params.size :])
        run = course.run._replace(member=course.run.member._replace(params=params, start=start), times=aim.times)
        path, status = trajectory(method, jnp.asarray(True), run, nudge)
        series = [o.along(course.logged, aim.times, path.y, path.log_y, params) for o in observables]
        return jnp.stack(series, axis=-1), status

    directions = jnp.where(course.slots[:, None] == jnp.arange(aim.values.size), aim.slopes[:, None], 0)
    predicted, derivatives, status = directional(predict, aim.values, directions)
    return Hit(predicted, jnp.moveaxis(derivatives, 0, -1), status)


def _blank(xp: Any, observables: Observables, aims: Aim) -> Hit:
    shape, real = (*aims.times.shape, len(observables)), aims.times.dtype
    return Hit(xp.zeros(shape, real), xp.zeros((*shape, aims.slopes.shape[-1]), real), xp.zeros(shape[:-2], np.int32))


def _first_few(method: Method, observables: Observables, course: Course, count: Array, aims: Aim) -> Hit:
    def one(i: Array, hits: Hit) -> Hit:
        hit = shoot(method, observables, course, jax.tree.map(lambda x: x[i], aims))
        return jax.tree.map(lambda whole, new: lax.dynamic_update_index_in_dim(whole, new, i, 0), hits, hit)

    return lax.fori_loop(0, count, one, _blank(jnp, observables, aims))


@cache
def _program() -> Any:
    return jax.jit(_first_few, static_argnums=(0, 1), compiler_options=chunks.compiler_options())


def volley(method: Method, observables: Observables, courses: Sequence[Course], aims: Aim) -> Hit:
    """`aims` and the result have leading axes of guesses and experiments."""
    hits, count, program = _blank(np, observables, aims), len(aims.gain), partial(_program(), method, observables)

    def call(part: tuple[int, int]) -> None:
        e, first = part
        size, rows = min(_DEPTH, count - first), np.minimum(first + np.arange(_DEPTH), count - 1)
        for whole, new in zip(hits, program(courses[e], np.int32(size), Aim(*(x[rows, e] for x in aims))), strict=True):
            whole[first : first + size, e] = np.asarray(new)[:size]

    first, *others = [(e, first) for e in range(len(courses)) for first in range(0, count, _DEPTH)]
    call(first)  # by itself, in case it compiles
    chunks.on_threads(call, others, chunks.cores())
    return hits
