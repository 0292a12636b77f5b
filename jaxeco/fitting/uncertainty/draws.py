"""Sets of values that the data support, in the form that `ensemble` takes."""

from typing import Any

import numpy as np
import pandas as pd

from jaxeco.errors import InputError
from jaxeco.fitting.problem.cost import Problem
from jaxeco.fitting.problem.design import experiment_index
from jaxeco.fitting.problem.unknowns import base_values, layout_of
from jaxeco.fitting.uncertainty.covariance import tails


class Draws(dict[str, np.ndarray]):
    """Name -> an array with a value per draw: every free value, and any fixed one that is not the model's default.

    With several experiments it holds what they share, and `of` adds what belongs to one. `table` has a column for
    each estimate, sigma included.
    """

    def __init__(self, problem: Problem, u: np.ndarray, sigma: np.ndarray | None = None, chains: int = 1) -> None:
        unknowns = problem.unknowns
        self._problem, self._values, self._chains = problem, unknowns.values(u), chains
        self.table = pd.DataFrame(unknowns.coordinates.values(u), columns=list(unknowns.names))
        for name, column in zip(problem.noise.estimated, () if sigma is None else sigma.T, strict=False):
            self.table[name + "_" * (name in unknowns.names)] = column
        same = (self._values == self._values[:, :1]).all(axis=(0, 1))
        super().__init__(self._by_name(0, same))

    def _by_name(self, experiment: int, wanted: np.ndarray | bool) -> dict[str, np.ndarray]:
        problem, values = self._problem, self._values[:, experiment]
        layout, given = layout_of(problem.model), problem.unknowns.overridden[experiment]
        defaults, _ = base_values(problem.model, problem.design, None, None)
        values = values[:, : layout.size]  # without any sizes of noise
        changed = (values != defaults[experiment]).any(axis=0)
        overridden = np.append(np.zeros(layout.size - given.size, bool), given)
        kept = np.resize(wanted, layout.size) & (changed | overridden)
        found: dict[str, np.ndarray] = {}
        for name, part, whole in zip(layout.names, layout.slices, layout.split(values), strict=True):
            own = [i for i in range(layout.size)[part] if kept[i]]
            found |= {name: whole} if kept[part].all() else {layout.entries[i]: values[:, i] for i in own}
        return found

    def of(self, experiment: str) -> dict[str, np.ndarray]:
        """The draws with the starting values and the treatment of one experiment."""
        return self._by_name(experiment_index(self._problem.design.experiments, experiment, "of"), True)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """The mean, the standard deviation and the central interval of each estimate."""
        low, high = (self.table.quantile(tail) for tail in tails(level))
        return pd.DataFrame({"mean": self.table.mean(), "sd": self.table.std(), "low": low, "high": high})

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds a posterior, chain by chain."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ; install it with `pip install arviz`") from None
        convert = getattr(arviz, "convert_to_datatree", None) or arviz.convert_to_inference_data  # before ArviZ 1
        return convert({name: np.reshape(v.to_numpy(), (self._chains, -1)) for name, v in self.table.items()})

    def __repr__(self) -> str:
        return (
            f"{len(self.table)} draws, with 95% intervals\n{self.intervals().to_string(float_format='{:.4g}'.format)}"
        )
