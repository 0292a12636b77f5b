"""Run a user's function of one member for many, with each of its questions answered for all of them at once.

Under a plain `vmap` the function would mean the right thing, but its questions would compile every kernel, use one
core and retry nothing. Called on a plain batch they would be quick, but `y[-1]` or `y.mean()` would mix the members
up. So the function is given one member, and its questions are intercepted and given the whole batch. Ready measures
need none of this: they say what they ask.

1. A question is marked `@interceptable`. While a measure runs, a context variable holds a handler, and the question
   passes its arguments to that in place of doing the work. At any other time the mark does nothing.
2. A function written in JAX runs once, under a `vmap` that is not compiled (`_under_vmap`). The arrays behind its
   tracers are then plain values. The handler gets at them through the primitive `behind_vmap`, whose batching rule
   receives them, asks the question of the whole batch, and hands the answers back as batched values.
3. Any other function runs member by member (`_in_turn`). At a question with no answer yet, the handler stops it with
   `_Pause`. When every member waits, the questions are answered as one batch, and each member runs again from the top.
4. Nothing shows which of the two a function is, so `find_convention` tries it on one member.

This is the only file that reads private attributes of JAX's tracers: `_trace`, `primal`, `batch_dim` and `val`.
It reads them directly, so a change in JAX raises an error here, and tests/execution/test_interception.py names it.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import batching
from jaxtyping import Array, PyTree

from jaxeco.errors import InputError
from jaxeco.execution.batches import Measured, NamedArrays, first_failure, member_count, padded, unpadded
from jaxeco.execution.fingerprints import digest
from jaxeco.numerics.batched import array_module, is_traced, repeated, without_derivatives
from jaxeco.numerics.nan_safe import strict_product
from jaxeco.status import Kind, Status
from jaxeco.symbolic.layout import Layout
from jaxeco.system import Model
from jaxeco.system.members import MeasureParams, params_and_starts

QuestionArguments = ParamSpec("QuestionArguments")
QuestionAnswer = TypeVar("QuestionAnswer")
MemberFunction = Callable[[NamedArrays], NamedArrays]  # from one member's draws to its results
Tolerances = Mapping[str, float | None]  # `rtol` and `atol`, for each question that has none of its own

# By question, the fields of its answer that are the same for every member, and so lack the batch axes.
_SHARED_FIELDS = {"simulate": ("t",), "extinction_risk": ("t",)}
# Each batched question costs `_in_turn` one more pass over the function, so any after these are asked singly.
_MOST_PAUSES = 8


# 1. Intercepting a question


class QuestionCall(NamedTuple):
    """A question with its arguments."""

    question: Callable[..., PyTree]
    model: Model
    params: PyTree
    y0: PyTree
    args: tuple[object, ...]
    options: dict[str, object]

    @property
    def overrides(self) -> NamedArrays:
        return self.params | self.y0

    def answer(self) -> PyTree:
        with not_intercepted():
            return self.question(self.model, self.params, *self.args, y0=self.y0, **self.options)

    def has_member_axis(self, answer: PyTree) -> list[bool]:
        """For each leaf of the answer to a batch."""
        shared = _SHARED_FIELDS.get(self.question.__name__, ())
        return [path[0].name not in shared for path, _ in jax.tree.leaves_with_path(answer)]


class Answered(NamedTuple):
    call: QuestionCall
    answer: PyTree


Handler = Callable[[QuestionCall], PyTree]
_handler: ContextVar[Handler | None] = ContextVar("handler", default=None)


def interceptable(question: Callable[QuestionArguments, QuestionAnswer]) -> Callable[QuestionArguments, QuestionAnswer]:
    """Mark a `question(model, params, ..., y0=, rtol=, atol=)` whose answer is a pytree of fields, with a `.status`.

    Every array of the answer must begin with the batch axes, unless `_SHARED_FIELDS` lists it.
    """

    def as_call(model: Any, params: object = None, *args: object, y0: object = None, **options: object) -> QuestionCall:
        return QuestionCall(question, model, params, y0, args, options)

    @functools.wraps(question)
    def ask(*args: QuestionArguments.args, **options: QuestionArguments.kwargs) -> QuestionAnswer:
        handler = _handler.get()
        return question(*args, **options) if handler is None else handler(as_call(*args, **options))

    return ask


@contextmanager
def _handled_by(handler: Handler | None) -> Iterator[None]:
    token = _handler.set(handler)
    try:
        yield
    finally:
        _handler.reset(token)


def not_intercepted() -> AbstractContextManager[None]:
    """Questions answer for themselves meanwhile, even if a measure is running further out."""
    return _handled_by(None)


def intercept(
    function: MemberFunction,
    drawn: NamedArrays,
    tolerances: Tolerances,
    respond: Handler = QuestionCall.answer,
    respond_if_nested: Handler = QuestionCall.answer,
) -> tuple[NamedArrays, list[Answered]]:
    """One member's results, and its questions with the answers that `respond` gave.

    Questions inside the function's own jit, vmap or grad go to `respond_if_nested`, and are not listed.
    """
    outermost, asked = get_opaque_trace_state(), list[Answered]()

    def handle(call: QuestionCall) -> PyTree:
        call = _completed(call, tolerances)
        if get_opaque_trace_state() != outermost:
            return respond_if_nested(call)
        answer = respond(call)
        asked.append(Answered(call, answer))
        return answer

    with _handled_by(handle):
        return function(drawn), asked


def _completed(call: QuestionCall, tolerances: Tolerances) -> QuestionCall:
    """The call with the study's tolerances where it has none, and with the states in its `params` as `y0`."""
    if not isinstance(call.model, Model) or not all(isinstance(x, Mapping | None) for x in (call.params, call.y0)):
        call.answer()  # which says what is wrong
    params, y0 = params_and_starts(call.model, MeasureParams(call.params or {}), call.y0)
    options = call.options | {key: value for key, value in tolerances.items() if call.options.get(key) is None}
    return call._replace(params={str(key): x for key, x in (params or {}).items()}, y0=y0, options=options)


