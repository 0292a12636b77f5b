"""The caller's choice of factors and of species to compare, checked and put in a form that a kernel can use."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxeco.errors import InputError, unknown_name
from jaxeco.kinds import kind_of
from jaxeco.mechanisms.inputs import ENVIRONMENT, RateInputs, inputs_of
from jaxeco.numerics import precision
from jaxeco.symbolic.graph import Graph
from jaxeco.symbolic.layout import Layout, Leaves
from jaxeco.symbolic.tracing import Named, call_as, graph_of, required_arguments
from jaxeco.system import Model
from jaxeco.system.domains import listed
from jaxeco.system.equations import Equations
from jaxeco.system.members import entries_of

Factors = Mapping[str, str | Iterable[str] | Callable[..., ArrayLike]]
GrowthFormula = Callable[..., Mapping[str, ArrayLike]]  # from (factors, p) to per-capita growth by species

# Each subset of the factors has a term, and each pair an average over all pairs of times.
MOST_FACTORS = 4
_UNLISTED = -1


@dataclass(frozen=True)
class Formulas:
    """The caller's own factors, from (t, *states, *params), and growth rates, from (*factors, *params)."""

    identity: Hashable  # equal for formulas that can share a compiled program
    factors: Graph = field(compare=False)
    growth: Graph = field(compare=False)


@dataclass(frozen=True)
class Partition:
    """How growth is to be split: into which factors, and for which species.

    A sample is the inputs of the model's rates at one time, followed by the factors of any `formulas`.
    """

    equations: Equations
    names: tuple[str, ...]  # of the factors
    factor_of: tuple[int, ...]  # by state entry, then by variable of the environment, and last for the seasons
    species: tuple[tuple[bool, ...], ...]  # the entries of the invader, then of each resident
    has_remainder: bool  # the caller chose the factors, which may then leave something out
    formulas: Formulas | None

    @property
    def inputs(self) -> RateInputs:
        return inputs_of(self.equations, not self.has_remainder)

    def masks(self, factor: int) -> list[np.ndarray]:
        """Which entries of a sample belong to the factor."""
        own = [np.array(self.factor_of)[owner] == factor for owner in self.inputs.owners]
        return own + [np.array(i == factor) for i in range(len(self.names) if self.formulas else 0)]

    def sample_from(self, t: Array, inputs: Leaves, p: Leaves) -> Leaves:
        if self.formulas is None:
            return inputs
        return (*inputs, *_run(self.formulas.factors, [t, *inputs[: len(self.equations.state_nodes)], *p]))

    def model_growth(self, sample: Leaves, p: Leaves) -> Float[Array, " species"]:
        """The per-capita growth of the sum of each species' stages."""
        rates = self.inputs.rates(sample, p)
        x = self.equations.states.join(sample[: len(self.equations.state_nodes)])
        total = lambda values: jnp.stack([values[np.flatnonzero(entries)].sum() for entries in self.species])
        totals, noise = jnp.where(total(x) == 0, 1, total(x)), self.equations.noise
        growth = self.equations.growth(total(rates), totals)
        if noise is None or noise.diffusion is None:
            return growth
        strengths = np.array(self.species) * (x / totals[:, None]) * sample[len(self.inputs.owners) - 1]
        return growth - noise.variance(strengths, p) / 2  # Ito's correction

    def growth(self, sample: Leaves, p: Leaves) -> Float[Array, " species"]:
        if self.formulas is None:
            return self.model_growth(sample, p)
        return _run(self.formulas.growth, [*sample[-len(self.names) :], *p][: len(self.formulas.growth.inputs)])[0]


def _run(graph: Graph, inputs: list[Array]) -> Leaves:
    values = graph.run(inputs)
    return tuple(jnp.asarray(values[node]) for node in graph.outputs)


def partition_for(model: Model, species: list[str], factors: Factors | None, growth: GrowthFormula | None) -> Partition:
    equations, chosen = model.traced.equations, factors is not None
    if factors is None:
        if growth is not None:
            raise InputError("growth= gives the growth rates in terms of factors; give factors= as well")
        has_seasons = equations.forced and (equations.reads_time or not equations.pulsed)
        drivers = ["t"] * has_seasons + list(model.environment)
        factors = ({"environment": drivers} if drivers else {}) | {"competition": list(model.traced.starts)}
    if not isinstance(factors, Mapping) or not all(isinstance(name, str) and name for name in factors):
        raise InputError(f"factors must be a dict by name, such as {{'season': 't', 'food': 'R'}}, not {factors!r:.60}")
    if not 1 <= len(factors) <= MOST_FACTORS:
        raise InputError(f"there are {len(factors)} factors; give from 1 to {MOST_FACTORS}, each a group of states")
    entries = [kind_of(model).growing_stages(equations, entries_of(model, name, "residents")) for name in species]
    if growth is None:
        factor_of, formulas = _assigned(model, factors, chosen), None
    else:
        factor_of = _unlisted(model)
        formulas = _formulas(model, species, factors, growth)
    for name, own in zip(species, entries, strict=True):
        if len(set(factor_of[: len(own)][own])) > 1:
            raise InputError(f"the stages of {name!r} must all be in one factor, or all in none; list {name!r} itself")
    masks = tuple(tuple(own.tolist()) for own in entries)
    return Partition(equations, tuple(factors), tuple(factor_of.tolist()), masks, chosen, formulas)


