"""START:END:COUNT, the way to write an axis or the output times."""

import math
import os
from typing import TYPE_CHECKING, NamedTuple

from jaxeco.errors import InputError

if TYPE_CHECKING:
    import numpy as np

# A stored number is a double, and a result is held about twice while it is put together or saved.
_BYTES_PER_NUMBER = 16
_ASSUMED_MEMORY = 256e9  # Where it cannot be read, as on Windows: that of a large workstation.
TIMES = 1001  # About one per pixel of a printed figure.


class Axis(NamedTuple):
    """Evenly spaced values, not yet made, so that their number can be checked first."""

    start: float
    end: float
    size: int
    log: bool = False

    def values(self) -> "np.ndarray":
        import numpy as np

        return (np.geomspace if self.log else np.linspace)(self.start, self.end, self.size)


def parse_number(text: str, word: str) -> float:
    """`text` as a finite number; `word` is the argument it came from."""
    try:
        number = float(text)
    except ValueError:
        raise InputError(f"{word}: {text!r} is not a number") from None
    if not math.isfinite(number):
        raise InputError(f"{word}: {text!r} is not a finite number")
    return number


def parse_axis(text: str, word: str) -> Axis:
    parts = text.split(":")
    log = parts[3:] == ["log"]
    if len(parts) != 3 and not log:
        raise InputError(f"{word}: write START:END:COUNT, as in 50:2500:200, with :log for equal ratios")
    start, end, count = (parse_number(part, word) for part in parts[:3])
    if count < 2 or not count.is_integer():
        raise InputError(f"{word}: COUNT in START:END:COUNT is the number of values, a whole number from 2 up")
    if start == end:
        raise InputError(f"{word}: START and END are the same")
    if not math.isfinite(end - start):
        raise InputError(f"{word}: START and END are too far apart")
    if log and min(start, end) <= 0:
        raise InputError(f"{word}: a log axis needs a positive START and END")
    return Axis(start, end, int(count), log)


def parse_times(text: str, *, discrete: bool = False) -> Axis:
    """For a map, an end alone stands for every step."""
    word = f"--t {text}"
    time = parse_axis(text, word) if ":" in text else Axis(0.0, parse_number(text, word), TIMES)
    if time.end <= time.start:
        raise InputError(f"{word}: the end must come after the start, {time.start:g}")
    return time._replace(size=int(time.end) + 1) if discrete and ":" not in text else time


def check_size(axes: list[Axis], numbers_each: int) -> None:
    """Refuse a grid whose result, at `numbers_each` per point, could not fit in this machine's memory."""
    needed = math.prod(float(axis.size) for axis in axes) * numbers_each * _BYTES_PER_NUMBER
    if needed > _memory():
        shape = " x ".join(f"{axis.size:.10g}" for axis in axes)
        raise InputError(
            f"{shape} points would need {needed / 1e9:.3g} GB of memory or more, and this machine has "
            f"{_memory() / 1e9:.3g} GB; use a smaller COUNT"
        )


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
