"""A first guess at each unknown and the values that it may take, from the model, the user and the data."""

import math
from collections.abc import Collection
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


class Guesser:
    """`base` has the given value of each entry of `layout`, the parameters and then the states, per experiment."""

    def __init__(
        self, model: Model, layout: Layout, design: Design, base: np.ndarray, logged: bool, signed: Collection[int]
    ) -> None:
        equations = model.traced.equations
        self.model, self.layout, self.base, self.logged = model, layout, base, logged
        self.first_state = model.traced.params.size
        self.is_log = self._by_entry(equations.is_log)
        self.absent = self._by_entry(design.absent)
        self.signed = self._by_entry(probing.signed_states(equations, design.times[0, 0], base[0]))
        self.signed[list(signed)] = True
        self.first_counts = np.full(base.shape, np.nan)
        self.sizes = np.full(layout.size, np.nan)
        positive = design.positive_values()
        for e, o, rows in design.series():
            if (state := design.observables[o].entry) is not None:
                entry, everywhere = self.first_state + state, design.values[design.observable == o]
                # A few values below zero are only noise about a small abundance.
                self.signed[entry] = not logged and (self.signed[entry] or np.median(everywhere) < 0)
                _, means = design.means(rows, design.values if self.signed[entry] else positive)
                self.first_counts[e, entry] = means[0]
                self.sizes[entry] = np.abs(everywhere).mean() / _UNITS_PER_MEAN

    def _by_entry(self, of_states: np.ndarray) -> np.ndarray:
        """Flags of the states, after False for each parameter."""
        return np.pad(of_states, [(0, 0)] * (of_states.ndim - 1) + [(self.first_state, 0)])

    def left_out(self) -> np.ndarray:
        """By experiment and entry: absent species, and those that start at zero and are never counted."""
        return self.absent | (self.is_log & (self.base == 0) & np.isnan(self.first_counts))

    def guess(self, experiment: int, entry: int, bounds: Domain | None, prior: Prior | None) -> Guess:
        name, is_state, is_log = self.layout.entries[entry], entry >= self.first_state, self.is_log[entry]
        value, first_count = self.base[experiment, entry], self.first_counts[experiment, entry]
        cannot_reach_count = value * first_count <= 0 and (is_log or self.logged)
        if cannot_reach_count:
            value = first_count
        own = self.model.traced.domain(name)
        limits = [own, *filter(None, (bounds, prior and prior.domain))]
        domain = Domain(max(limit.low for limit in limits), min(limit.high for limit in limits))
        if domain.low >= domain.high:
            raise InputError(f"{name} has no room to move within its bounds and its domain ({own}); fix it instead")
        is_declared = bounds is not None or Layout.array_of(name) in self.model.domains
        sign_is_unsaid = domain == Domain() and not is_declared and not self.signed[entry]
        if sign_is_unsaid or (is_log and domain.low < 0 < domain.high):
            domain = _same_sign(domain, value, is_state)
        value = _within(value, domain, never_zero=is_log or any(limit.open_below for limit in limits))
        size = self.sizes[entry] if self.sizes[entry] > 0 else abs(value) or _SMALL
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
