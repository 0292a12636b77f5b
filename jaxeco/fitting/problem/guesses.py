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


class Guess(NamedTuple):
    value: float
    domain: Domain
    size: float  # its unit, if it has no log
    first: float  # the first observation of a starting value; otherwise NaN
    assumed: bool  # whether it keeps its sign only because nothing said that it may change


class Clues:
    """`base` has the given value of each entry of `layout`, the parameters and then the states, per experiment."""

    def __init__(
        self, model: Model, layout: Layout, design: Design, base: np.ndarray, logged: bool, signed: Collection[int]
    ) -> None:
        self.model, self.layout, self.base, self.first = model, layout, base, model.traced.params.size
        states = lambda flags: np.pad(flags, [(0, 0)] * (flags.ndim - 1) + [(self.first, 0)])
        self.is_log, self.absent = states(model.traced.equations.is_log), states(design.absent)
        self.signed = states(probing.signed_states(model.traced.equations, design.times[0, 0], base[0]))
        self.signed[list(signed)] = True
        self.counts, self.sizes = np.full(base.shape, np.nan), np.full(layout.size, np.nan)
        lifted = design.lifted()
        for e, o, rows in design.series():
            if (state := design.observables[o].entry) is not None:
                entry, everywhere = self.first + state, design.values[design.observable == o]
                # A few values below zero are only noise about a small abundance.
                self.signed[entry] = not logged and (self.signed[entry] or np.median(everywhere) < 0)
                self.counts[e, entry] = design.means(rows, design.values if self.signed[entry] else lifted)[1][0]
                self.sizes[entry] = np.abs(everywhere).mean() / 3
        self._logged = logged

    def left_out(self) -> np.ndarray:
        """By experiment and entry: absent species, and those that start at zero and are never counted."""
        return self.absent | (self.is_log & (self.base == 0) & np.isnan(self.counts))

    def guess(self, experiment: int, entry: int, bounds: Domain | None, prior: Prior | None) -> Guess:
        value, count, name = self.base[experiment, entry], self.counts[experiment, entry], self.layout.entries[entry]
        if value * count <= 0 and (self.is_log[entry] or self._logged):
            value = count
        own = self.model.traced.domain(whole := name.partition("[")[0])
        parts = [own, *filter(None, (bounds, prior and prior.domain))]
        domain = Domain(max(part.low for part in parts), min(part.high for part in parts))
        if domain.low >= domain.high:
            raise InputError(f"{name} has no room to move within its bounds and its domain ({own}); fix it instead")
        unsaid = domain == Domain() and bounds is None and whole not in self.model.domains and not self.signed[entry]
        if unsaid or (self.is_log[entry] and domain.low < 0 < domain.high):
            domain = _same_sign(domain, value, entry >= self.first)
        value = _within(value, domain, self.is_log[entry] or any(part.open_below for part in parts))
        size = self.sizes[entry] if self.sizes[entry] > 0 else abs(value) or _SMALL
        return Guess(value, domain, size, count, unsaid and entry < self.first and value != 0)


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
