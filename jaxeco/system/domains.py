"""The values that a parameter or a starting value may take."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxeco.errors import InputError

AnyArray = TypeVar("AnyArray", bound=Any)  # a NumPy or a JAX array


class Domain(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    open_below: bool = False

    def holds(self, value: AnyArray) -> AnyArray:
        """Entry by entry, for NumPy and traced arrays alike. NaN and infinity never hold."""
        above = value > self.low if self.open_below else value >= self.low
        return above & (value <= self.high) & (abs(value) < math.inf)

    def check(self, value: np.ndarray, what: str) -> None:
        bad = ~self.holds(value)
        if np.any(bad):
            index = tuple(np.argwhere(bad)[0].tolist())
            place = f" at index {list(index)}" if index else ""
            wanted = self if np.isfinite(value[index]) else Domain()
            raise InputError(f"{what} is {value[index]:g}{place}, but must be {wanted}")

    def __str__(self) -> str:
        if self.high < math.inf:
            return f"between {self.low:g} and {self.high:g}" if self.low > -math.inf else f"at most {self.high:g}"
        if self.low > -math.inf:
            return "positive" if self.open_below else f"at least {self.low:g}"
        return "a finite number"


POSITIVE = Domain(0.0, open_below=True)
NONNEGATIVE = Domain(0.0)


def parse_domain(name: str, given: object) -> Domain:
    if isinstance(given, Domain):
        return given
    try:
        if isinstance(given, str):
            return {"positive": POSITIVE, "nonnegative": NONNEGATIVE}[given]
        low, high = listed(given)
        domain = Domain(-math.inf if low is None else float(low), math.inf if high is None else float(high))
        if domain.low <= domain.high:
            return domain
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f'the domain of {name!r} is {given!r}; give "positive", "nonnegative" or a pair (low, high)')


def as_numbers(value: object, what: str) -> np.ndarray:
    """A float array, or an error that says what was given instead."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            array = array.astype(float)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must be a real number or a regular array of them, not {value!r:.80}")
    return array.astype(float, copy=False)


def listed(given: object) -> list[Any]:
    """An argument that takes one name or several."""
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def whole_number(value: object, name: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r:.40}")
    return int(value)


def checked_seed(seed: object) -> int:
    return whole_number(seed, "seed", 0, 2**63 - 1)


def checked_seeds(seed: Any) -> Any:
    """One seed, or an array of them, which may be traced."""
    if not isinstance(seed, list | tuple) and not (hasattr(seed, "dtype") and not isinstance(seed, np.generic)):
        return checked_seed(seed)
    seeds = seed if hasattr(seed, "dtype") else np.asarray(seed)
    if getattr(seeds.dtype, "kind", None) not in ("i", "u") or (isinstance(seeds, np.ndarray) and (seeds < 0).any()):
        raise InputError(f"seed must be a whole number from 0 up, or an array of them, not {seed!r:.40}")
    return seeds