def _answer_jointly(call: QuestionCall, varying: NamedArrays) -> PyTree:
    """The answer with a leading axis of members, along which the `varying` overrides replace those of the call.

    A value outside its domain, such as the NaN that an earlier question left, fails only its own member.
    """
    model, count, given = call.model, member_count(varying), call.overrides
    defaults = {**model.params, **model.traced.starts}
    own_shape = {key: defaults[key].shape if key in defaults else () for key in given}
    ranks = {key: varying[key].ndim - 1 if key in varying else np.ndim(given[key]) for key in given}
    # A member may ask about a batch of its own, whose axes must come after that of the members.
    batch_rank = max(0, *(ranks[key] - len(own_shape[key]) for key in given))
    valid = np.ones(count, bool)
    for key, value in varying.items():
        xp, name, own = array_module(value), Layout.array_of(str(key)), own_shape[key]
        if value.ndim == 1:
            value = xp.broadcast_to(value.reshape(count, *(1,) * len(own)), (count, *own))
        holds = model.traced.domain(name).holds(np.asarray(without_derivatives(value)))
        if name in defaults and not holds.all():
            value = xp.where(holds, value, defaults[name].flat[0])
            valid &= holds.reshape(count, -1).all(axis=1)
        missing_axes = batch_rank + len(own) - (value.ndim - 1)
        given[key] = value.reshape(count, *(1,) * missing_axes, *value.shape[1:])
    params, y0 = ({key: given[key] for key in keys} for keys in (call.params, call.y0))
    answer = call._replace(params=params, y0=y0).answer()
    return answer if valid.all() else _failed_unless(valid, call, answer)


def _failed_unless(valid: np.ndarray, call: QuestionCall, answer: PyTree) -> PyTree:
    by_field = {"status": int(Status.INVALID_INPUT), "kind": int(Kind.UNDECIDED)}
    by_type = {"f": np.nan, "c": np.nan, "b": False}

    def failed(field: str, leaf: Array) -> Array:
        nothing = by_field.get(field, by_type.get(leaf.dtype.kind, -1))
        return array_module(leaf).where(valid.reshape(-1, *(1,) * (leaf.ndim - 1)), leaf, nothing)

    leaves, structure = jax.tree.flatten_with_path(answer)
    pairs = zip(leaves, call.has_member_axis(answer), strict=True)
    return jax.tree.unflatten(structure, [failed(path[0].name, x) if own else x for (path, x), own in pairs])


class Intercepted(NamedTuple):
    """What a function returned for a batch, and what it asked."""

    measured: Measured
    asked: list[Answered]  # by one member; of a traced array, only its shape
    asks_nested: bool = False  # whether it also asks inside a jit, vmap or grad of its own


