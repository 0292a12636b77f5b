"""`Pulse`: what an experimenter does to the states at set times, or when they reach a threshold."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxeco.errors import InputError
from jaxeco.symbolic.tracing import required_arguments
from jaxeco.system.domains import POSITIVE, Domain, as_numbers
from jaxeco.system.schedules import Schedule


class Pulse:
    """A sudden change of some states: a dilution, a harvest, an introduction. List it in `Model(pulses=...)`.

    An output at the time of a pulse is the state just before it. An abundance that a pulse would take below zero
    becomes zero.

    Args:
        effect: `effect(t, y, p)` returns a dict with the new value of each state that changes.
        at: the times, as numbers or a parameter's name.
        every: in place of `at`, the interval at which it repeats, as a number or a parameter's name.
        start: with `every`, the time of the first pulse; by default one interval after time 0.
        when: in place of times, `when(t, y, p)` gives a number, and the pulse acts whenever that rises through 0.

    Examples:
        >>> import jaxeco as je
        >>> transfer = je.Pulse(lambda t, y, p: {"N": y.N / 100}, every=24)
        >>> flask = je.Model(lambda t, y, p: {"N": y.N * (1 - y.N)}, {"N": 0.01}, pulses=[transfer])
        >>> round(float(je.attractor(flask).min["N"]), 6)
        0.01
    """

    when: Callable[..., Any] | None = None  # as it is for one that an earlier release pickled

    def __init__(
        self,
        effect: Callable[..., Mapping[str, Any]],
        *,
        at: ArrayLike | str | None = None,
        every: float | str | None = None,
        start: float | None = None,
        when: Callable[..., Any] | None = None,
    ) -> None:
        if required_arguments(effect, "the effect of a pulse") != 3:
            raise InputError('the effect of a pulse must take (t, y, p), as in lambda t, y, p: {"N": y.N / 10}')
        if sum(each is not None for each in (at, every, when)) != 1 or (start is not None and every is None):
            raise InputError(
                "a pulse takes either at= with its times, or every= with an interval and perhaps start=, or when="
            )
        self.effect, self.when = effect, when
        if when is not None:
            if required_arguments(when, "when= of a pulse") != 3:
                raise InputError("when= of a pulse must take (t, y, p), as in lambda t, y, p: y.N - p.H")
        elif every is None:
            self._schedule = Schedule(at if isinstance(at, str) else np.unique(_numbers(at, "at", Domain(), None)))
        else:
            interval = every if isinstance(every, str) else float(_numbers(every, "every", POSITIVE, ()))
            self._schedule = Schedule(interval if start is None else _numbers(start, "start", Domain(), ()), interval)

    def __repr__(self) -> str:
        if self.when is not None:
            return "Pulse(when=...)"
        times, every, _ = self._schedule
        return f"Pulse(at={np.asarray(times).tolist()!r})" if every is None else f"Pulse(every={every!r})"


def _numbers(given: object, name: str, domain: Domain, shape: tuple[int, ...] | None) -> np.ndarray:
    values = as_numbers(given, f"{name}= of a pulse")
    if not values.size or shape not in (None, values.shape):
        raise InputError(f"{name}= of a pulse must be {'at least ' * (shape is None)}one number, not {given!r:.60}")
    domain.check(values, f"{name}= of a pulse")
    return values
