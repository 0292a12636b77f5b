"""From overrides by name to a flat batch of members, with every value checked."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxeco.errors import InputError, unknown_name
from jaxeco.numerics import precision
from jaxeco.numerics.batched import array_module, is_traced, repeated, without_derivatives
from jaxeco.symbolic.layout import Layout, Leaves
from jaxeco.system.domains import NONNEGATIVE, Domain, as_numbers, whole_number
from jaxeco.system.model import Model

Overrides = Mapping[str, Any] | None

# Among the overrides of parameters, this key numbers the replicates. No parameter can have such a name.
REPLICATE = "[replicate]"
MOST_REPLICATES = 10**7
# The range of rtol: from a few roundings, which is all that a step can meet, to one digit.
_FINEST_ROUNDINGS, LOOSEST_RTOL = 4, 0.1


class Sampling(NamedTuple):
    """What decides a member's random numbers, and how long its averages are."""

    seed: UInt32[Array, " 2"]
    replicate: Int[Array, ""]
    base_step: Float[Array, ""]
    duration: Float[Array, ""]  # NaN leaves it open
    sign_suffices: Bool[Array, ""]


class Member(NamedTuple):
    """One parameter set with its start. A batch is a `Member` with one leading axis on every array."""

    params: Leaves
    start: Leaves
    overridden: Bool[Array, " n"]  # by y0=, which takes precedence over a history function
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    valid: Bool[Array, ""]  # False where a traced value, which cannot raise an error, is out of its domain
    sampling: Sampling


class _StudyKey(str):
    """A key of `MeasureParams`. A plain copy such as `{**params, "K": 3}` keeps its keys, and nothing else of it."""


@jax.tree_util.register_pytree_node_class
class MeasureParams(dict[str, Any]):
    """The `params` that a study hands to a measure. They hold the drawn starting values as well.

    Anywhere else, a state in `params` is a mistake and is refused. A measure may copy these before it passes them on,
    also to a function that is not intercepted, such as `log_likelihood`. So each key carries the permission too.
    """

    def __init__(self, values: Mapping[str, Any] | Iterable[tuple[str, Any]] = ()) -> None:
        super().__init__((_StudyKey(name), value) for name, value in dict(values).items())

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[object]) -> "MeasureParams":
        return cls(zip(names, values, strict=True))


def params_and_starts(model: Model, params: Overrides, y0: Overrides) -> tuple[Overrides, Overrides]:
    """`params` and `y0`, with any starting values that came in `MeasureParams` moved to the second."""
    if not isinstance(params, Mapping) or not isinstance(y0, Mapping | None):
        return params, y0
    from_study = [key for key in params if isinstance(params, MeasureParams) or isinstance(key, _StudyKey)]
    starts = {str(key): params[key] for key in from_study if model.traced.states.positions(str(key))}
    if twice := [key for key in starts if key in (y0 or {})]:
        raise InputError(f"the starting value of {twice[0]!r} is set by the study and by y0= in the measure; drop one")
    return {key: value for key, value in params.items() if key not in starts}, {**(y0 or {}), **starts}


def numbers(value: object, what: str, domain: Domain) -> Any:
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


def checked(model: object) -> Model:
    if not isinstance(model, Model):
        hint = "call it: add ()" if callable(model) else "make one with je.Model"
        raise InputError(f"the first argument must be a Model, not {type(model).__name__}; {hint}")
    return model


def gather(
    model: Model, params: Overrides, y0: Overrides, *, rtol: object, atol: object
) -> tuple[Member, tuple[int, ...]]:
    """The flat batch, and the shape to which the overrides broadcast."""
    params, y0 = params_and_starts(checked(model), params, y0)
    replicate, seed = 0, model.traced.seed
    if isinstance(params, Mapping) and REPLICATE in params:
        replicate, params = params[REPLICATE], {key: value for key, value in params.items() if key != REPLICATE}
    given = {**_overrides(model, params, "params"), **_overrides(model, y0, "y0")}
    batches = {key: override.batch for key, override in given.items()}
    shape = _broadcast(batches | {"seed": np.shape(seed), "the replicate": np.shape(replicate)})
    count = math.prod(shape)
    values = {
        name: _flat(name, default, given.values(), shape)
        for name, default in {**model.params, **model.traced.environment, **model.traced.starts}.items()
    }

    valid: Any = np.ones(count, bool)
    for name, value in values.items():
        if is_traced(value):
            holds = model.traced.domain(name).holds(without_derivatives(value))
            valid = valid & holds.reshape(count, -1).all(axis=1)
    rtols, atols = repeated(_tolerances(rtol, atol), count)
    members = Member(
        tuple(values[name] for name in model.traced.equations.params.names),
        tuple(values[name] for name in model.traced.starts),
        repeated(model.traced.states.mask(list(y0 or {})), count),
        rtols,
        atols,
        valid,
        _sampling(model, replicate, shape),
    )
    return members, shape


