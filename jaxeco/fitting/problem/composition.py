"""Errors for counts that are known only as shares of their sample: Aitchison's logistic normal.

Each abundance has a lognormal error, and the sample's total is unknown. What is left to fit is the centred log ratio:
each log residual less the mean of those in its sample. A sample of D parts holds D - 1 numbers.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from jaxeco.errors import InputError
from jaxeco.fitting.problem.coordinates import PlainOrTraced
from jaxeco.fitting.problem.design import Design
from jaxeco.fitting.problem.noise import CountingErrors
from jaxeco.numerics.batched import array_module


@dataclass(frozen=True, eq=False)
class Composition(CountingErrors):
    sample_of: np.ndarray  # for each observation
    parts: np.ndarray  # a row per sample: its observations, and then -1

    @classmethod
    def of(cls, noise: CountingErrors, design: Design) -> "Composition":
        sample_of = design.samples
        order, sizes = np.argsort(sample_of, kind="stable"), np.bincount(sample_of)
        parts = np.full((sizes.size, sizes.max()), -1)
        parts[np.arange(sizes.max()) < sizes[:, None]] = order
        plain = {field.name: getattr(noise, field.name) for field in dataclasses.fields(CountingErrors)}
        return cls(**plain, sample_of=sample_of, parts=parts)

    def _in_sample(self, values: PlainOrTraced) -> PlainOrTraced:
        """For each observation, the sum over its sample."""
        return array_module(values).where(self.parts >= 0, values[..., self.parts], 0).sum(axis=-1)[..., self.sample_of]

    def _seen_parts(self, observed: np.ndarray) -> np.ndarray:
        return np.maximum(self._in_sample(observed > 0), 1)

    def _centred(self, values: PlainOrTraced, observed: np.ndarray) -> PlainOrTraced:
        """Zeros have no say in the mean."""
        seen = array_module(values).where(observed > 0, values, 0)
        return values - self._in_sample(seen) / self._seen_parts(observed)

    def _gap(self, predicted: PlainOrTraced, observed: np.ndarray) -> PlainOrTraced:
        gap = self._centred(np.log(np.where(observed == 0, self.detection_limits, observed)) - predicted, observed)
        return array_module(gap).where((observed == 0) & (gap > 0), 0, gap)

    def _log_jacobian(self, observed: np.ndarray) -> np.ndarray:
        return super()._log_jacobian(observed) + np.log(parts := self._seen_parts(observed)) / (2 * parts)

    def freedom(self, observed: np.ndarray) -> np.ndarray:
        return (observed > 0) * (1 - 1 / self._seen_parts(observed))

    def felt(self, derivatives: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self._centred(derivatives.swapaxes(-1, -2), observed[..., None, :]).swapaxes(-1, -2)

    def expected(self, predicted: np.ndarray) -> np.ndarray:
        largest = np.where(self.parts >= 0, predicted[..., self.parts], -np.inf).max(axis=-1)[..., self.sample_of]
        sizes = np.exp(predicted - largest)
        return sizes / self._in_sample(sizes)

    def sample(self, rng: np.random.Generator, predicted: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return self.expected(rng.normal(predicted, sigma[..., self.group]))


def as_shares(design: Design) -> Design:
    """Each value over the total of its sample."""
    key = design.samples * len(design.observables) + design.observable
    if (repeated := np.flatnonzero(np.diff(key) == 0)).size:
        raise InputError(
            f"composition errors take one sample at each time, but {design.places[repeated[0]]} and "
            f"{design.places[repeated[0] + 1]} share theirs; tell the replicates apart as experiments, "
            "and let those share their start"
        )
    if np.bincount(design.samples, design.values > 0).max() < 2:
        raise InputError(
            "composition errors need two or more species counted in one sample; add a column for the rest of the whole"
        )
    totals = np.bincount(design.samples, design.values)[design.samples]
    if (totals == 0).any():
        raise InputError(
            f"the sample at {design.places[totals.argmin()]} is all zeros, so it has no shares; leave it out"
        )
    return dataclasses.replace(design, values=design.values / totals)
