"""The ranges of a study's inputs, each as a map from the unit interval to its values."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxeco.errors import InputError
from jaxeco.execution.memory import require_memory
from jaxeco.system.domains import Domain, as_numbers

_FORMS = '(low, high), (low, high, "log") or a SciPy distribution such as scipy.stats.norm(1, 0.1)'
# A sampler may give exactly 0, whose quantile is infinite in an unbounded distribution.
_EDGE = 2.0**-40
# The unit points, a sampler's own copy of them and the values are all held at once.
_BYTES_PER_VALUE = 24


class Distribution(NamedTuple):
    quantile: Callable[[np.ndarray], np.ndarray]
    # By Poincare's inequality, the variance of any smooth f(x) is at most the mean of (f'(x) reach(x))^2.
    reach: Callable[[np.ndarray], np.ndarray]
    text: str


class DescribedDraws(dict[str, np.ndarray]):
    """A dict of equally long arrays that remembers how each was made, for a result's provenance."""

    def __init__(self, values: Mapping[str, np.ndarray], described: Mapping[str, str]) -> None:
        super().__init__(values)
        self.described = dict(described)

    def __setitem__(self, name: str, values: np.ndarray) -> None:
        super().__setitem__(name, values)
        getattr(self, "described", {}).pop(name, None)  # Unpickling sets items before attributes.


def distributions_of(ranges: object) -> dict[str, Distribution]:
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(f'ranges must be a dict such as {{"K": (50, 2500)}}, not {ranges!r:.60}')
    return {str(name): _distribution(str(name), given) for name, given in ranges.items()}


def drawn(distributions: Mapping[str, Distribution], unit: np.ndarray, method: str) -> DescribedDraws:
    """The values at `unit`, which has a row per member and a column per distribution."""
    columns = zip(distributions.items(), unit.T, strict=True)
    values = {name: np.asarray(one.quantile(u.clip(_EDGE, 1 - _EDGE)), float) for (name, one), u in columns}
    return DescribedDraws(values, {name: f"{one.text}; {method}" for name, one in distributions.items()})


def checked_size(n: object, columns: int, least: int = 1) -> int:
    """`n` as a number of members that can be held. 1e6 will do for a million."""
    if isinstance(n, bool) or not isinstance(n, int | float | np.integer | np.floating) or not n >= least or n % 1:
        raise InputError(f"n must be a whole number from {least} up, not {n!r:.60}")
    require_memory(int(n) * columns * _BYTES_PER_VALUE, f"{int(n):,} draws", "use a smaller n")
    return int(n)


def _distribution(name: str, given: Any) -> Distribution:
    if quantile := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        return _of_scipy(name, given, quantile)
    parts = list(given) if isinstance(given, tuple | list) or np.ndim(given) == 1 else []
    log = len(parts) == 3 and isinstance(parts[2], str) and parts[2] == "log"
    if len(parts) != (3 if log else 2) or (ends := as_numbers(parts[:2], f"the range of {name!r}")).ndim != 1:
        raise InputError(f"the range of {name!r} must be {_FORMS}, not {given!r:.60}")
    Domain().check(ends, f"the range of {name!r}")
    low, high = ends.tolist()
    if low >= high:
        raise InputError(f"the range of {name!r} is ({low:g}, {high:g}); put the lower end first, or fix it in params")
    if not log:
        even = lambda u: (low * (1 - u) + high * u).clip(low, high)
        return Distribution(even, lambda x: np.full_like(x, (high - low) / np.pi), f"uniform from {low!r} to {high!r}")
    if low <= 0:
        raise InputError(f"the range of {name!r} starts at {low:g}, but a log range must be positive")
    ratios = lambda u: (low ** (1 - u) * high**u).clip(low, high)
    return Distribution(ratios, lambda x: x * np.log(high / low) / np.pi, f"log-uniform from {low!r} to {high!r}")


def _of_scipy(name: str, given: Any, quantile: Callable[..., np.ndarray]) -> Distribution:
    try:
        median = np.asarray(quantile(0.5), float)
    except (TypeError, ValueError):
        median = np.array(np.nan)
    if median.ndim or not np.isfinite(median):
        raise InputError(
            f"the distribution of {name!r} has no single median; give it one valid number for each of its "
            "parameters, as in scipy.stats.gamma(2, scale=0.5)"
        )

    def reach(x: np.ndarray) -> np.ndarray:
        """The slope of x against the normal variable that has the same quantiles."""
        from scipy.stats import norm

        if not hasattr(given, "pdf") or not np.isfinite(density := given.pdf(x)).all():
            raise InputError(f"the distribution of {name!r} is discrete, so it has no derivatives; use sobol_indices")
        return norm.pdf(norm.ppf(given.cdf(x))) / density

    if not hasattr(given, "dist"):
        return Distribution(quantile, reach, str(getattr(given, "name", given)))
    arguments = [*map(str, given.args), *(f"{key}={value}" for key, value in given.kwds.items())]
    return Distribution(quantile, reach, f"{given.dist.name}({', '.join(arguments)})")
