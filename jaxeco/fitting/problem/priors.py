"""Priors, written as text: `normal(mean, sd)`, `lognormal(mean of the log, sd of the log)`, `uniform(low, high)`."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxeco.errors import InputError
from jaxeco.fitting.problem.coordinates import PlainOrTraced
from jaxeco.numerics.batched import array_module
from jaxeco.symbolic.layout import Layout
from jaxeco.system.domains import POSITIVE, Domain


class Prior(NamedTuple):
    """A distribution's name and its two numbers, as they were written."""

    kind: str
    first: float
    second: float

    @property
    def domain(self) -> Domain:
        return {"normal": Domain(), "lognormal": POSITIVE, "uniform": Domain(self.first, self.second)}[self.kind]


def parse_prior(name: str, given: object) -> Prior:
    written = re.fullmatch(r"(normal|lognormal|uniform)\(([^,]+),([^,]+)\)", "".join(str(given).lower().split()))
    try:
        prior = Prior(written[1], float(written[2]), float(written[3])) if written else None
    except ValueError:
        prior = None
    if prior is None or not math.isfinite(prior.first + prior.second):
        raise InputError(
            f'the prior of {name!r} is {given!r:.60}; write "normal(mean, sd)", "uniform(low, high)" or '
            '"lognormal(mean of the log, sd of the log)", with numbers'
        )
    if prior.second <= (prior.first if prior.kind == "uniform" else 0):
        raise InputError(f"the prior of {name!r}, {given}, has no width; give a positive sd, or low before high")
    return prior


class Penalty(NamedTuple):
    """Several priors as residuals, whose squares add up to minus twice the log density, less a constant."""

    logged: np.ndarray
    mode: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, priors: Sequence[Prior | None]) -> "Penalty":
        def row(prior: Prior | None) -> tuple[bool, float, float]:
            if prior is None or prior.kind == "uniform":  # which the bounds see to
                return False, 0.0, 0.0
            logged = prior.kind == "lognormal"
            return logged, prior.first - logged * prior.second**2, 1 / prior.second

        logged, mode, weight = np.array([row(prior) for prior in priors]).reshape(-1, 3).T
        return cls(logged.astype(bool), mode, weight)

    def residuals(self, values: PlainOrTraced) -> PlainOrTraced:
        xp = array_module(values)
        return self.weight * (self.mode - xp.where(self.logged, xp.log(xp.where(self.logged, values, 1)), values))

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Of the term that each residual subtracts."""
        return self.weight / np.where(self.logged, values, 1)


def noise_priors(estimated: Sequence[str], layout: Layout, priors: Mapping[str, str] | None) -> list[Prior | None]:
    """A prior for each `estimated` sigma. That named `sigma` serves any without its own. `layout` is the model's."""
    own = {name: text for name, text in (priors or {}).items() if not layout.positions(str(name))}
    usable = {*estimated, "sigma"} if estimated else set()
    if spare := [name for name in own if name not in usable]:
        raise InputError(f"{spare[0]} has a prior, but this fit estimates {', '.join(estimated) or 'no sigma'}")
    texts = {name: own.get(name, own.get("sigma")) for name in estimated}
    return [None if text is None else parse_prior(name, text) for name, text in texts.items()]
