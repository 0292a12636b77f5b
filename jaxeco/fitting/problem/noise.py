"""How observations scatter about the model. Predictions are logs, except under normal errors.

    lognormal   log y ~ Normal(log m, sigma)
    normal      y ~ Normal(m, sigma)
    poisson     variance m
    negbin      variance m + (sigma m)^2
    composition see `Composition`

A zero has no log. Under lognormal errors it says only that the value was below a limit: a prediction above the
limit is charged as if the limit had been observed, and one below it costs nothing.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxeco.errors import InputError, unknown_name
from jaxeco.fitting.problem.coordinates import PlainOrTraced
from jaxeco.fitting.problem.design import Design
from jaxeco.fitting.problem.settings import SigmaChoice
from jaxeco.numerics.batched import array_module, is_traced
from jaxeco.system.domains import POSITIVE
from jaxeco.system.members import numbers

FAMILIES = ("lognormal", "normal", "poisson", "negbin", "composition")
_SPELLINGS = {"negativebinomial": "negbin", "gaussian": "normal"}
# The negative binomial's sigma is sought between these. Below, it is Poisson to within rounding.
_DISPERSIONS = (1e-3, 30.0)
_BISECTIONS = 32  # which leave it uncertain in the ninth digit
# Predicted logs are held above this, so that a count of zero where the model has none is certain, not 0/0.
_LOWEST = -300.0


@dataclass(frozen=True, eq=False)
class CountingErrors:
    """The last axis of every argument runs over the observations, but that of `sigma` over the groups."""

    family: str
    names: tuple[str, ...]  # of the sigmas, one for each group of observations
    group: np.ndarray
    known: np.ndarray | Array | None  # a sigma per group, or None if they are estimated
    detection_limits: np.ndarray
    unit: float  # the size of a residual that misses altogether

    @property
    def logged(self) -> bool:
        return self.family != "normal"

    @property
    def gaussian(self) -> bool:
        return self.family in ("lognormal", "normal", "composition")

    @property
    def estimated(self) -> tuple[str, ...]:
        return self.names if self.known is None else ()

    def censored(self, observed: np.ndarray) -> np.ndarray:
        return (observed == 0) & (self.gaussian and self.logged)

    def freedom(self, observed: np.ndarray) -> np.ndarray:
        """How many degrees of it each observation brings."""
        return 1.0 * ~self.censored(observed)

    def felt(self, derivatives: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """That part of the predictions' derivatives which changes the residuals."""
        return derivatives

    def expected(self, predicted: np.ndarray) -> np.ndarray:
        """The predictions in the units of the observations."""
        return np.exp(predicted) if self.logged else predicted

    @property
    def is_by_experiment(self) -> bool:
        return "@" in self.names[0]

    def _log_jacobian(self, observed: np.ndarray) -> np.ndarray:
        return np.log(np.where(self.censored(observed), 1, observed)) if self.logged else np.zeros_like(observed)

    @cached_property
    def _membership(self) -> np.ndarray:
        return np.eye(len(self.names))[self.group]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sums over each group."""
        return values @ self._membership

    def _gap(self, predicted: PlainOrTraced, observed: np.ndarray) -> PlainOrTraced:
        xp, zero = array_module(predicted), self.censored(observed)
        if not self.logged:
            return xp.subtract(observed, predicted)
        level = np.log(np.where(zero, self.detection_limits, observed))
        return level - xp.where(zero & (predicted < level), level, predicted)

    def log_density(self, predicted: PlainOrTraced, observed: np.ndarray, sigma: np.ndarray | Array) -> PlainOrTraced:
        xp, s = array_module((predicted, sigma)), sigma[..., self.group]
        if self.gaussian:
            spread = self.freedom(observed) * (xp.log(s) + math.log(2 * math.pi) / 2)
            normaliser = xp.where(self.censored(observed), 0, spread + self._log_jacobian(observed))
            return -((self._gap(predicted, observed) / s) ** 2) / 2 - normaliser
        predicted = xp.where((observed == 0) & (predicted < _LOWEST), _LOWEST, predicted)
        poisson_part = observed * predicted - scipy.special.gammaln(observed + 1)
        if self.family == "poisson":
            return poisson_part - xp.exp(predicted)
        size = s**-2.0
        gammaln = (jax.scipy.special if is_traced(sigma) else scipy.special).gammaln
        log_coefficient = gammaln(observed + size) - gammaln(size) - observed * xp.log(size)
        return poisson_part + log_coefficient - (observed + size) * xp.log1p(xp.exp(predicted) / size)

    def standardised(
        self, predicted: np.ndarray, observed: np.ndarray, sigma: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Residuals in standard deviations, and how many of those a unit of the prediction is."""
        s = sigma[..., self.group]
        if self.gaussian:
            gap = self._gap(predicted, observed)
            return gap / s, np.where(self.censored(observed) & (gap == 0), 0, 1 / s)
        mean = np.exp(np.maximum(predicted, _LOWEST))
        deviation = np.sqrt(mean + (s * mean) ** 2)
        return (observed - mean) / deviation, mean / deviation

    def residuals(self, predicted: np.ndarray, observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Observed minus predicted; for counts, deviance residuals."""
        if self.gaussian:
            return self._gap(predicted, observed)
        saturated = np.log(np.maximum(observed, math.exp(_LOWEST)))
        deviance = 2 * (self.log_density(saturated, observed, sigma) - self.log_density(predicted, observed, sigma))
        return np.sign(saturated - predicted) * np.sqrt(np.maximum(deviance, 0))

    def likeliest_sigma(
        self, predicted: PlainOrTraced, observed: np.ndarray, used: np.ndarray | bool = True, floor: float = 0.0
    ) -> PlainOrTraced:
        """The sigmas that are known, or else those of greatest likelihood, given the observations `used`."""
        xp = array_module((predicted, self.known))
        if self.known is not None:
            return self.known + xp.zeros((*predicted.shape[:-1], 1))
        if self.gaussian:
            squares = self.totals(xp.where(used, self._gap(predicted, observed) ** 2, 0))
            count = np.maximum(self.totals(used * self.freedom(observed)), 1)
            return xp.sqrt(xp.maximum(squares / count, (floor * self.unit) ** 2))
        return xp.asarray(self._likeliest_dispersion(np.asarray(predicted), observed, used))

    def _likeliest_dispersion(self, predicted: np.ndarray, observed: np.ndarray, used: np.ndarray | bool) -> np.ndarray:
        """By bisection on the slope of the likelihood in the size, 1 / sigma^2."""
        mean = np.exp(np.maximum(predicted, _LOWEST))
        low, high = (np.full((*predicted.shape[:-1], len(self.names)), math.log(end)) for end in _DISPERSIONS)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            size = np.exp(-2 * middle)[..., self.group]
            rise = scipy.special.digamma(observed + size) - scipy.special.digamma(size)
            slope = self.totals(np.where(used, rise - np.log1p(mean / size) + (mean - observed) / (size + mean), 0))
            low, high = np.where(slope > 0, low, middle), np.where(slope > 0, middle, high)
        return np.exp(middle)

    def sample(self, rng: np.random.Generator, predicted: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        s = np.broadcast_to(sigma[..., self.group], predicted.shape)
        if self.gaussian:
            scattered = rng.normal(predicted, s)
            return np.exp(scattered) if self.logged else scattered
        gamma_factor = rng.gamma(s**-2.0, s**2) if self.family == "negbin" else 1.0
        return rng.poisson(np.exp(predicted) * gamma_factor).astype(float)


def family_of(errors: str) -> str:
    spelled = "".join(filter(str.isalpha, str(errors).lower()))
    if (family := _SPELLINGS.get(spelled, spelled)) not in FAMILIES:
        raise InputError(unknown_name("kind of errors", errors, FAMILIES, "jaxeco"))
    return family


def noise_of(design: Design, errors: str, sigma: SigmaChoice, by_experiment: bool = False) -> CountingErrors:
    """`by_experiment` gives each its own sigma, where one would be estimated."""
    family, observables = family_of(errors), [observable.name for observable in design.observables]
    check_values(design, family)
    names: tuple[str, ...] = ("sigma",)
    group = np.zeros_like(design.observable)
    if isinstance(sigma, Mapping) or (isinstance(sigma, str) and sigma == "each"):
        if family == "composition":
            raise InputError("composition errors have one sigma for all species; leave sigma out, or give one number")
        names, group = tuple(f"sigma_{name}" for name in observables), design.observable
    if by_experiment and _known(family, sigma, observables) is None:
        used, group = np.unique(design.experiment * len(names) + group, return_inverse=True)
        names = tuple(f"{names[i % len(names)]}@{design.experiments[i // len(names)]}" for i in used)
    unit = float(np.abs(design.values).mean()) if family == "normal" else 1.0
    return CountingErrors(family, names, group, _known(family, sigma, observables), design.detection_limits(), unit)


def _known(family: str, sigma: SigmaChoice, observables: list[str]) -> np.ndarray | Array | None:
    if family == "poisson":
        if sigma is not None:
            raise InputError("Poisson errors have no sigma; leave it out, or choose negbin errors for extra scatter")
        return np.zeros(1)
    if sigma is None or (isinstance(sigma, str) and sigma == "each"):
        return None
    if isinstance(sigma, str) or (isinstance(sigma, Mapping) and set(sigma) != set(observables)):
        raise InputError(f'sigma must be a number, "each", or a dict with a number for {", ".join(observables)}')
    given = [sigma[name] for name in observables] if isinstance(sigma, Mapping) else [sigma]
    values = [numbers(value, "sigma", POSITIVE) for value in given]
    if any(value.shape for value in values):
        raise InputError("sigma must be one number, or a dict with one for each observable")
    return array_module(values).stack(values)


def check_values(design: Design, family: str) -> None:
    values = design.values
    for bad, why in (
        ((values < 0) & (family != "normal"), f"{family} errors allow no negative value; choose normal errors"),
        ((values % 1 != 0) & (family in ("poisson", "negbin")), f"{family} errors are for whole counts"),
    ):
        if bad.any():
            i = int(bad.argmax())
            raise InputError(
                f"{design.observables[design.observable[i]].name} is {values[i]:g} at {design.places[i]}, but {why}"
            )
