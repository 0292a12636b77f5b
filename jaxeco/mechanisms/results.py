"""What the questions about mechanisms return, and how a flat batch is laid out for it."""

from collections.abc import Iterable
from typing import NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxeco.errors import unknown_name
from jaxeco.numerics.batched import array_module, is_traced
from jaxeco.questions.results import ByState, Result, shaped
from jaxeco.status import Status


@jax.tree_util.register_pytree_with_keys_class
class ByName(ByState):
    """Arrays by species, term or rule."""

    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(unknown_name("name", name, self, "The result"))


def by_name(names: Iterable[str], columns: Array, shape: tuple[int, ...]) -> ByName:
    """A flat batch with a column per name."""
    return ByName((name, shaped(columns[:, i], shape)) for i, name in enumerate(names))


def flat(values: ArrayLike, shape: tuple[int, ...]) -> Array:
    """An answer with its batch axes made one, and in NumPy if it is plain."""
    array = array_module(values).asarray(values)
    return array.reshape(int(np.prod(shape)), *array.shape[len(shape) :])


def columns(values: Iterable[ArrayLike], shape: tuple[int, ...]) -> Array:
    """Several answers side by side."""
    flattened = [flat(value, shape) for value in values]
    return array_module(flattened).stack(flattened, axis=1)


def first_failure(statuses: Array) -> Array:
    """The first status in each row that is not `OK`, if there is one."""
    xp = array_module(statuses)
    first = xp.argmax(statuses != Status.OK, axis=1)
    return xp.take_along_axis(statuses, first[:, None], 1)[:, 0].astype("int32")


def only_where(condition: Array, values: Array) -> Array:
    """NaN where the condition, which covers the leading axes, is not met."""
    xp = array_module((condition, values))
    return xp.where(condition.reshape(condition.shape + (1,) * (values.ndim - condition.ndim)), values, xp.nan)


class Growth(Result):
    rate: ByName  # by species

    __repr__ = Result.__repr__


class Decomposition(Result):
    rate: Float[Array, "*batch"]  # the sum of the terms
    kind: Int[Array, "*batch"]  # of the residents' attractor
    fluctuation_free: Float[Array, "*batch"]
    relative_nonlinearity: Float[Array, "*batch"]  # summed over the factors
    storage_effect: Float[Array, "*batch"]  # the covariances, summed over the pairs of factors
    terms: ByName  # `invader` less `residents`
    invader: ByName
    residents: ByName
    error: ByName  # of each term

    def __repr__(self) -> str:
        if is_traced(self) or np.shape(self.status) != () or self.status != Status.OK:
            return Result.__repr__(self)
        width = max(map(len, self.terms))
        row = lambda name, *cells: f"  {name:{width}}" + "".join(f"{cell:>13}" for cell in cells)
        lines = ["Decomposition", row("", "term", "invader", "residents", "error")]
        for name, error in self.error.items():
            parts = (f"{float(part[name]):.6g}" for part in (self.terms, self.invader, self.residents))
            lines.append(row(name, *parts, f"{float(error):.1g}"))
        return "\n".join([*lines, row("rate", f"{float(self.rate):.6g}")])


class Overlap(Result):
    rho: Float[Array, "*batch"]
    fitness_ratio: Float[Array, "*batch"]  # the first species' kappa over the second's, if that is positive
    kappa: ByName
    s: ByName
    effective_rho: ByName  # with which Eq. 1 gives that species' true invasion rate
    invasion_rate: ByName

    __repr__ = Result.__repr__


class Differences(Result):
    niche: ByName
    fitness: ByName
    conversion: ByName  # how many of the other species one of this species counts as
    intrinsic_rate: ByName
    invasion_rate: ByName
    no_niche_rate: ByName

    __repr__ = Result.__repr__


class Dominance(Result):
    species: tuple[str, ...] = eqx.field(static=True)
    levels: ByName  # by rule, each "*batch species"
    predicted: ByName  # by rule: a position in `species`, or -1 where the rule names nobody
    winner: Int[Array, "*batch"]  # by the invasion rates, or -1 where they show no sole winner
    holds: ByName
    fails: ByName
    invasion_rate: Float[Array, "*batch invader resident"]

    __repr__ = Result.__repr__
