"""A measure bound to its model and fixed values, so that it can be taken for any batch of draws."""

import dataclasses
import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxeco.ensembles.plain import Measure, named, params_for
from jaxeco.ensembles.ready import ReadyMeasure, reduce_batch
from jaxeco.ensembles.slopes import WithSlopes
from jaxeco.errors import InputError
from jaxeco.execution.batches import Measured, NamedArrays, first_failure, member_count
from jaxeco.execution.fingerprints import digest
from jaxeco.execution.interception import (
    Answered,
    Convention,
    Tolerances,
    find_convention,
    intercept,
    not_intercepted,
)
from jaxeco.numerics.batched import is_traced, take
from jaxeco.status import Status
from jaxeco.symbolic.graph import Graph
from jaxeco.system import Model

# A question's answer is held about this many times over while it is put together and reduced.
_COPIES = 4
_BYTES_PER_NUMBER = 8
# Of each variable, this many of the first member's values go into the hash of a measure that cannot be traced.
_VALUES_HASHED = 1000


class Pilot(NamedTuple):
    """What a run on the first member shows of a measure."""

    bound: "BoundMeasure"  # to be used for all the members
    values: NamedArrays  # with a first axis of one member
    takes_tolerances: bool  # whether the study's `rtol` and `atol` reach any question
    fingerprint: str
    member_bytes: int  # that are in use while a member is measured


@dataclass(frozen=True)
class BoundMeasure(ABC):
    model: Model
    measure: Measure
    fixed: NamedArrays  # parameters and starting values
    tolerances: Tolerances

    @abstractmethod
    def measured(self, draws: NamedArrays, width: int) -> Measured:
        """What the measure returns. Its own arithmetic runs on arrays of `width` members, however few are drawn."""

    @abstractmethod
    def pilot(self, draw: NamedArrays) -> Pilot:
        """Measure a batch of one."""

    def differentiable(self, draws: NamedArrays) -> Measured:
        """Like `measured`, for draws that carry derivatives."""
        return self.measured(draws, member_count(draws))

    def __call__(self, draws: NamedArrays, width: int) -> NamedArrays:
        """Each member's values and `status`. A failed member's floats are NaN, unless the measure gives a status."""
        values, status = self.measured(draws, width)
        if "status" in values:
            return values | {"status": _checked_status(values["status"])}
        floats = {name: x for name, x in values.items() if x.dtype.kind in "fc"}
        if status is None:
            has_nan = np.zeros(member_count(draws), bool)
            for x in floats.values():
                has_nan |= np.isnan(x).reshape(len(has_nan), -1).any(axis=1)
            return values | {"status": np.where(has_nan, Status.NOT_FINITE, Status.OK)}
        if status.any():
            for name, x in floats.items():
                values[name] = np.where(status.reshape(-1, *(1,) * (x.ndim - 1)), np.nan, x)
        return values | {"status": status}


def bind(model: Model, measure: Measure, fixed: NamedArrays, tolerances: Tolerances) -> BoundMeasure:
    inner = measure.measure if isinstance(measure, WithSlopes) else measure
    if isinstance(inner, ReadyMeasure):
        return _BoundReady(model, measure, fixed, tolerances, inner)
    return _BoundPlain(model, measure, fixed, tolerances)


@dataclass(frozen=True)
class _BoundReady(BoundMeasure):
    """Its questions are put to the whole batch directly."""

    ready: ReadyMeasure  # the measure itself, or the one whose slopes it gives

    def measured(self, draws: NamedArrays, width: int) -> Measured:
        if not isinstance(self.measure, WithSlopes):
            return reduce_batch(self.ready, self.model, self._answers(draws), width)

        def shifted(shifts: NamedArrays) -> Measured:
            """No member affects another, so one shift shared by all gives each its own derivative."""
            moved = draws | {key: draws[key] + shift for key, shift in shifts.items()}
            return reduce_batch(self.ready, self.model, self._answers(moved), width)

        values, status = self.measure.differentiate(shifted)
        return Measured({name: np.asarray(x) for name, x in values.items()}, status)

    def pilot(self, draw: NamedArrays) -> Pilot:
        answers = self._answers(draw)
        if isinstance(self.measure, WithSlopes):
            values = self.measured(draw, 1).values
        else:
            values = reduce_batch(self.ready, self.model, answers, 1).values
        one = take(jax.tree.map(np.asarray, answers), 0)
        reduction = Graph(jax.make_jaxpr(lambda answers: self.ready.reduce(self.model, *answers))(one))
        return Pilot(self, values, True, digest(self.measure), _member_bytes([answers, values], reduction))

    def _answers(self, draws: NamedArrays) -> list[PyTree]:
        given = self.fixed | draws
        y0 = {key: x for key, x in given.items() if self.model.traced.states.positions(key)}
        params = {key: x for key, x in given.items() if key not in y0}
        with not_intercepted():  # This study may itself be part of a user's measure.
            return [ask(self.model, params, y0=y0, **self.tolerances) for ask in self.ready.questions(self.model)]


