"""All of one run's sources of noise, with the random numbers that drive them."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.integrate.noise import brownian
from jaxeco.integrate.noise.correlation import mixer
from jaxeco.integrate.noise.environments import (
    GaussianProcess,
    MarkovProcess,
    ResampledProcess,
    Spell,
    SwitchingProcess,
)
from jaxeco.integrate.noise.ticks import TickGrid
from jaxeco.integrate.records import RunConstants
from jaxeco.numerics.batched import int32, select
from jaxeco.numerics.random_numbers import Stream, threefry, words
from jaxeco.symbolic.layout import Leaves
from jaxeco.system.equations import Equations
from jaxeco.system.noise.sources import Gaussian, Markov, Resample

# What each stream is for. Switching environments take the numbers from the last on.
_PATHS, _FIRST_VALUES, _DIPS, _SWITCHES = range(4)


class Processes:
    """The normal numbers of a tick go first to the Gaussian variables, and then to the white noise."""

    def __init__(self, equations: Equations, constants: RunConstants) -> None:
        noise, chance = equations.noise, constants.chance
        assert noise is not None and chance is not None
        self.chance, self._is_discrete = chance, equations.is_discrete
        self._key = threefry((chance.seed[0], chance.seed[1]), words(chance.replicate, chance.stream))
        value, environment = partial(noise.value, p=constants.params), noise.environment
        self._all: list[GaussianProcess | SwitchingProcess] = []
        for i, (source, shape) in enumerate(zip(environment.sources.values(), environment.layout.shapes, strict=True)):
            stream = Stream.of(self._key, _SWITCHES + i, 2)
            if isinstance(source, Gaussian):
                self._all.append(GaussianProcess(source, value, shape))
            elif isinstance(source, Markov):
                self._all.append(MarkovProcess(source, value, stream, discrete=self._is_discrete))
            else:
                assert isinstance(source, Resample)
                self._all.append(ResampledProcess(source, value, stream, discrete=self._is_discrete))
        self._gaussian = [each for each in self._all if isinstance(each, GaussianProcess)]
        self._switching = [each for each in self._all if isinstance(each, SwitchingProcess)]
        self._ends = np.cumsum([0, *(each.size for each in self._gaussian)])
        self._noisy = np.zeros(0, bool) if noise.diffusion is None else noise.diffusion.noisy
        if noise.diffusion is not None:
            self._mixed = mixer(value(noise.diffusion.source.correlation), int(self._noisy.sum()))
        self._count = int(self._ends[-1] + self._noisy.sum())
        self._paths = Stream.of(self._key, _PATHS, self._count)

    @property
    def timescale(self) -> Array:
        """The shortest of any Gaussian variable."""
        return jnp.array([jnp.inf, *(each.timescale.min() for each in self._gaussian)]).min()

    @property
    def memory(self) -> Array:
        return jnp.array([0.0, *(each.memory for each in self._all)]).max()

    @property
    def means(self) -> Leaves:
        """The first state stands in for that of a variable which has none."""
        return tuple(jnp.zeros(()) if each.mean is None else each.mean for each in self._all)

    def values(self, scores: Leaves, spells: Sequence[Spell]) -> Leaves:
        found = {each: each.value(own) for each, own in zip(self._gaussian, scores, strict=True)}
        switched = {each: each.value(own) for each, own in zip(self._switching, spells, strict=True)}
        return tuple(found[each] if isinstance(each, GaussianProcess) else switched[each] for each in self._all)

    def excesses(self, scores: Leaves, spells: Sequence[Spell]) -> Leaves:
        """Of the values over their means, where those are known."""
        pairs = zip(self._all, self.values(scores, spells), strict=True)
        return tuple(jnp.zeros_like(value) if each.mean is None else value - each.mean for each, value in pairs)

    def is_valid(self, scores: Leaves, spells: Sequence[Spell]) -> Array:
        drawn = [
            *self.values(scores, spells),
            *([self.white_rises(jnp.ones(self._count))] if self._noisy.any() else []),
        ]
        return jnp.array([jnp.isfinite(value).all() for value in drawn]).all()

    def _by_variable(self, normal: Array) -> list[Array]:
        return [normal[start:end] for start, end in zip(self._ends[:-1], self._ends[1:], strict=True)]

    def first(self, origin: Array) -> tuple[Leaves, tuple[Spell, ...]]:
        count = int(self._ends[-1])
        normal = self._by_variable(Stream.of(self._key, _FIRST_VALUES, count).normal(count, 0, 0)) if count else []
        scores = tuple(each.first(own) for each, own in zip(self._gaussian, normal, strict=True))
        return scores, tuple(each.first(origin) for each in self._switching)

    def after_switches(self, origin: Array, spells: Sequence[Spell], due: Sequence[Array]) -> tuple[Spell, ...]:
        return tuple(
            select(is_due, each.after(spell, origin), spell)
            for each, spell, is_due in zip(self._switching, spells, due, strict=True)
        )

    def normal(self, grid: TickGrid, active: Array) -> Float[Array, " sources"]:
        """For the grid's next tick."""
        if self._is_discrete:
            return self._paths.normal(self._count, grid.cell, 0)
        interval = brownian.interval_at(self._paths, self._count, grid.cell, grid.offset, grid.level, active)
        return interval.rise / jnp.sqrt(grid.length)

    def after_tick(self, scores: Leaves, normal: Array, h: Array) -> Leaves:
        own = zip(self._gaussian, scores, self._by_variable(normal), strict=True)
        return tuple(each.after(old, shocks, h) for each, old, shocks in own)

    def white_rises(self, independent: Float[Array, " sources"]) -> Float[Array, " n"]:
        """Those of the correlated paths, by entry of the state."""
        return self._mixed(independent[self._ends[-1] :])[np.maximum(np.cumsum(self._noisy) - 1, 0)]

    def rise_from(self, grid: TickGrid, place: Array, level: Array, active: Array) -> Float[Array, " sources"]:
        """Of the independent paths, from the start of the grid's interval to a place beside it, in base steps."""
        cell = int32(jnp.floor(place))
        rise = lambda offset, level: brownian.rise_to(self._paths, self._count, cell, offset, level, active)
        start = jnp.where(cell < grid.cell, brownian.WHOLE, grid.offset)
        return rise(int32(jnp.round((place - cell) * brownian.WHOLE)), level) - rise(start, grid.level)

    def for_dips(self, grid: TickGrid, count: int) -> Float[Array, " count"]:
        """Uniform numbers for the grid's next tick."""
        return Stream.of(self._key, _DIPS, count).uniform(count, grid.cell, brownian.node(grid.offset, grid.level))
