"""The sizes that the data suggest for the parameters, however far off their guesses are.

A parameter that the data can tell of moves some per-capita rate by about as much as the counts change. The log of that
effect is nearly linear in the logs of the parameters, so the balance is found from anywhere. The loss itself is flat
wherever a parameter is far too large or too small.
"""

import numpy as np
import scipy.optimize

from jaxeco.fitting.problem.changes import POINTS_PER_CALL, Changes

# Effects within this factor of the data's pace are within reach of the starts about the guess.
_IN_REACH = np.log(100.0)
# The weight of staying near the guess, which settles what the balance leaves open.
_RELUCTANCE = 0.01
_FURTHEST = 100.0  # in logs; beyond any change of units, and far from overflow
_MOST_EVALUATIONS = 30


class Balance:
    """`values` have a row per experiment, of the parameters and then the starting values."""

    def __init__(self, changes: Changes, values: np.ndarray) -> None:
        self.changes, self.first_state = changes, changes.equations.params.size
        times = np.concatenate([path.times for path in changes.paths])
        points = np.concatenate([changes.points(e, row) for e, row in enumerate(values)])
        chosen = np.unique(np.linspace(0, len(times) - 1, POINTS_PER_CALL).astype(int))
        self.times, self.points = times[chosen], points[chosen]
        states, is_log = self.points[:, self.first_state :], changes.equations.is_log
        largest = np.abs(states).max(axis=0)
        self.weights = np.where(is_log, states != 0, 1 / np.where(largest > 0, largest, np.inf))

    def effects(self, factors: np.ndarray) -> np.ndarray:
        """How far a unit of each parameter moves the relative rate that it moves most, once all are multiplied."""
        points = self.points * np.append(factors, np.ones(self.weights.shape[1]))
        with np.errstate(all="ignore"):
            effects = np.abs(self.changes.rates(self.times, points)[1]) * self.weights[..., None]
            return np.sqrt(np.mean(np.where(np.isnan(effects), 0, effects).max(axis=1) ** 2, axis=0))

    def factors(self, free: np.ndarray) -> np.ndarray:
        """What to multiply each `free` parameter by. The entries of an array keep their ratios."""
        layout, sizes = self.changes.equations.params, np.abs(self.points[:, : self.first_state]).max(axis=0)
        groups = np.array([layout.mask([name]) & free & (sizes > 0) for name in layout.names], float)
        groups = groups[groups.any(axis=1)] if groups.size else np.zeros((0, layout.size))

        def excess(logs: np.ndarray) -> np.ndarray:
            factors = np.exp(logs @ groups)
            effects = np.minimum(self.effects(factors) * sizes * factors / self.changes.pace, np.exp(3 * _FURTHEST))
            mean = groups @ np.nan_to_num(effects) / groups.sum(axis=1)
            return np.log(np.where(mean > 0, mean, 1))

        logs = np.zeros(len(groups))
        if (np.abs(excess(logs)) > _IN_REACH).any():
            residuals = lambda logs: np.append(excess(logs), _RELUCTANCE * logs)
            limits = -_FURTHEST, _FURTHEST
            logs = scipy.optimize.least_squares(residuals, logs, bounds=limits, max_nfev=_MOST_EVALUATIONS).x
        return np.exp(logs @ groups)
