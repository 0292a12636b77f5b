"""Whether an axis is better followed, and drawn, in its logarithm."""

import numpy as np

# A range given by its ends alone is taken in logs if it spans this factor.
_WIDE_RATIO = 1e3


def is_logarithmic(centres: np.ndarray) -> bool:
    """Whether the values are clearly more evenly spaced in their logarithms, as 1, 2, 5, 10, 20 are."""
    if len(centres) < 3 or centres[0] <= 0:
        return False
    return bool(_unevenness(np.log(centres)) < _unevenness(centres) / 2)


def _unevenness(values: np.ndarray) -> float:
    """The coefficient of variation of the gaps."""
    gaps = np.diff(values)
    return np.std(gaps / gaps.mean())


def is_wide(low: float, high: float) -> bool:
    return low > 0 and high >= _WIDE_RATIO * low


def times_until(end: float, count: int, *, whole: bool) -> np.ndarray:
    """Evenly spaced output times from 0. Those of a map are whole numbers, and so may be fewer."""
    times = np.linspace(0, end, count)
    return np.unique(np.append(times[:-1].round(), end)) if whole else times
