"""How fast the counts change, beside the rates that the model gives at those counts. Nothing is integrated."""

from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxeco.execution import chunks
from jaxeco.execution.kept_programs import kept_program
from jaxeco.fitting.problem.design import Design
from jaxeco.numerics import precision
from jaxeco.system.equations import Equations

POINTS_PER_CALL = 32


class CountedPath(NamedTuple):
    """One experiment's states as the counts give them, with a row for each of its times."""

    times: np.ndarray
    states: np.ndarray  # NaN for an entry that is never counted
    is_known: np.ndarray  # whether it lies among that entry's counts, and is not one too small to be seen


class Changes:
    def __init__(self, equations: Equations, design: Design) -> None:
        self.equations, self.design = equations, design

    @cached_property
    def paths(self) -> list[CountedPath]:
        design, logs, is_log = self.design, np.log(self.design.positive_values()), self.equations.is_log
        times = [np.unique(row) for row in design.times]
        paths = [
            CountedPath(t, np.full((t.size, is_log.size), np.nan), np.zeros((t.size, is_log.size), bool)) for t in times
        ]
        for e, o, rows in design.series():
            if (entry := design.observables[o].entry) is not None:
                path, (own, levels) = paths[e], design.means(rows, logs if is_log[entry] else design.values)
                between = np.interp(path.times, own, levels)
                path.states[:, entry] = np.exp(between) if is_log[entry] else between
                seen = design.means(rows, (design.values > 0) | ~is_log[entry])[1]
                path.is_known[:, entry] = np.interp(path.times, own, seen, left=0, right=0) > 0.5
        return paths

    @cached_property
    def pace(self) -> float:
        """A typical rate at which the data change, relative to their size. It is at least once per experiment."""
        design, logs, slopes = self.design, np.log(self.design.positive_values()), [np.zeros(0)]
        for _, _, rows in design.series():
            own = design.values[rows]
            times, levels = design.means(rows, logs if np.median(own) >= 0 else design.values / np.abs(own).max())
            slopes.append(np.diff(levels) / np.diff(times))
        squares = np.concatenate(slopes) ** 2
        return max(float(np.sqrt(squares.sum() / max(squares.size, 1))), 1 / design.spans.max())

    @cached_property
    def sizes(self) -> np.ndarray:
        """Of each entry of the state, where it is counted, and otherwise of the counts as a whole."""
        design = self.design
        sizes = np.full(self.equations.states.size, np.abs(design.values).mean())
        for o, observable in enumerate(design.observables):
            if (own := design.values[design.observable == o]).any():
                sizes[list(observable.entries)] = np.abs(own).mean() / max(len(observable.entries), 1)
        return sizes

    def points(self, experiment: int, values: np.ndarray) -> np.ndarray:
        """A row of parameters and states for each time. What is not counted keeps its starting value in `values`."""
        first_state, path = self.equations.params.size, self.paths[experiment]
        start = values[first_state : first_state + self.equations.states.size]
        start = np.where((start == 0) & ~self.equations.is_log, self.sizes, start)
        states = np.where(np.isnan(path.states), start, path.states) * ~self.design.absent[experiment]
        return np.hstack([np.tile(self._in_mean_environment(values[:first_state]), (len(states), 1)), states])

    def _in_mean_environment(self, values: np.ndarray) -> np.ndarray:
        """Only a Gaussian one is fitted."""
        layout, noise = self.equations.params, self.equations.noise
        values, named = values.copy(), dict(zip(layout.names, layout.split(values), strict=True))
        for name, source in () if noise is None else noise.environment.sources.items():
            mean = source.arguments["mean"]
            values[layout.positions(name)] = named[mean] if isinstance(mean, str) else mean
        return values

    def rates(self, times: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates of the stepping coordinates at each point, and their derivatives by the parameters."""
        padded = np.minimum(np.arange(len(times) + -len(times) % POINTS_PER_CALL), len(times) - 1)
        real = precision.real()
        calls = [(times[rows].astype(real), points[rows].astype(real)) for rows in padded.reshape(-1, POINTS_PER_CALL)]
        program = kept_program(_rates_by_row, (self.equations,), calls[0], chunks.compiler_options)
        rates, derivatives = zip(*(program(*arguments) for arguments in calls), strict=True)
        return np.concatenate(rates)[: len(times)], np.concatenate(derivatives)[: len(times)]


def _rates_by_row(equations: Equations, times: Array, points: Array) -> tuple[Array, Array]:
    params, states = equations.params, equations.states

    def rates(p: Array, t: Array, x: Array) -> tuple[Array, Array]:
        return (states.join(equations.field(t, states.split(x), params.split(p))),) * 2

    jacobian = jax.jacrev if params.size > states.size else jax.jacfwd
    derivatives, values = jax.vmap(jacobian(rates, has_aux=True))(
        points[:, : params.size], times, points[:, params.size :]
    )
    return values, derivatives
