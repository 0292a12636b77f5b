"""A first guess at each unknown and the values that it may take, from the model, the user and the data."""

import math
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxeco.errors import InputError
from jaxeco.fitting.problem import probing
from jaxeco.fitting.problem.design import Design
from jaxeco.fitting.problem.priors import Prior
from jaxeco.symbolic.layout import Layout
from jaxeco.system import Model
from jaxeco.system.domains import Domain

# The unit of a value whose guess is zero, and so says nothing of its size. Larger values move in logs.
_SMALL = 0.01
# The unit of a counted state that has no log is its mean size over this, so that it moves nearly in logs at that size.
_UNITS_PER_MEAN = 3


class Guess(NamedTuple):
    value: float
    domain: Domain
    size: float  # its unit, if it has no log
    first_count: float  # the first observation of a starting value; otherwise NaN
    sign_assumed: bool  # whether it keeps its sign only because nothing said that it may change


class _Clues(NamedTuple):
    """What the rates and the data say of each entry."""

    signed: np.ndarray
    first_counts: np.ndarray  # by experiment too
    sizes: np.ndarray


class Guesser:
    """`base` has the given value of each entry of `layout`, the parameters and then the states, per experiment."""

    def __init__(
        self, model: Model, layout: Layout, design: Design, base: np.ndarray, logged: bool, signed: Collection[int]
    ) -> None:
        self.model, self.layout, self.design, self.base, self.logged = model, layout, design, base, logged
        self.first_state, self._known_signed = model.traced.equations.params.size, list(signed)
        self.is_log = self._by_entry(model.traced.equations.is_log)
        self.absent = self._by_entry(design.absent)

    def _counted(self) -> Iterator[tuple[int, int, int, np.ndarray]]:
        """The experiment, the entry, the observable and the rows of each series that counts a single state."""
        for e, o, rows in self.design.series():
            if (state := self.design.observables[o].entry) is not None:
                yield e, self.first_state + state, o, rows

    @cached_property
    def _clues(self) -> _Clues:
        design, equations = self.design, self.model.traced.equations
        signed = self._by_entry(probing.signed_states(equations, design.times[0, 0], self.base[0]))
        signed[self._known_signed] = True
        first_counts, sizes = np.full(self.base.shape, np.nan), np.full(self.layout.size, np.nan)
        positive = design.positive_values()
        for e, entry, o, rows in self._counted():
            everywhere = design.values[design.observable == o]
            # A few values below zero are only noise about a small abundance.
            signed[entry] = not self.logged and (signed[entry] or np.median(everywhere) < 0)
            _, means = design.means(rows, design.values if signed[entry] else positive)
            first_counts[e, entry] = means[0]
            sizes[entry] = np.abs(everywhere).mean() / _UNITS_PER_MEAN
        return _Clues(signed, first_counts, sizes)

    def _by_entry(self, of_states: np.ndarray) -> np.ndarray:
        """Flags of the states, after False for each parameter."""
        return np.pad(of_states, [(0, 0)] * (of_states.ndim - 1) + [(self.first_state, 0)])

    def left_out(self) -> np.ndarray:
        """By experiment and entry: absent species, and those that start at zero and are never counted."""
        unseen = self.is_log & (self.base == 0)
        for e, entry, _, _ in self._counted():
            unseen[e, entry] = False
        return self.absent | unseen

    def room(self, entry: int, bounds: Domain | None, prior: Prior | None) -> Domain:
        """What its domain, its bounds and its prior all allow. It is refused if that is nothing."""
        name = self.layout.entries[entry]
        own = self.model.traced.domain(name)
        limits = [own, *filter(None, (bounds, prior and prior.domain))]
        domain = Domain(max(limit.low for limit in limits), min(limit.high for limit in limits))
        if domain.low >= domain.high:
            raise InputError(f"{name} has no room to move within its bounds and its domain ({own}); fix it instead")
        return domain

    def guess(self, experiment: int, entry: int, bounds: Domain | None, prior: Prior | None) -> Guess:
        name, is_state, is_log = self.layout.entries[entry], entry >= self.first_state, self.is_log[entry]
        signed, first_counts, sizes = self._clues
        value, first_count = self.base[experiment, entry], first_counts[experiment, entry]
        cannot_reach_count = value * first_count <= 0 and (is_log or self.logged)
        if cannot_reach_count:
            value = first_count
        domain = self.room(entry, bounds, prior)
        is_declared = bounds is not None or Layout.array_of(name) in self.model.domains
        sign_is_unsaid = domain == Domain() and not is_declared and not signed[entry]
        if sign_is_unsaid or (is_log and domain.low < 0 < domain.high):
            domain = _same_sign(domain, value, is_state)
        limits = filter(None, (self.model.traced.domain(name), bounds, prior and prior.domain))
        value = _within(value, domain, never_zero=is_log or any(limit.open_below for limit in limits))
        size = sizes[entry] if sizes[entry] > 0 else abs(value) or _SMALL
        return Guess(value, domain, size, first_count, sign_assumed=sign_is_unsaid and not is_state and value != 0)


def _same_sign(domain: Domain, value: float, is_state: bool) -> Domain:
    if value < 0:
        return domain._replace(high=0.0)
    return domain._replace(low=0.0) if value > 0 or is_state else domain


def _within(value: float, domain: Domain, never_zero: bool) -> float:
    if domain.holds(value) and (value != 0 or not never_zero):
        return value
    low, high = domain.low, domain.high
    if math.isfinite(low + high):
        return math.sqrt(low * high) if low > 0 else (low + high) / 2
    return low + max(abs(low), _SMALL) if math.isfinite(low) else high - max(abs(high), _SMALL)
