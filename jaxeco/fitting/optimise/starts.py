"""Where a search begins: about the guess, about the sizes that the data suggest, and about the best so far."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxeco.errors import InputError
from jaxeco.fitting.problem import probing
from jaxeco.fitting.problem.balance import Balance
from jaxeco.fitting.problem.cost import Problem
from jaxeco.fitting.problem.unknowns import base_values
from jaxeco.symbolic.layout import Layout
from jaxeco.system.domains import Domain
from jaxeco.system.members import numbers

MOST_STARTS = 4096
# How far starts lie from a guess, and from an optimum, as logs of factors. Each start draws one.
_WIDTHS, _HOPS = np.log([3.0, 10.0, 10.0, 100.0]), np.log([1.3, 2.0, 5.0])
# In a hop, an unknown is drawn afresh if it bends the cost less than this, and otherwise with this chance.
_FLAT, _AFRESH = 0.1, 0.1
# A first count is seldom further than this from the true starting value, in logs.
_COUNTED_WIDTH = 0.2
# Data within this factor of the model's own starting values are taken to be in the model's units.
_SAME_UNITS = np.log(5.0)
_SAME_CENTRE = np.log(10.0)  # the starts about a centre cover any other that is this near
_FAR_OFF = np.log(1e6)  # about half of a coordinate's reach
_LARGEST_CONVERSION = 60  # in logs; beyond any change of units, and far from overflow
# Zero is no guess at a size, so a value without a log is tried this much more widely, and at least over this width.
_UNLOGGED_WIDENING, _LEAST_UNLOGGED_WIDTH = 1.5, 3


def _latin(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """A Latin hypercube from -1 to 1."""
    strata = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return 2 * (strata + rng.random((count, size))) / count - 1


def natural_units(problem: Problem) -> dict[str, float]:
    """Sizes from the data, for parameters whose guess is zero, or so far off that the truth may be out of reach."""
    unknowns, box, params = problem.unknowns, problem.unknowns.coordinates, problem.model.traced.equations.params
    values = unknowns.values(_in_units_of_data(problem)[-1])
    balance, is_free = Balance(problem.changes, values), np.isin(np.arange(params.size), unknowns.slots)
    factors = balance.factors(is_free)
    with np.errstate(divide="ignore", invalid="ignore"):
        guesses = np.abs(unknowns.values(unknowns.guess)[:, : params.size]).max(axis=0)
        balanced = np.abs(values[:, : params.size]).max(axis=0) * factors
        sizes = np.where(guesses == 0, problem.changes.pace / balance.effects(factors), balanced)
        is_far = np.abs(np.log(sizes / guesses)) > _FAR_OFF
    # The side of the box that a bound gives must stay within reach of the unit.
    limits = np.abs(box.values(np.stack([box.low, box.high])))
    is_bounded = np.isin(np.arange(params.size), unknowns.entries[np.any(box.bounded() & (limits > 0), axis=0)])
    wanted = is_free & is_far & np.isfinite(sizes) & (sizes > 0) & ~is_bounded
    return {params.entries[i]: float(sizes[i]) for i in np.flatnonzero(wanted)}


def centres(problem: Problem) -> np.ndarray:
    """The guess, and where they differ much from it, the sizes that the data suggest."""
    unknowns, params, found = problem.unknowns, problem.model.traced.equations.params, list(_in_units_of_data(problem))
    for centre in list(found):
        values = unknowns.values(centre)
        factors = Balance(problem.changes, values).factors(np.isin(np.arange(params.size), unknowns.slots))
        factors = np.append(factors, np.ones(values.shape[1] - params.size))[unknowns.entries]
        balanced = unknowns.coordinates.of(unknowns.coordinates.values(centre) * factors)
        if np.abs(balanced - found).max(axis=1).min() > _SAME_CENTRE:
            found.append(balanced)
    return np.stack(found)


def _in_units_of_data(problem: Problem) -> np.ndarray:
    """The guess, and if the data are of another size than the model's states, its defaults in the data's units."""
    model, design, unknowns = problem.model, problem.design, problem.unknowns
    defaults = base_values(model, design, None, None)[0].max(axis=0)
    own, logs = defaults[model.traced.equations.params.size :], np.full(model.traced.states.size, np.nan)
    for o, observable in enumerate(design.observables):
        values, entries = design.values[design.observable == o], list(observable.entries)
        if (size := np.abs(own[entries]).sum()) and values.any():
            logs[entries] = np.log(np.abs(values).mean() / size)
    if not (np.abs(logs) > _SAME_UNITS).any() or problem.noise.family == "composition":
        return unknowns.guess[None]
    change = probing.change_of_units(model.traced.equations, design.times[0, 0], defaults, logs)
    converted = defaults * np.exp(np.clip(change, -_LARGEST_CONVERSION, _LARGEST_CONVERSION))
    converted = np.pad(converted, (0, unknowns.layout.size - converted.size))[unknowns.entries]
    same_sign = converted * unknowns.coordinates.values(unknowns.guess) > 0
    return np.stack([unknowns.guess, np.where(same_sign, unknowns.coordinates.of(converted), unknowns.guess)])


def scatter(problem: Problem, about: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Starts about each of these centres. Observed states start near their first counts."""
    box, first_count = problem.unknowns.coordinates, problem.unknowns.first_count
    is_counted = ~np.isnan(first_count)
    centre = np.where(is_counted, first_count, about[rng.integers(len(about), size=count)])
    width = np.where(is_counted, _COUNTED_WIDTH, rng.choice(_WIDTHS, (count, 1)))
    widened = np.maximum(_UNLOGGED_WIDENING * width, _LEAST_UNLOGGED_WIDTH)
    # The entries of a matrix act together, so each may stray only so far that their sum strays as one value would.
    arrays = np.array([Layout.array_of(name) for name in problem.unknowns.layout.entries])
    together = np.sum(arrays[problem.unknowns.entries, None] == arrays[problem.unknowns.slots], axis=1)
    width = np.where(box.logged | is_counted, width, np.arcsinh(np.sinh(widened) / together))
    low, high = box.inside(centre - width), box.inside(centre + width)
    return (low + high + (high - low) * _latin(rng, count, centre.shape[1])) / 2


