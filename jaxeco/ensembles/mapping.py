"""Run a function of one member for many, with each of its questions answered for all of them at once.

Under a plain `vmap` the function would mean the right thing, but its questions would compile every kernel,
use one core and retry nothing. Called on a plain batch they would be quick, but `y[-1]` or `y.mean()` would
mix the members up. Both ways here give the function one member, and its questions the whole batch.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxeco.ensembles.hidden_axis import Batch, padded, unpadded
from jaxeco.ensembles.joint_answers import answer_jointly, by_member, completed, first_failure
from jaxeco.errors import InputError
from jaxeco.execution.fingerprints import digest
from jaxeco.execution.interception import Call, Listener, listening
from jaxeco.numerics.batched import is_traced, repeated, without_derivatives

Values = dict[str, Any]
Function = Callable[[Values], Values]

# Each batched question costs `in_turn` one more pass over the function, so any after these are asked singly.
_MOST_PAUSES = 8


class Heard(NamedTuple):
    """What the members returned and how their questions fared."""

    values: Values
    status: np.ndarray | None  # None if the measure asks nothing, or only under a jit or vmap of its own
    asked: list[tuple[Call, Any]]  # by one member, with the answers; of a traced array, only its shape
    nested: bool = False  # whether it asks under a transformation of its own


def overhear(
    function: Function, drawn: Values, tolerances: Values, respond: Listener, nested: Listener = Call.answer
) -> tuple[Values, list[Any]]:
    """One member's values, and its questions with the answers that `respond` gave.

    Questions inside the function's own jit, vmap or grad go to `nested` instead, and are not listed.
    """
    here, asked = get_opaque_trace_state(), []

    def listen(call: Call) -> Any:
        call = completed(call, tolerances)
        if get_opaque_trace_state() != here:
            return nested(call)
        asked.append((call, respond(call)))
        return asked[-1][1]

    with listening(listen):
        return function(drawn), asked


def side_by_side(function: Function, draws: Values, tolerances: Values, width: int) -> Heard:
    """For a function written in JAX, which runs on the device, always on arrays of `width` members."""
    count = len(next(iter(draws.values())))
    names, shapes, statuses, inner = list[str](), list[Any](), list[Any](), list[Call]()

    def member(drawn: Values) -> list[Any]:
        batch = Batch(next(iter(drawn.values())), count, width)

        def respond(call: Call) -> Any:
            if batch.reaches(call.params | call.y0) and not is_traced((call.args, call.options)):
                return _asked_of_all(call, batch, statuses)
            answer = call.answer()
            if batch.reaches(answer.status):
                statuses.append(batch.of_all(answer.status))
            elif not is_traced(answer.status):
                statuses.append(repeated(answer.status, count))
            return answer

        def nested(call: Call) -> Any:
            inner.append(call)
            return respond(call)

        values, asked = overhear(function, drawn, tolerances, respond, nested)
        names.extend(values)
        shapes.extend(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype) if is_traced(x) else x, asked))
        return list(values.values())

    values = [unpadded(x, count) for x in jax.vmap(member)({key: padded(x, width) for key, x in draws.items()})]
    status = first_failure(without_derivatives(statuses), count) if statuses else None
    return Heard(dict(zip(names, values, strict=True)), status, shapes, bool(inner))


def _asked_of_all(call: Call, batch: Batch, statuses: list[Any]) -> Any:
    traced = {key: jnp.asarray(value, float) for key, value in (call.params | call.y0).items() if is_traced(value)}
    joint: list[Any] = []

    def ask(arrays: list[Any]) -> list[Any]:
        joint[:] = [answer_jointly(call, dict(zip(traced, arrays, strict=True)))]
        return list(itertools.compress(jax.tree.leaves(joint[0]), by_member(joint[0])))

    own = iter(batch.apply(ask, list(traced.values())))
    leaves, structure = jax.tree.flatten(answer := joint.pop())
    statuses.append(answer.status)
    pairs = zip(leaves, by_member(answer), strict=True)
    return jax.tree.unflatten(structure, [next(own) if varies else x for x, varies in pairs])


class _Pause(BaseException):
    """Stops a member at a question that has no answer yet. The user's `except Exception` lets it through."""


def in_turn(function: Function, draws: Values, tolerances: Values) -> Heard:
    """For any function. Each member runs up to its next question, and runs again once all those are answered."""
    count = len(next(iter(draws.values())))
    answers: list[list[Any]] = [[] for _ in range(count)]
    done: dict[int, tuple[Values, list[Any]]] = {}
    while len(done) < count:
        waiting: dict[str, dict[int, Call]] = {}
        for i in (i for i in range(count) if i not in done):
            try:
                done[i] = overhear(function, {key: x[i] for key, x in draws.items()}, tolerances, _replay(answers[i]))
            except _Pause as pause:
                call = pause.args[0]
                shapes = [{key: np.shape(x) for key, x in given.items()} for given in (call.params, call.y0)]
                form = (call.question.__name__, call.model, shapes, call.args, call.options)
                waiting.setdefault(digest(form), {})[i] = call
        for calls in waiting.values():
            for i, answer in zip(calls, _answers(list(calls.values())), strict=True):
                answers[i].append(answer)
    return _stacked([done[i] for i in range(count)])


def _replay(answers: list[Any]) -> Listener:
    left = answers[::-1]

    def respond(call: Call) -> Any:
        if not left and len(answers) < _MOST_PAUSES:
            raise _Pause(call)
        return left.pop() if left else call.answer()

    return respond


def _answers(calls: list[Call]) -> list[Any]:
    """For calls that differ only in the values of their overrides."""
    given: list[Mapping[str, Any]] = [call.params | call.y0 for call in calls]
    if not given[0]:
        return [calls[0].answer()] * len(calls)
    joint = answer_jointly(calls[0], {key: np.array([values[key] for values in given]) for key in given[0]})
    leaves, structure = jax.tree.flatten(joint)
    pairs = list(zip(map(np.asarray, leaves), by_member(joint), strict=True))
    return [jax.tree.unflatten(structure, [x[i] if own else x for x, own in pairs]) for i in range(len(calls))]


def _stacked(members: list[tuple[Values, list[Any]]]) -> Heard:
    shapes = [{name: np.shape(x) for name, x in values.items()} for values, _ in members]
    if other := next((shape for shape in shapes if shape != shapes[0]), None):
        raise InputError(
            f"the measure returns the shapes {shapes[0]} for one member and {other} for another; "
            "give every member the same, with NaN for what it lacks"
        )
    failures = [[code for _, answer in asked for code in np.ravel(answer.status) if code] for _, asked in members]
    status = np.array([codes[0] if codes else 0 for codes in failures])
    return Heard({name: np.array([values[name] for values, _ in members]) for name in shapes[0]}, status, members[0][1])