# 2. A function written in JAX


def _under_vmap(function: MemberFunction, draws: NamedArrays, tolerances: Tolerances, width: int) -> Intercepted:
    """The function runs on the device, always on arrays of `width` members."""
    count = member_count(draws)
    names, asked_shapes, nested_calls = list[str](), list[Answered](), list[QuestionCall]()
    statuses: list[np.ndarray | Array] = []

    def member(drawn: NamedArrays) -> list[Array]:
        batch = _VmapBatch(next(iter(drawn.values())), count, width)

        def respond(call: QuestionCall) -> PyTree:
            if batch.reaches(call.overrides) and not is_traced((call.args, call.options)):
                answer, status = batch.ask(call)
                statuses.append(status)
                return answer
            answer = call.answer()
            if batch.reaches(answer.status):
                statuses.append(batch.of_all(answer.status))
            elif not is_traced(answer.status):
                statuses.append(repeated(answer.status, count))
            return answer

        def respond_if_nested(call: QuestionCall) -> PyTree:
            nested_calls.append(call)
            return respond(call)

        values, asked = intercept(function, drawn, tolerances, respond, respond_if_nested)
        names.extend(values)
        shape_if_traced = lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype) if is_traced(x) else x
        asked_shapes.extend(jax.tree.map(shape_if_traced, asked))
        return list(values.values())

    results = jax.vmap(member)({key: padded(x, width) for key, x in draws.items()})
    values = {name: unpadded(x, count) for name, x in zip(names, results, strict=True)}
    status = first_failure(statuses, count) if statuses else None
    return Intercepted(Measured(values, status), asked_shapes, bool(nested_calls))


ArrayList = list[Any]  # NumPy or JAX arrays, plain or traced
BatchFunction = Callable[[ArrayList], ArrayList]  # every array has a first axis of members, and none affects another

# Under `vmap`, binding this hands `function` the arrays behind the tracers. It is never run or traced as such.
_behind_vmap = Primitive("behind_vmap")
_behind_vmap.multiple_results = True
batching.primitive_batchers[_behind_vmap] = lambda arrays, axes, *, function: function(arrays, axes)


