"""`Series`: a measured driver, such as temperature, for the rates to read."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxeco.errors import InputError
from jaxeco.system.domains import POSITIVE, Domain, as_numbers
from jaxeco.system.schedules import Schedule

_read: ContextVar[list["Series"] | None] = ContextVar("read", default=None)
_PERIOD_ROUNDING = 1e-12  # relative: a series this near to one period long ends where the next period starts
_END_MARGIN = 1e-6  # of the shortest gap: a step that is to end on the first or last time may miss it by rounding


@contextmanager
def series_read() -> Iterator[list["Series"]]:
    """Collects the series that are called while a model is traced."""
    token = _read.set(found := list[Series]())
    try:
        yield found
    finally:
        _read.reset(token)


class Series:
    """Values at given times, joined by straight lines. In the rates, `series(t)` is the value at `t`.

    Steps end on each of the times, so no spike is stepped over. Outside them the value is NaN, and a run fails.

    Args:
        times: when the values were measured.
        values: one number for each time.
        period: with which the series repeats, as a year does. The last value is then joined to the first.

    Examples:
        >>> import jaxeco as je
        >>> float(je.Series([0, 10, 20], [4.0, 18.0, 9.0])(5))
        11.0
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, *, period: float | None = None) -> None:
        times, values = as_numbers(times, "the times of a series"), as_numbers(values, "the values of a series")
        if times.ndim != 1 or times.shape != values.shape or times.size < 2:
            raise InputError(
                f"a series takes equally long lists of two or more numbers, not shapes {times.shape} and {values.shape}"
            )
        Domain().check(times, "a time of the series")
        if (gaps := ~np.isfinite(values)).any():
            raise InputError(f"the series has no value at time {times[gaps][0]:g}; leave that row out, to bridge it")
        self.times, self.values = np.sort(times), values[np.argsort(times)]
        if (twice := self.times[1:][np.diff(self.times) == 0]).size:
            raise InputError(f"the series has two values at time {twice[0]:g}; keep one, or their mean")
        self.period = None if period is None else self._checked(period)

    def _checked(self, period: object) -> float:
        POSITIVE.check(length := as_numbers(period, "the period of a series"), "the period of a series")
        excess = (self.times[-1] - self.times[0]) / length - 1
        overlaps, ends_meet = excess > _PERIOD_ROUNDING, excess > -_PERIOD_ROUNDING
        if length.shape or overlaps or (ends_meet and self.values[0] != self.values[-1]):
            raise InputError(
                f"the series runs from {self.times[0]:g} to {self.times[-1]:g}, so with period={period!r} it would "
                "overlap itself; give one period's values"
            )
        if ends_meet:
            self.times, self.values = self.times[:-1], self.values[:-1]
        return float(length)

    def __call__(self, t: Array | np.ndarray | float) -> Array:
        if (read := _read.get()) is not None and self not in read:
            read.append(self)
        times, values, first = self.times, self.values, self.times[0]

        def interpolated(t: Array | np.ndarray | float) -> Array:
            if self.period is not None:
                t = first + jnp.mod(t - first, self.period)
                return jnp.interp(t, np.append(times, first + self.period), np.append(values, values[0]))
            margin = _END_MARGIN * np.diff(times).min()
            return jnp.where((t >= first - margin) & (t <= times[-1] + margin), jnp.interp(t, times, values), jnp.nan)

        # Under jit, the model's graph knows it by name as free of jumps. The name is part of stored fingerprints.
        return (jax.jit(interpolated) if isinstance(t, jax.core.Tracer) else interpolated)(t)

    @property
    def _schedule(self) -> Schedule:
        return Schedule(self.times, self.period, both_ways=True)

    def __repr__(self) -> str:
        repeating = "" if self.period is None else f", period={self.period:g}"
        return f"Series({self.times.size} values from t={self.times[0]:g} to {self.times[-1]:g}{repeating})"