def _unlisted(model: Model) -> np.ndarray:
    return np.full(model.traced.states.size + len(model.environment) + 1, _UNLISTED)


def _assigned(model: Model, factors: Factors, chosen: bool) -> np.ndarray:
    """See `Partition.factor_of`."""
    factor_of = _unlisted(model)
    for i, (factor, members) in enumerate(factors.items()):
        if callable(members):
            raise InputError(f"the factor {factor!r} is a function; give growth= too, in terms of the factors")
        is_time = not chosen and factor == "environment"
        for name in listed(members):
            where = [ENVIRONMENT] if is_time and name == "t" else _positions(model, factor, name)
            if not np.isin(factor_of[where], (_UNLISTED, i)).all():
                raise InputError(f"{name!r} is in two factors; list it in one")
            factor_of[where] = i
    return factor_of


def _positions(model: Model, factor: str, name: object) -> list[int]:
    if isinstance(name, str) and (model.traced.states.positions(name) or name in model.species):
        return model.traced.states.positions(name) or np.flatnonzero(entries_of(model, name, "factors")).tolist()
    if isinstance(name, str) and name in model.environment:
        return [model.traced.states.size + list(model.environment).index(name)]
    if not isinstance(name, str) or name != "t":
        known = [*model.traced.starts, *model.environment, "t"]
        raise InputError(f"in the factor {factor!r}: {unknown_name('state', name, known, model.name)}")
    if model.period is None:
        raise InputError(f"the factor {factor!r} lists the time, but {model.name} has no seasons; declare period=")
    return [ENVIRONMENT]


def _formulas(model: Model, species: list[str], factors: Factors, growth: GrowthFormula) -> Formulas:
    states, params, own = model.traced.states, model.traced.equations.params, model.traced.params
    named = lambda kind, names, leaves: Named(kind, model.name, dict(zip(names, leaves, strict=False)))
    if required_arguments(growth, "growth") != 2:
        raise InputError("growth must take the arguments (factors, p)")

    def value(name: str, given: object, t: Array, x: Leaves, p: Named) -> Array:
        if isinstance(given, str) and given in states.names:
            return x[states.names.index(given)]
        if isinstance(given, str) and states.positions(given):
            return states.join(x)[states.positions(given)[0]]
        if isinstance(given, str) and given in model.environment:
            return p[given]
        if not callable(given) or required_arguments(given, name) != 3:
            raise InputError(f"with growth=, the factor {name!r} must be one state's name or a function of (t, y, p)")
        real = lambda *args: jnp.asarray(model._adapted(given)(*args), precision.real())
        return call_as(real, f"the factor {name!r}", t, named("state", states.names, x), p)

    def values(t: Array, *leaves: Array) -> list[Array]:
        x = leaves[: len(states.names)]
        p = named("parameter", params.names, leaves[len(x) :])
        return [value(name, given, t, x, p) for name, given in factors.items()]

    def rates(*leaves: Array) -> list[Array]:
        p = named("parameter", own.names, leaves[len(factors) :])
        returned = call_as(growth, "growth", named("factor", factors, leaves), p)
        return [jnp.stack([_rate_of(model, name, returned) for name in species])]

    of_factors = graph_of(values, [(), *states.shapes, *params.shapes])
    of_growth = graph_of(rates, [*(node.shape for node in of_factors.outputs), *own.shapes])
    is_transparent = of_factors.transparent and of_growth.transparent
    identity = (of_factors.digest(), of_growth.digest()) if is_transparent else object()
    return Formulas(identity, of_factors, of_growth)


def _rate_of(model: Model, species: str, returned: object) -> Array:
    """One species' rate, which may be an entry of an array that is returned under its state's name."""
    states, positions = model.traced.states, model.traced.states.positions(species)
    array = Layout.array_of(species)
    if not isinstance(returned, Mapping) or not (species in returned or (positions and array in returned)):
        raise InputError(f"growth must return a dict with the per-capita growth rate of {species!r}")
    key = species if species in returned else array
    shape = () if key == species else states.shapes[states.names.index(array)]
    rate = call_as(lambda: jnp.asarray(returned[key], precision.real()), f"the growth of {key!r}")
    if rate.shape != shape:
        raise InputError(f"growth returns shape {rate.shape} for {key!r}, where it should be {shape}")
    return rate.ravel()[states.positions(array).index(positions[0])] if shape else rate
