"""Outcomes for two consumers of one resource by SciPy alone, as a check on jaxeco. It shares no code with it."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

PerCapita = Callable[[Sequence[float]], Sequence[float]]  # densities of (resource, 1, 2) -> growth rates
TIGHT = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-11}


def _root(function: Callable[[float], float]) -> float:
    return brentq(function, 1e-12, 1e12, xtol=1e-300, rtol=1e-15, maxiter=500)


def invasion_by_scipy(per_capita: PerCapita, resident: int, longest: float) -> float:
    """The other consumer's rate: at the equilibrium if that is stable, else over one lap of the cycle."""

    def growth(resource: float, consumer: float) -> list[float]:
        rates = per_capita([resource, consumer * (resident == 1), consumer * (resident == 2)])
        return [rates[0], rates[resident], rates[3 - resident]]

    capacity = _root(lambda r: growth(r, 0)[0])
    if growth(capacity, 0)[1] <= 0:
        return growth(capacity, 0)[2]
    needed = _root(lambda r: growth(r, 0)[1])
    level = _root(lambda x: growth(needed, x)[0])
    if growth(needed * (1 + 1e-6), level)[0] < growth(needed * (1 - 1e-6), level)[0]:  # the Jacobian's trace
        return growth(needed, level)[2]

    def in_logs(t: float, u: np.ndarray) -> list[float]:
        return growth(*np.exp(np.minimum(u[:2], 50)))

    def lap(height: float) -> tuple[float, float, float]:
        """From the section through the equilibrium, on which the resource is falling, round to it again."""
        t, u = 0.0, [np.log(needed), height, 0.0]
        for direction in (1, -1):
            section = lambda t, u: u[0] - np.log(needed)
            section.terminal, section.direction = True, direction  # type: ignore[attr-defined]
            run = solve_ivp(in_logs, (t, t + longest), u, events=section, **TIGHT)
            t, u = run.t_events[0][0], run.y_events[0][0]
        return u[1] - height, u[2], t

    low = np.log(level) + 1e-3
    high = low + 0.25
    while lap(high)[0] > 0:
        high += 0.5
    _, gain, period = lap(brentq(lambda height: lap(height)[0], low, high, xtol=1e-11))
    return gain / period


def outcome_by_scipy(per_capita: PerCapita, longest: float) -> tuple[list[float], int]:
    """Both invasion rates, and the consumers that can invade as a bit mask."""
    rates = [invasion_by_scipy(per_capita, resident, longest) for resident in (2, 1)]
    return rates, (rates[0] > 0) + 2 * (rates[1] > 0)