def _sampling(model: Model, replicate: Any, shape: tuple[int, ...]) -> Sampling:
    traced, count, real = model.traced, math.prod(shape), precision.real().type
    flat = lambda value: array_module(value).broadcast_to(value, shape).reshape(count)
    seed = array_module(traced.seed).asarray(traced.seed)
    halves = array_module(seed).stack([seed, seed >> 16 >> 16], axis=-1).astype("uint32")
    seeds = array_module(seed).broadcast_to(halves, (*shape, 2)).reshape(count, 2)
    fixed = (
        real(traced.base_step),
        real("nan" if traced.duration is None else traced.duration),
        np.bool_(traced.sign_suffices),
    )
    return Sampling(seeds, flat(array_module(replicate).asarray(replicate).astype("int32")), *repeated(fixed, count))


def with_replicates(members: Member, shape: tuple[int, ...], replicates: object) -> tuple[Member, tuple[int, ...]]:
    """Each member so many times over, with independent noise, along one more batch axis. None changes nothing."""
    if replicates is None:
        return members, shape
    count = whole_number(replicates, "replicates", 1, MOST_REPLICATES)
    members = jax.tree.map(lambda leaf: array_module(leaf).repeat(leaf, count, axis=0), members)
    numbers = members.sampling.replicate * count + np.tile(np.arange(count, dtype=np.int32), math.prod(shape))
    return members._replace(sampling=members.sampling._replace(replicate=numbers)), (*shape, count)


def batch_shape(model: Model, params: Overrides, y0: Overrides) -> tuple[int, ...]:
    """The shape to which the overrides broadcast, once they are checked."""
    return gather(model, params, y0, rtol=LOOSEST_RTOL, atol=None)[1]


def one_member(model: Model, params: Overrides, y0: Overrides, *, rtol: object, atol: object) -> Member:
    """A batch of one, in NumPy, for a study whose result has no fixed shape."""
    member, shape = gather(model, params, y0, rtol=rtol, atol=atol)
    if is_traced(member):
        raise InputError("a study runs in ordinary Python, and cannot be put under jit, vmap or grad; a question can")
    if math.prod(shape) != 1:
        raise InputError(f"params and y0 must hold one set of values here, but have batch shape {shape}; use a loop")
    return member


def flat_start(members: Member) -> Float[np.ndarray, "members n"]:
    return np.concatenate([np.reshape(leaf, (len(members.valid), -1)) for leaf in members.start], axis=1)


def _tolerances(rtol: object, atol: object) -> tuple[Array, Array]:
    relative = numbers(rtol, "rtol", Domain(_FINEST_ROUNDINGS * precision.eps(), LOOSEST_RTOL))
    absolute = numbers(0.0 if atol is None else atol, "atol", NONNEGATIVE)
    if relative.shape or absolute.shape:
        raise InputError("rtol and atol must be single numbers")
    return without_derivatives((relative, absolute))


class _Override(NamedTuple):
    name: str
    entry: int | None  # of the one entry that it sets, in the flattened array
    value: np.ndarray | Array
    batch: tuple[int, ...]


def _overrides(model: Model, given: Overrides, argument: str) -> dict[str, _Override]:
    """`argument` is "params" or "y0"."""
    if argument == "params":
        layout, other = model.traced.params, model.traced.states
        noun, value_noun, if_misplaced = "parameter", "parameter", "a state; set its starting value with y0="
    else:
        layout, other = model.traced.states, model.traced.params
        noun, value_noun, if_misplaced = "state", "starting value", "a parameter; set it in params"
    if not isinstance(given, Mapping | None):
        raise InputError(f"{argument} must be a dict of {noun} name -> value, not {type(given).__name__}")
    found = {}
    for key, value in (given or {}).items():
        if not layout.positions(str(key)):
            if Layout.array_of(str(key)) in model.traced.environment:
                raise InputError(
                    f"{key!r} is drawn by the environment; to set its mean or size, name a parameter for that"
                )
            if other.positions(str(key)):
                raise InputError(f"{key!r} is {if_misplaced}")
            raise InputError(unknown_name(noun, key, layout.entries if "[" in str(key) else layout.names, model.name))
        found[key] = _override(model, layout, key, value, f"{value_noun} {key!r}")
    return found


def _override(model: Model, layout: Layout, key: str, value: object, what: str) -> _Override:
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