@dataclass(frozen=True)
class _BoundPlain(BoundMeasure):
    """A user's function of one member, whose questions are intercepted."""

    convention: Convention = dataclasses.field(default_factory=Convention)

    def measured(self, draws: NamedArrays, width: int) -> Measured:
        return self.convention.run(self._of_member, draws, self.tolerances, width).measured

    def differentiable(self, draws: NamedArrays) -> Measured:
        """A single member needs no `vmap`, and so its measure may branch on a value."""
        if member_count(draws) > 1:
            return super().differentiable(draws)
        values, asked = intercept(self._of_member, _first(draws), self.tolerances)
        status = first_failure([answer.status for _, answer in asked], 1) if asked else None
        return Measured({name: x[None] for name, x in values.items()}, status)

    def pilot(self, draw: NamedArrays) -> Pilot:
        convention, ((values, status), asked, asks_nested) = find_convention(self._of_member, draw, self.tolerances)
        bound = dataclasses.replace(self, convention=convention)
        if digest(bound.measured(draw, 1).values) != digest(values):
            raise InputError(
                "the measure gives two answers for one member; make whatever is random in it a parameter, and draw that"
            )
        graph = bound._graph(draw, asked) if convention.in_jax and not asks_nested else None
        member_bytes = _member_bytes([[answer for _, answer in asked], values], graph)
        return Pilot(bound, values, status is not None, self._fingerprint(values, asked, graph), member_bytes)

    def _of_member(self, drawn: NamedArrays) -> NamedArrays:
        return named(self.measure(self.model, params_for(self.model, self.fixed | drawn)))

    def _fingerprint(self, values: NamedArrays, asked: list[Answered], graph: Graph | None) -> str:
        calls = [(call.question.__name__, *call[1:]) for call, _ in asked]
        if graph is not None and graph.transparent:
            return digest((calls, list(values), graph.digest()))
        # Code can hide a constant where no hash finds it, which the first member's values will usually betray.
        rounded = {name: [f"{value:.5g}" for value in x.flat[:_VALUES_HASHED]] for name, x in values.items()}
        return digest((calls, self.measure, rounded))

    def _graph(self, draw: NamedArrays, asked: list[Answered]) -> Graph | None:
        """All that the measure does around its questions, whatever its names and helper functions."""

        def traced(token: Array, drawn: NamedArrays) -> tuple[list[Array], list[Array]]:
            answers, serial = (answer for _, answer in asked), itertools.count()

            def stand_in(leaf: object) -> object:
                """Traced, and unlike every other, so that the graph shows which answer is used where."""
                if isinstance(leaf, jax.ShapeDtypeStruct):
                    return jnp.full(leaf.shape, token + next(serial), leaf.dtype)
                return leaf

            respond = lambda call: jax.tree.map(stand_in, next(answers))
            values, again = intercept(self.convention.adapted(self._of_member), drawn, self.tolerances, respond)
            arguments = jax.tree.leaves([call for call, _ in again])
            return list(values.values()), [x for x in arguments if is_traced(x)]

        try:
            return Graph(jax.make_jaxpr(traced)(0, _first(draw)))
        except (TypeError, IndexError):  # it needs the value of a JAX constant, as a mask on the times does
            return None


def _first(draws: NamedArrays) -> NamedArrays:
    return {key: x[0] for key, x in draws.items()}


def _member_bytes(arrays: PyTree, graph: Graph | None) -> int:
    """From one member's answers and values, and the largest array that the measure makes on its way between them."""
    held = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(arrays))
    largest = 0 if graph is None else max(node.size for node in graph.nodes)
    return _COPIES * (held + _BYTES_PER_NUMBER * largest)


def _checked_status(status: np.ndarray) -> np.ndarray:
    if status.ndim != 1 or status.dtype.kind not in "iu" or not np.isin(status, list(Status)).all():
        raise InputError("the measure's 'status' must be one je.Status code, such as a question's; or rename it")
    return status
