"""From overrides by name to a flat batch of members, with every value checked."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.errors import InputError, unknown_name
from jaxeco.numerics import precision
from jaxeco.numerics.batched import array_module, is_traced, repeated, without_derivatives
from jaxeco.symbolic.layout import Layout, Leaves
from jaxeco.system.domains import NONNEGATIVE, Domain, as_numbers
from jaxeco.system.model import Model

Overrides = Mapping[str, Any] | None


class Member(NamedTuple):
    """One parameter set with its start. A batch is a `Member` with one leading axis on every array."""

    params: Leaves
    start: Leaves
    overridden: Bool[Array, " n"]  # by y0=, which takes precedence over a history function
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    valid: Bool[Array, ""]  # False where a traced value, which cannot raise an error, is out of its domain


class _Setting(str):
    """The mark is on the key, so that it survives `{**params, "K": 3}`."""


@jax.tree_util.register_pytree_node_class
class Settings(dict[str, Any]):
    """The `params` that a study hands to a measure, which may hold starting values as well."""

    def __init__(self, values: Any = ()) -> None:
        super().__init__((_Setting(name), value) for name, value in dict(values).items())

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "Settings":
        return cls(zip(names, values, strict=True))


def apart(model: Model, params: Overrides, y0: Overrides) -> tuple[Overrides, Overrides]:
    """`params` and `y0`, with any starting values that came as `Settings` moved to the second."""
    if not isinstance(params, Mapping) or not isinstance(y0, Mapping | None):
        return params, y0
    marked = lambda key: isinstance(key, _Setting) or isinstance(params, Settings)
    starts = {
        str(key): value for key, value in params.items() if marked(key) and model.traced.states.positions(str(key))
    }
    if twice := [key for key in starts if key in (y0 or {})]:
        raise InputError(f"the starting value of {twice[0]!r} is set by the study and by y0= in the measure; drop one")
    return {key: value for key, value in params.items() if key not in starts}, {**(y0 or {}), **starts}


def numbers(value: Any, what: str, domain: Domain) -> Any:
    """The value as a float array, checked against the domain wherever it can be seen."""
    array = jnp.asarray(value, precision.real()) if is_traced(value) else as_numbers(value, what)
    if not is_traced(plain := without_derivatives(array)):
        domain.check(np.asarray(plain), what)
    return array.astype(precision.real())


def entries_of(model: Model, names: str | Iterable[str], argument: str) -> np.ndarray:
    """A mask of the state entries that belong to the named species or states."""
    entries: list[str] = []
    for name in [names] if isinstance(names, str) or not isinstance(names, Iterable) else names:
        if not isinstance(name, str) or not (name in model.species or model.traced.states.positions(name)):
            known = model.species or model.traced.states.entries
            raise InputError(f"in {argument}: {unknown_name('species', name, known, model.name)}")
        entries += model.species.get(name, (name,))
    return model.traced.states.mask(entries)


def checked(model: Any) -> Model:
    if not isinstance(model, Model):
        hint = "call it: add ()" if callable(model) else "make one with je.Model"
        raise InputError(f"the first argument must be a Model, not {type(model).__name__}; {hint}")
    return model


def gather(
    model: Model,
    params: Overrides,
    y0: Overrides,
    *,
    rtol: Any,
    atol: Any,
) -> tuple[Member, tuple[int, ...]]:
    """The flat batch, and the shape to which the overrides broadcast."""
    params, y0 = apart(checked(model), params, y0)
    given = {**_overrides(model, params, "params"), **_overrides(model, y0, "y0")}
    shape = _broadcast({key: override.batch for key, override in given.items()})
    count = math.prod(shape)
    values = {
        name: _flat(name, default, given.values(), shape)
        for name, default in {**model.params, **model.traced.starts}.items()
    }

    valid: Any = np.ones(count, bool)
    for name, value in values.items():
        if is_traced(value):
            holds = model.traced.domain(name).holds(without_derivatives(value))
            valid = valid & holds.reshape(count, -1).all(axis=1)
    floor = 4 * precision.eps()
    tolerances = (
        numbers(rtol, "rtol", Domain(floor, 0.1)),
        numbers(0.0 if atol is None else atol, "atol", NONNEGATIVE),
    )
    if any(tolerance.shape for tolerance in tolerances):
        raise InputError("rtol and atol must be single numbers")
    rtols, atols = repeated(without_derivatives(tolerances), count)
    members = Member(
        tuple(values[name] for name in model.params),
        tuple(values[name] for name in model.traced.starts),
        repeated(model.traced.states.mask(list(y0 or {})), count),
        rtols,
        atols,
        valid,
    )
    return members, shape


def one_member(model: Model, params: Overrides, y0: Overrides, *, rtol: Any, atol: Any) -> Member:
    """A batch of one, in NumPy, for a study whose result has no fixed shape."""
    member, shape = gather(model, params, y0, rtol=rtol, atol=atol)
    if is_traced(member):
        raise InputError("a study runs in ordinary Python, and cannot be put under jit, vmap or grad; a question can")
    if math.prod(shape) != 1:
        raise InputError(f"params and y0 must hold one set of values here, but have batch shape {shape}; use a loop")
    return member


def flat_start(members: Member) -> Float[np.ndarray, "members n"]:
    return np.concatenate([np.reshape(leaf, (len(members.valid), -1)) for leaf in members.start], axis=1)


class _Override(NamedTuple):
    name: str
    entry: int | None  # of the one entry that it sets, in the flattened array
    value: Any
    batch: tuple[int, ...]


def _overrides(model: Model, given: Overrides, argument: str) -> dict[str, _Override]:
    layout, other = (
        (model.traced.params, model.traced.states)
        if argument == "params"
        else (model.traced.states, model.traced.params)
    )
    kind = "parameter" if argument == "params" else "state"
    if not isinstance(given, Mapping | None):
        raise InputError(f"{argument} must be a dict of {kind} name -> value, not {type(given).__name__}")
    found = {}
    for key, value in (given or {}).items():
        if not layout.positions(str(key)):
            if other.positions(str(key)):
                right = (
                    "a state; set its starting value with y0="
                    if argument == "params"
                    else "a parameter; set it in params"
                )
                raise InputError(f"{key!r} is {right}")
            raise InputError(unknown_name(kind, key, layout.entries if "[" in str(key) else layout.names, model.name))
        found[key] = _override(
            model, layout, key, value, f"{'parameter' if argument == 'params' else 'starting value'} {key!r}"
        )
    return found


def _override(model: Model, layout: Layout, key: str, value: Any, what: str) -> _Override:
    name = Layout.array_of(key)
    if name in model.traced.derived:
        raise InputError(
            f"{name!r} belongs to a stage, and starts at the value that the history implies; set the other states"
        )
    array = numbers(value, what, model.traced.domain(name))
    leaf = layout.names.index(name)
    if key != name:
        return _Override(name, layout.positions(key)[0] - layout.slices[leaf].start, array, array.shape)
    own = layout.shapes[leaf]
    lead = max(array.ndim - len(own), 0)
    if array.shape and array.shape[lead:] != own:
        raise InputError(
            f"{what} has shape {array.shape}, but its last axes must be {own}, as in the model; "
            f"batch axes go first, and one entry is set as {layout.entries[layout.slices[leaf].start]!r}"
        )
    return _Override(name, None, array, array.shape[:lead])


def _broadcast(batches: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        shapes = ", ".join(f"{key} has {shape}" for key, shape in batches.items() if shape)
        raise InputError(
            f"the batch axes do not broadcast: {shapes}. Give them equal lengths, or for every combination "
            "give each an axis of its own, as in a[:, None] and b[None, :]"
        ) from None


def _flat(name: str, default: np.ndarray, given: Iterable[_Override], shape: tuple[int, ...]) -> Any:
    """One array's values for every member: the default or its override, then overrides of single entries."""
    own = [override for override in given if override.name == name]
    xp, count = array_module([override.value for override in own]), math.prod(shape)
    value = next((o.value for o in own if o.entry is None), default.astype(precision.real()))
    for override in own:
        if override.entry is not None:
            here = np.arange(default.size).reshape(default.shape) == override.entry
            value = xp.where(here, override.value.reshape(override.batch + (1,) * default.ndim), value)
    return xp.broadcast_to(value, shape + default.shape).reshape(count, *default.shape)
