"""One question, asked by many members of an ensemble, answered as a single plain batch."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from jaxeco.execution.interception import Call
from jaxeco.numerics.batched import array_module, without_derivatives
from jaxeco.status import Kind, Status
from jaxeco.system import Model
from jaxeco.system.members import Settings, apart


def completed(call: Call, tolerances: Mapping[str, Any]) -> Call:
    """The call with the ensemble's tolerances where it has none, and with the states in its `params` as `y0`."""
    if not isinstance(call.model, Model) or not all(isinstance(x, Mapping | None) for x in (call.params, call.y0)):
        call.answer()  # which says what is wrong
    params, y0 = apart(call.model, Settings(call.params or {}), call.y0)
    options = call.options | {key: value for key, value in tolerances.items() if call.options.get(key) is None}
    return call._replace(params={str(key): x for key, x in (params or {}).items()}, y0=y0, options=options)


def answer_jointly(call: Call, varying: Mapping[str, Any]) -> Any:
    """The answer with a leading axis of members, along which the `varying` overrides replace those of the call.

    A value outside its domain, such as the NaN that an earlier question left, fails only its own member.
    """
    model, count = call.model, len(next(iter(varying.values())))
    defaults, given = {**model.params, **model.traced.starts}, call.params | call.y0
    own = lambda key: defaults[key].shape if key in defaults else ()
    ranks = [(varying[key].ndim - 1 if key in varying else np.ndim(given[key])) - len(own(key)) for key in given]
    valid = np.ones(count, bool)
    for key, value in varying.items():
        xp, name = array_module(value), str(key).split("[")[0].strip()
        if value.ndim == 1:
            value = xp.broadcast_to(value.reshape(count, *(1,) * len(own(key))), (count, *own(key)))
        holds = model.traced.domain(name).holds(np.asarray(without_derivatives(value)))
        if name in defaults and not holds.all():
            value, valid = xp.where(holds, value, defaults[name].flat[0]), valid & holds.reshape(count, -1).all(axis=1)
        spare = max(0, *ranks) + len(own(key)) - (value.ndim - 1)
        given[key] = value.reshape(count, *(1,) * spare, *value.shape[1:])
    answer = call._replace(params=_only(given, call.params), y0=_only(given, call.y0)).answer()
    return answer if valid.all() else _blanked(answer, valid)


def by_member(answer: Any) -> list[bool]:
    """For each leaf of a joint answer, whether it has the axis of members. The times do not."""
    return [_field(path) != "t" for path, _ in jax.tree.leaves_with_path(answer)]


def first_failure(statuses: Collection[Any], count: int) -> np.ndarray:
    """Each member's first status other than OK, given arrays whose first axis is that of the members."""
    table = np.concatenate([np.reshape(np.asarray(status), (count, -1)) for status in statuses], axis=1)
    return table[np.arange(count), (table != Status.OK).argmax(axis=1)]


def _only(values: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: values[key] for key in keys}


def _field(path: tuple[Any, ...]) -> str | None:
    return getattr(path[0], "name", None)


def _blanked(answer: Any, valid: np.ndarray) -> Any:
    def blank(path: tuple[Any, ...], leaf: Any) -> Any:
        if _field(path) == "t":
            return leaf
        codes = {"status": int(Status.INVALID_INPUT), "kind": int(Kind.UNDECIDED)}
        nothing = codes.get(_field(path) or "", {"f": np.nan, "c": np.nan, "b": False}.get(leaf.dtype.kind, -1))
        return array_module(leaf).where(valid.reshape(-1, *(1,) * (leaf.ndim - 1)), leaf, nothing)

    return jax.tree.map_with_path(blank, answer)
