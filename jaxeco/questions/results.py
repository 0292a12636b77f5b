"""What the questions return: frozen pytrees with a status per member."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxeco.errors import unknown_name
from jaxeco.notebook import as_table
from jaxeco.numerics.batched import PerMember, is_traced
from jaxeco.status import Kind, Status
from jaxeco.symbolic.layout import Layout

_MOST_SHOWN = 6  # entries of an array in a repr


@jax.tree_util.register_pytree_with_keys_class
class ByState(dict[str, Any]):
    """A dict of arrays that keeps the model's order through JAX."""

    def __missing__(self, name: str) -> Any:
        raise KeyError(unknown_name("state", name, self, "the result"))

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), value) for name, value in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Any]) -> "ByState":
        return cls(zip(names, values, strict=True))


def shaped(flat: PerMember, shape: tuple[int, ...]) -> Array:
    """A flat batch as a JAX array with the caller's batch axes."""
    array = flat.reshape(shape + flat.shape[1:])
    return array if is_traced(array) else jax.device_put(array)


def by_state(layout: Layout, flat: PerMember, shape: tuple[int, ...]) -> ByState:
    return ByState((name, shaped(leaf, shape)) for name, leaf in zip(layout.names, layout.split(flat), strict=True))


class Result(eqx.Module):
    status: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Which members have an answer."""
        if is_traced(self.status):
            return self.status == Status.OK
        return jax.device_put(np.asarray(self.status) == Status.OK)

    def _repr_html_(self) -> str:
        return as_table(self)

    def __repr__(self) -> str:
        fields = sorted((field.name for field in dataclasses.fields(self)), key=lambda name: name == "status")
        return "\n".join(
            [
                type(self).__name__,
                *(
                    f"  {name}: {_show(name, getattr(self, name))}"
                    for name in fields
                    if jax.tree.leaves(getattr(self, name)) and name != "discrete"
                ),
            ]
        )


def _show(name: str, value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key}={_show('', entry)}" for key, entry in value.items())
    if is_traced(value) or not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    array = np.asarray(value)
    if name in ("status", "kind") and array.dtype.kind == "i":
        counts = zip(*np.unique(array, return_counts=True), strict=True)
        members = [((Status if name == "status" else Kind)(code), count) for code, count in counts]
        explain = lambda code: f" ({code.meaning})" if isinstance(code, Status) and code else ""
        return ", ".join(f"{f'{n} ' if array.shape else ''}{code.name}{explain(code)}" for code, n in members)
    return (
        np.array2string(array, precision=8, separator=", ") if array.size <= _MOST_SHOWN else f"<array {array.shape}>"
    )


class Trajectory(Result):
    """States over time: batch axes first, then time, then an array state's own axes."""

    t: Float[Array, " time"]
    y: ByState
    log_y: ByState  # natural logs, which stay exact where `y` has underflowed to 0
    drift: ByState  # of each state of a threshold stage from its integral, relative, at the last time
    reached: Float[Array, "*batch"] | None = None  # the last output time, or that at which the run failed
    environment: ByState = dataclasses.field(default_factory=ByState)  # what was drawn, and holds from each time on
    discrete: bool = eqx.field(default=False, static=True)  # the run is that of a map

    __repr__ = Result.__repr__


class Equilibrium(Result):
    y: ByState
    eigenvalues: Complex[Array, "*batch k"]  # rightmost first; for a map, multipliers, largest first
    stable: Bool[Array, "*batch"]

    __repr__ = Result.__repr__


class Attractor(Result):
    kind: Int[Array, "*batch"]
    period: Float[Array, "*batch"]  # NaN unless the kind is CYCLE
    mean: ByState
    min: ByState
    max: ByState
    lyapunov: Float[Array, "*batch"]  # the largest exponent
    error: ByState = dataclasses.field(default_factory=ByState, kw_only=True)  # of the means

    __repr__ = Result.__repr__


class Attractors(Attractor):
    """The distinct attractors of one parameter set, along the first axis."""

    y0: ByState  # starting values that lead to each
    share: Float[Array, " attractors"]  # of the starts tried

    __repr__ = Result.__repr__


class Risk(Result):
    """By species: batch axes first, then time."""

    t: Float[Array, " time"]
    probability: ByState  # of having fallen below the threshold by then
    error: ByState  # four standard errors
    __repr__ = Result.__repr__


class Threshold(Result):
    value: Float[Array, "*batch"]
    error: Float[Array, "*batch"]  # a bound
    rising: Bool[Array, "*batch"]  # the invader succeeds beyond the value, and fails before it

    __repr__ = Result.__repr__


class Invasion(Result):
    rate: Float[Array, "*batch"]
    error: Float[Array, "*batch"]  # a bound; the sign of a rate that is smaller is undecided
    kind: Int[Array, "*batch"]  # of the residents' attractor

    __repr__ = Result.__repr__