@dataclass(frozen=True, eq=False)
class _VmapBatch:
    """The first `count` of the `width` members of a `vmap`, as seen from inside it."""

    tracer: Array  # any of its own
    count: int
    width: int

    def reaches(self, tree: PyTree) -> bool:
        """Whether the values differ between members, and only derivatives are taken between here and the `vmap`."""
        traced = [x for x in map(_primal, jax.tree.leaves(tree)) if is_traced(x)]
        if not traced or not all(_same_trace(x, self.tracer) for x in traced):
            return False
        # Under `jit` or in a loop, an operation on this batch's tracer gives one of another trace.
        return _same_trace(_primal(jax.lax.neg(self.tracer)), self.tracer)

    def ask(self, call: QuestionCall) -> tuple[PyTree, Array]:
        """One member's part of the answer for all of them, and the status of all."""
        traced = {key: jnp.asarray(value, float) for key, value in call.overrides.items() if is_traced(value)}
        joint: PyTree = None

        def ask_all(arrays: ArrayList) -> ArrayList:
            nonlocal joint
            joint = _answer_jointly(call, dict(zip(traced, arrays, strict=True)))
            return list(itertools.compress(jax.tree.leaves(joint), call.has_member_axis(joint)))

        own_leaves = iter(self.apply(ask_all, list(traced.values())))
        leaves, structure = jax.tree.flatten(joint)
        pairs = zip(leaves, call.has_member_axis(joint), strict=True)
        return jax.tree.unflatten(structure, [next(own_leaves) if own else x for x, own in pairs]), joint.status

    def of_all(self, array: Array) -> np.ndarray:
        """Every member's value of what one member sees as `array`."""
        found: ArrayList = []

        def keep(arrays: ArrayList) -> ArrayList:
            found.extend(arrays)
            return []

        self.apply(keep, [_primal(array)])
        return found[0]

    def apply(self, function: BatchFunction, arrays: ArrayList) -> ArrayList:
        """One member's part of what `function` gives for all of them. It can be differentiated."""
        if all(_primal(x) is x for x in arrays):
            return _behind_vmap.bind(self.tracer, *arrays, function=partial(self._batching_rule, function))
        call = jax.custom_jvp(lambda *arrays: self.apply(function, list(arrays)))
        call.defjvp(partial(self._jvp_rule, function), symbolic_zeros=True)
        return call(*arrays)

    def _batching_rule(
        self, function: BatchFunction, arrays: ArrayList, axes: list[int | None]
    ) -> tuple[ArrayList, list[int]]:
        pairs = zip(arrays[1:], axes[1:], strict=True)  # without `self.tracer`
        results = function([unpadded(batching.bdim_at_front(*pair, self.width), self.count) for pair in pairs])
        return [padded(x, self.width) for x in results], [0] * len(results)

    def _jvp_rule(
        self, function: BatchFunction, primals: ArrayList, tangents: ArrayList
    ) -> tuple[ArrayList, ArrayList]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        both = self.apply(partial(_with_jacobians, function, moving), list(primals))
        values, jacobians = both[: len(both) // 2], both[len(both) // 2 :]
        change = jnp.concatenate([jnp.ravel(tangents[i]) for i in moving])

        def tangent_of(value: Array, jacobian: Array) -> np.ndarray | Array:
            if not _is_float(value):
                return np.zeros(value.shape, jax.dtypes.float0)
            product = lambda part: strict_product(part, change).sum(axis=-1)
            if jnp.iscomplexobj(jacobian):
                return jax.lax.complex(product(jacobian.real), product(jacobian.imag))
            return product(jacobian)

        return values, list(map(tangent_of, values, jacobians))


def _with_jacobians(function: BatchFunction, moving: list[int], arrays: ArrayList) -> ArrayList:
    """The results, then their derivatives along a last axis. One shift moves all members, as none affects another."""
    sizes = [arrays[i].size // len(arrays[i]) for i in moving]

    def shifted(shift: Array) -> tuple[ArrayList, ArrayList]:
        moved = list(arrays)
        for i, part in zip(moving, jnp.split(shift, np.cumsum(sizes)[:-1]), strict=True):
            moved[i] = moved[i] + part.reshape(moved[i].shape[1:])
        results = function(moved)
        return [x if _is_float(x) else np.zeros(x.shape) for x in results], results

    jacobians, results = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(sum(sizes)))
    return [*results, *jacobians]


def _is_float(array: np.ndarray | Array) -> bool:
    return array.dtype.kind in "fc"


# 3. A function written in NumPy or plain Python


class _Pause(BaseException):
    """Stops a member at a question that has no answer yet. The user's `except Exception` lets it through."""

    def __init__(self, call: QuestionCall) -> None:
        self.call = call


def _in_turn(function: MemberFunction, draws: NamedArrays, tolerances: Tolerances) -> Intercepted:
    """Each member runs up to its next question, and runs again once all those are answered."""
    count = member_count(draws)
    answers: list[list[PyTree]] = [[] for _ in range(count)]
    done: dict[int, tuple[NamedArrays, list[Answered]]] = {}
    while len(done) < count:
        waiting: dict[str, dict[int, QuestionCall]] = defaultdict(dict)
        for i in (i for i in range(count) if i not in done):
            drawn = {key: x[i] for key, x in draws.items()}
            try:
                done[i] = intercept(function, drawn, tolerances, _replaying(answers[i]))
            except _Pause as pause:
                waiting[_form_of(pause.call)][i] = pause.call
        for calls in waiting.values():
            for i, answer in zip(calls, _answer_each(list(calls.values())), strict=True):
                answers[i].append(answer)
    return _stacked([done[i] for i in range(count)])


def _replaying(answers: list[PyTree]) -> Handler:
    """A handler that gives these answers in order, and pauses at the next question."""
    left = answers[::-1]

    def respond(call: QuestionCall) -> PyTree:
        if left:
            return left.pop()
        if len(answers) < _MOST_PAUSES:
            raise _Pause(call)
        return call.answer()

    return respond


def _form_of(call: QuestionCall) -> str:
    """Equal for calls that differ only in the values of their overrides."""
    shapes = [{key: np.shape(x) for key, x in given.items()} for given in (call.params, call.y0)]
    return digest((call.question.__name__, call.model, shapes, call.args, call.options))


def _answer_each(calls: list[QuestionCall]) -> list[PyTree]:
    """For calls of one form."""
    first, given = calls[0], [call.overrides for call in calls]
    if not first.overrides:
        return [first.answer()] * len(calls)
    joint = _answer_jointly(first, {key: np.array([values[key] for values in given]) for key in first.overrides})
    leaves, structure = jax.tree.flatten(joint)
    pairs = list(zip(map(np.asarray, leaves), first.has_member_axis(joint), strict=True))
    return [jax.tree.unflatten(structure, [x[i] if own else x for x, own in pairs]) for i in range(len(calls))]


def _stacked(members: list[tuple[NamedArrays, list[Answered]]]) -> Intercepted:
    results, questions = zip(*members, strict=True)
    shapes = [{name: np.shape(x) for name, x in values.items()} for values in results]
    if other := next((shape for shape in shapes if shape != shapes[0]), None):
        raise InputError(
            f"the measure returns the shapes {shapes[0]} for one member and {other} for another; "
            "give every member the same, with NaN for what it lacks"
        )
    failures = [[code for _, answer in asked for code in np.ravel(answer.status) if code] for asked in questions]
    status = np.array([codes[0] if codes else 0 for codes in failures])
    stacked = {name: np.array([values[name] for values in results]) for name in shapes[0]}
    return Intercepted(Measured(stacked, status), questions[0])


# 4. Which of the two


class Convention(NamedTuple):
    """How a function must be called. Each way gives it one member, so all mean the same."""

    in_jax: bool = True  # rather than in NumPy or plain Python
    batch_of_one: bool = False  # it expects an axis of members, as `y[:, -1]` does

    def run(self, function: MemberFunction, draws: NamedArrays, tolerances: Tolerances, width: int) -> Intercepted:
        if self.in_jax:
            return _under_vmap(self.adapted(function), draws, tolerances, width)
        return _in_turn(self.adapted(function), draws, tolerances)

    def adapted(self, function: MemberFunction) -> MemberFunction:
        """The function, taking and returning arrays without an axis of members."""

        def on_batch_of_one(drawn: NamedArrays) -> NamedArrays:
            values = function({key: x[None] for key, x in drawn.items()})
            return {name: x[0] if x.shape[:1] == (1,) else x for name, x in values.items()}

        return on_batch_of_one if self.batch_of_one else function


_PLAIN_NUMBERS = Convention(in_jax=False)
# In the order in which they are tried: as the manual asks for a measure to be written, and the faster first.
_CONVENTIONS = (
    Convention(in_jax=True),
    _PLAIN_NUMBERS,
    Convention(in_jax=True, batch_of_one=True),
    Convention(in_jax=False, batch_of_one=True),
)


def find_convention(
    function: MemberFunction, draw: NamedArrays, tolerances: Tolerances
) -> tuple[Convention, Intercepted]:
    """The first convention under which the function runs on this one member, and what it gave.

    Any exception counts as a refusal, since code that cannot take a tracer may raise anything: NumPy, SciPy, pandas
    and the studies here each have their own. If all fail, the error is that from plain numbers, which speaks of the
    user's mistake and not of tracers.
    """
    errors: dict[Convention, Exception] = {}
    for convention in _CONVENTIONS:
        try:
            return convention, convention.run(function, draw, tolerances, 1)
        except Exception as error:
            errors[convention] = error
    raise errors[_PLAIN_NUMBERS]


# JAX's private attributes


class _TracerTypes(NamedTuple):
    of_vmap: type
    of_derivatives: tuple[type, ...]


@cache
def _tracer_types() -> _TracerTypes:
    """JAX does not export them all, so they are taken from what each transformation passes to a function."""
    seen: list[type] = []

    def note(x: PyTree) -> PyTree:
        seen.append(type(x))
        return x

    point = np.zeros(1, np.float32)
    with jax.core.eval_context():
        jax.vmap(note)(point)
        jax.jvp(note, (point,), (point,))
        jax.vjp(note, point)
    return _TracerTypes(seen[0], tuple(seen[1:]))


def _primal(value: Any) -> Any:
    """Without the derivatives that `grad` or `jacfwd` carry along."""
    while isinstance(value, _tracer_types().of_derivatives):
        value = value.primal  # type: ignore[attr-defined]
    return value


def _same_trace(value: Any, tracer: Any) -> bool:
    return is_traced(value) and value._trace is tracer._trace


def vmap_length(tree: PyTree) -> int:
    """How many members the caller's own `vmap` has, or 0 if the values do not come straight from one."""
    tracers: ArrayList = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, _tracer_types().of_vmap)]
    return max((x.val.shape[x.batch_dim] for x in tracers if x.batch_dim is not None), default=0)
