"""A user's measure, tried on one member to learn how it must be called, what it returns and what it costs."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.ensembles import mapping
from jaxeco.ensembles.mapping import Heard, Values
from jaxeco.errors import InputError
from jaxeco.execution.fingerprints import digest
from jaxeco.numerics.batched import array_module, is_traced
from jaxeco.status import Status
from jaxeco.symbolic.graph import Graph
from jaxeco.system import Model
from jaxeco.system.members import Settings

Measure = Callable[[Model, Any], Any]

# A question's answer is held about this many times over while it is put together and reduced.
_COPIES = 4


@dataclass(frozen=True)
class Reading:
    """One measure of one model, ready to be taken for any draws."""

    model: Model
    measure: Measure
    fixed: Values  # parameters and starting values
    tolerances: Values
    in_jax: bool = True  # rather than in NumPy or plain Python
    wants_batch: bool = False  # as `y[:, -1]` does, so it is given a batch of one

    def __call__(self, draws: Values, width: int) -> Values:
        """Each member's values and `status`. A failed member's floats are NaN, unless the measure gives a status."""
        heard = self.hear(draws, width)
        values, count = dict(heard.values), len(next(iter(draws.values())))
        floats = {name: x for name, x in values.items() if x.dtype.kind in "fc"}
        if "status" in values:
            return values | {"status": _codes(values["status"])}
        if heard.status is None:
            unknown = [np.isnan(x).reshape(count, -1).any(axis=1) for x in floats.values()]
            return values | {"status": np.where(np.any([np.zeros(count, bool), *unknown], 0), Status.NOT_FINITE, 0)}
        for name, x in floats.items() if heard.status.any() else ():
            values[name] = np.where(heard.status.reshape(-1, *(1,) * (x.ndim - 1)), np.nan, x)
        return values | {"status": heard.status}

    def hear(self, draws: Values, width: int) -> Heard:
        if self.in_jax:
            return mapping.side_by_side(self.of_member, draws, self.tolerances, width)
        return mapping.in_turn(self.of_member, draws, self.tolerances)

    def of_member(self, drawn: Values) -> Values:
        drawn = {key: x[None] for key, x in drawn.items()} if self.wants_batch else drawn
        values = named(self.measure(self.model, _settings(self.model, self.fixed | drawn)))
        return {name: x[0] if self.wants_batch and x.shape[:1] == (1,) else x for name, x in values.items()}


class Trial(NamedTuple):
    reading: Reading
    values: Values  # of the one member, which is their first axis
    heard: bool  # whether any of its questions was
    fingerprint: str
    member_bytes: int  # that are in use while a member is measured


def tried(reading: Reading, draw: Values) -> Trial:
    """The first way of calling the measure that works. Each gives it one member, so all mean the same."""
    errors = []
    for wants_batch, in_jax in itertools.product((False, True), (True, False)):
        attempt = dataclasses.replace(reading, in_jax=in_jax, wants_batch=wants_batch)
        try:
            heard = attempt.hear(draw, 1)
        except Exception as error:
            errors.append(error)
            continue
        if digest(attempt.hear(draw, 1).values) != digest(heard.values):
            raise InputError(
                "the measure gives two answers for one member; make whatever is random in it a parameter, and draw that"
            )
        return Trial(attempt, heard.values, heard.status is not None, *_sketch(attempt, draw, heard))
    raise errors[1]  # from plain numbers, so it speaks of the user's mistake and not of tracers


def _sketch(reading: Reading, draw: Values, heard: Heard) -> tuple[str, int]:
    """A hash of what the measure computes, and the bytes that it needs."""
    calls = [(call.question.__name__, *call[1:]) for call, _ in heard.asked]
    arrays = jax.tree.leaves([[answer for _, answer in heard.asked], heard.values])
    needed = _COPIES * sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays)
    if reading.in_jax and not heard.nested and (graph := _graph(reading, draw, heard)):
        needed += _COPIES * 8 * max(node.size for node in graph.nodes)
        if graph.transparent:
            return digest((calls, list(heard.values), graph.digest())), needed
    # Code can hide a constant where no hash finds it, which the first member's values will usually betray.
    rounded = {name: [f"{value:.5g}" for value in x.flat[:1000]] for name, x in heard.values.items()}
    return digest((calls, reading.measure, rounded)), needed


def _graph(reading: Reading, draw: Values, heard: Heard) -> Graph | None:
    """All that the measure does around its questions, whatever its names and helper functions."""

    def traced(token: Any, drawn: Values) -> Any:
        answers, serial = (answer for _, answer in heard.asked), itertools.count()
        shaped = lambda x: isinstance(x, jax.ShapeDtypeStruct)
        stand_in = lambda x: jnp.full(x.shape, token + next(serial), x.dtype) if shaped(x) else x
        respond = lambda call: jax.tree.map(stand_in, next(answers))
        values, asked = mapping.overhear(reading.of_member, drawn, reading.tolerances, respond)
        return list(values.values()), [x for x in jax.tree.leaves([call for call, _ in asked]) if is_traced(x)]

    try:
        return Graph(jax.make_jaxpr(traced)(0, {key: x[0] for key, x in draw.items()}))
    except (TypeError, IndexError):  # it needs the value of a JAX constant, as a mask on the times does
        return None


def _settings(model: Model, given: Values) -> Settings:
    """Every parameter by its whole name, and the starting values that are not the model's own."""
    settings, layout = {name: value[()] for name, value in model.params.items()}, model.traced.params
    entries = {key: x for key, x in given.items() if key not in layout.names and layout.positions(key)}
    settings |= {key: x for key, x in given.items() if key not in entries}
    for key, x in entries.items():
        name = key.split("[")[0].strip()
        here = layout.split(layout.mask([key]))[layout.names.index(name)]
        settings[name] = array_module((x, settings[name])).where(here, x, settings[name])
    return Settings(settings)


def named(returned: Any, prefix: str = "") -> Values:
    """Arrays by name. A dict inside the dict, such as `{"mean": cycle.mean}`, gives `mean_N`."""
    if isinstance(returned, Mapping):
        if not returned:
            raise InputError("the measure returns an empty dict; give it at least one name and value")
        parts = [named(x, f"{prefix}_{name}" if prefix else str(name)) for name, x in returned.items()]
        return {name: x for part in parts for name, x in part.items()}
    try:
        array = array_module(returned).asarray(returned)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biufc":
        what = f"as {prefix!r} " if prefix else ""
        raise InputError(
            f"the measure returns {what}a {type(returned).__name__}; return a dict of numbers or arrays, "
            'such as {"last": run.y["N"][-1]}'
        )
    # A branch that says `return 0` must not make integers of the other members' values.
    return {prefix or "value": array.astype(float) if type(returned) is int and prefix != "status" else array}


def _codes(status: np.ndarray) -> np.ndarray:
    if status.ndim != 1 or status.dtype.kind not in "iu" or not np.isin(status, list(Status)).all():
        raise InputError("the measure's 'status' must be one je.Status code, such as a question's; or rename it")
    return status
