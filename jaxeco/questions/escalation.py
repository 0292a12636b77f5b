"""Ask again, with a stronger method, for the members whose status calls for one."""

import dataclasses
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.integrate.stepper import Method
from jaxeco.numerics import precision
from jaxeco.status import Status
from jaxeco.system import Model
from jaxeco.system.members import Member, is_traced, take, without_derivatives

# Steps that a delay model's buffer holds: at first, where no retry is possible, and at most.
_FIRST_MEMORY, _TRACED_MEMORY, _LARGEST_MEMORY = 1 << 10, 1 << 11, 1 << 16
_SEGMENTS = 128


def first_method(model: Model, members: Member, *, sampled: bool, **choices: Any) -> Method:
    """The cheapest method that may do. `sampled` says that runs will restart from a sampled past."""
    plain, equations = without_derivatives(members), model._equations
    if not is_traced(plain.params):
        equations = equations.suited_to(plain.params)
    if equations.delays is None:
        return Method(equations, **choices)
    memory = _TRACED_MEMORY if is_traced(plain) else _FIRST_MEMORY
    return Method(equations, memory=memory, segments=sampled * _SEGMENTS, **choices)


def tolerance(given: Any, default: float) -> Any:
    """The relative tolerance; by default no finer than single precision can meet, if that is in use."""
    return max(default, 50 * precision.eps()) if given is None else given


@cache
def _implicit_solver() -> Any:
    import diffrax

    return diffrax.Kvaerno5()


def stronger_method(method: Method, status: Status) -> Method | None:
    if status == Status.STIFF and method.solver is None:
        return dataclasses.replace(method, solver=_implicit_solver())
    if status == Status.HISTORY_EXCEEDED and method.memory < _LARGEST_MEMORY:
        segments, nodes = min(4 * method.segments, 1024), min(3 * method.nodes, 180)
        return dataclasses.replace(method, memory=8 * method.memory, segments=segments, nodes=nodes)
    return None


def with_retries(ask: Callable[[Method, Any], tuple[Any, Any]], method: Method, batch: Any) -> tuple[Any, Any]:
    """`ask(method, batch)` gives results and statuses. Under `jit` and `vmap` the first try is the last."""
    answers = ask(method, batch)
    if is_traced(answers[1]):
        return answers
    statuses = np.asarray(answers[1])
    for status in map(Status, np.unique(statuses)):
        if (stronger := stronger_method(method, status)) is not None:
            members = np.flatnonzero(statuses == status)
            again = with_retries(ask, stronger, take(batch, members))
            answers = jax.tree.map(lambda old, new, i=members: _replace(old, i, new), answers, again)
    return answers


def _replace(old: Any, members: np.ndarray, new: Any) -> Any:
    if is_traced((old, new)):
        return jnp.asarray(old).at[members].set(new)
    merged = np.array(old)
    merged[members] = new
    return merged
