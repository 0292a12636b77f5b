"""The other side: a case as a jaxeco model, and its scan set beside the judge's verdicts."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

import jaxeco as je
from tests.zoo.case import Case
from tests.zoo.judge import UNCLEAR


def build(case: Case) -> je.Model:
    pulses = [je.Pulse(case.pulse[0], every=case.pulse[1])] if case.pulse else []
    pulses += [je.Pulse(case.trigger[0], when=case.trigger[1])] if case.trigger else []
    options = dict(period=case.period, pulses=pulses, domains=case.domains, name=case.name)
    environment = {name: getattr(je.noise, kind)(**given) for name, (kind, given) in case.environment.items()}
    options |= dict(discrete=case.discrete, environment=environment, diffusion=case.diffusion)
    return je.Model(case.rates, case.states, case.params, case.species, **options)


def meanings(codes: xr.DataArray) -> np.ndarray:
    values = np.atleast_1d(codes.flag_values).tolist()
    return np.vectorize(dict(zip(values, codes.flag_meanings.split(), strict=True)).get, otypes=[object])(codes.values)


@dataclass(frozen=True)
class Comparison:
    """Cell by cell: jaxeco's word, status and `cyclic` flag, and the judge's word."""

    case: Case
    got: np.ndarray
    status: np.ndarray
    flagged: np.ndarray
    right: np.ndarray

    @property
    def cyclic(self) -> np.ndarray:
        return (self.got == "undecided") & self.flagged

    @property
    def undecided(self) -> np.ndarray:
        return (self.got == "undecided") & ~self.flagged

    @property
    def unclear(self) -> np.ndarray:
        """Cells that jaxeco decides and the judge cannot check."""
        return (self.got != "undecided") & (self.right == UNCLEAR)

    @property
    def wrong(self) -> np.ndarray:
        return (self.got != "undecided") & (self.right != UNCLEAR) & (self.got != self.right)

    def describe(self, cells: np.ndarray) -> list[str]:
        """A line for each cell of a mask."""
        lines = []
        for index in map(tuple, np.argwhere(cells)):
            where = " ".join(f"{name}={value:.6g}" for name, value in self.case.cell(index).items())
            lines.append(f"{where}: jaxeco {self.got[index]} ({self.status[index]}), judge {self.right[index]}")
        return lines


def compare(case: Case, model: je.Model, right: np.ndarray) -> Comparison:
    """Scan at the default settings."""
    result = je.scan(model, case.axes, progress=False)
    return Comparison(case, meanings(result.outcome), meanings(result.status), result.cyclic.values == 1, right)