def hops(problem: Problem, about: np.ndarray, centres: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Starts about these optima. An unknown that has run off to where it no longer matters is drawn afresh."""
    chosen = rng.integers(len(about), size=count)
    moved = about[chosen] + rng.choice(_HOPS, (count, 1)) * _latin(rng, count, about.shape[1])
    is_flat = problem.quadratic(about).is_flat(_FLAT)[chosen]
    fresh = scatter(problem, centres, count, rng)
    redrawn = is_flat | (rng.random(moved.shape) < _AFRESH)
    return problem.unknowns.coordinates.inside(np.where(redrawn, fresh, moved))


def given_starts(problem: Problem, starts: Mapping[str, ArrayLike]) -> np.ndarray:
    """The user's own starts. What they leave out starts at its guess."""
    unknowns = problem.unknowns
    columns = {name: numbers(values, f"the starts of {name!r}", Domain()) for name, values in starts.items()}
    counts = {len(values) if values.ndim else 0 for values in columns.values()}
    if len(counts) != 1 or not 0 < (count := counts.pop()) <= MOST_STARTS:
        raise InputError(f"starts must give each name an equally long list of 1 to {MOST_STARTS} values")
    values = np.tile(unknowns.coordinates.values(unknowns.guess), (count, 1))
    for name, column in columns.items():
        places, column = unknowns.named(name, "starts"), column.reshape(count, -1)
        if column.shape[1] not in (1, len(places)):
            raise InputError(f"each start of {name!r} must be 1 or {len(places)} numbers, not {column.shape[1]}")
        values[:, places] = column
    return unknowns.coordinates.of(values)
