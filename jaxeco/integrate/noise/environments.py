"""How each kind of environment moves on during one member's run. Each starts from its stationary law."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.integrate.noise.correlation import mixer
from jaxeco.numerics import linear
from jaxeco.numerics.batched import int32, nan_unless
from jaxeco.numerics.random_numbers import Stream
from jaxeco.system.noise.checks import ROW_SUM_ERROR
from jaxeco.system.noise.sources import Gaussian, Markov, Resample

ValueOf = Callable[[Any], Array]  # from a source's argument to its value for the member


class GaussianProcess:
    """Its state is in standard deviations from the mean, and moves at each tick of the grid by its exact law."""

    def __init__(self, source: Gaussian, value: ValueOf, shape: tuple[int, ...]) -> None:
        self.mean, self._sd, self.shape = jnp.broadcast_to(value(source.mean), shape), value(source.sd), shape
        self.timescale, self.size = value(source.timescale), int(np.prod(shape))
        self._mixed = mixer(value(source.correlation), self.size)
        self._is_fresh = not isinstance(source.timescale, str) and not np.any(source.timescale)

    @property
    def memory(self) -> Array:
        return self.timescale.max()

    def value(self, scores: Array) -> Array:
        return self.mean + self._sd * scores

    def first(self, normal: Float[Array, " k"]) -> Array:
        return self._mixed(normal).reshape(self.shape)

    def after(self, scores: Array, normal: Float[Array, " k"], h: Array) -> Array:
        if self._is_fresh:
            return self.first(normal)
        remembers = self.timescale > 0
        decay = -h / jnp.where(remembers, self.timescale, 1)
        kept, new = jnp.where(remembers, jnp.exp(decay), 0), jnp.where(remembers, jnp.sqrt(-jnp.expm1(2 * decay)), 1)
        return kept * scores + new * self.first(normal)


class Spell(NamedTuple):
    """The time for which a switching environment stays as it is."""

    row: Array  # of the table, or the state of a chain
    number: Array  # of spells before it
    end: Array
    # Zero, with the derivative of the log of the probability of all spells so far. A switch has no derivative of its
    # own, so this is how the parameters of switching affect a mean.
    score: Array


class SwitchingProcess(ABC):
    memory: Array  # a time after which it has forgotten its state, and shown all that it can be
    mean: Array | None = None

    @abstractmethod
    def value(self, spell: Spell) -> Array: ...

    @abstractmethod
    def first(self, origin: Array) -> Spell: ...

    @abstractmethod
    def after(self, spell: Spell, origin: Array) -> Spell: ...


def _chosen(weights: Array, uniform: Array) -> Array:
    cumulative = jnp.cumsum(weights)
    return int32(jnp.sum(cumulative[:-1] < uniform * cumulative[-1]))


class MarkovProcess(SwitchingProcess):
    def __init__(self, source: Markov, value: ValueOf, stream: Stream, *, discrete: bool) -> None:
        self._stream = stream
        matrix, self._is_discrete = value(source.transitions), discrete
        between = jnp.where(np.eye(len(matrix), dtype=bool), 0, matrix)
        is_valid = jnp.all(between >= 0) & (not discrete or jnp.all(jnp.abs(matrix.sum(axis=1) - 1) <= ROW_SUM_ERROR))
        self._weights = matrix / matrix.sum(axis=1, keepdims=True) if discrete else between
        plain = lax.stop_gradient(between)
        balance = (plain.T - jnp.diag(plain.sum(axis=1))) / plain.max() + 1
        self._stationary = jnp.maximum(linear.solve(balance, jnp.ones(len(matrix))), 0)
        self.memory = jnp.max(jnp.where(plain > 0, 1 / plain, 0))
        self._if_valid = nan_unless(is_valid & jnp.isfinite(self._stationary).all())

    def value(self, spell: Spell) -> Array:
        return spell.row * self._if_valid

    def _spell(self, index: Array, number: Array, start: Array, uniform: Array, score: Array) -> Spell:
        if self._is_discrete:
            return Spell(index, number, start + 1, score)
        leaving = self._weights[index].sum()
        length = -jnp.log(uniform) / lax.stop_gradient(leaving)
        score -= jnp.where(jnp.isfinite(length), length, 0) * (leaving - lax.stop_gradient(leaving))
        return Spell(index, number, start + length, score)

    def first(self, origin: Array) -> Spell:
        which, length = self._stream.uniform(2, 0, 0)
        return self._spell(_chosen(self._stationary, which), int32(0), origin, length, jnp.zeros(()))

    def after(self, spell: Spell, origin: Array) -> Spell:
        (which, length), weights = self._stream.uniform(2, spell.number + 1, 0), self._weights[spell.row]
        index = _chosen(weights, which)
        score = spell.score + (weights[index] / lax.stop_gradient(weights[index]) - 1)
        return self._spell(index, spell.number + 1, spell.end, length, score)


class ResampledProcess(SwitchingProcess):
    def __init__(self, source: Resample, value: ValueOf, stream: Stream, *, discrete: bool) -> None:
        self._stream = stream
        self._every = value(source.every)
        self._rows = value(source.values) * (nan_unless(self._every % 1 == 0) if discrete else 1)
        self.mean, self.memory = self._rows.mean(axis=0), self._every * max(len(self._rows) / 16, 1)

    def value(self, spell: Spell) -> Array:
        return self._rows[spell.row]

    def _spell(self, number: Array, origin: Array) -> Spell:
        index = jnp.minimum(int32(self._stream.uniform(1, number, 0)[0] * len(self._rows)), len(self._rows) - 1)
        return Spell(index, number, origin + (number + 1) * self._every, jnp.zeros(()))

    def first(self, origin: Array) -> Spell:
        return self._spell(int32(0), origin)

    def after(self, spell: Spell, origin: Array) -> Spell:
        return self._spell(spell.number + 1, origin)
