"""The arguments of `fit` that define the problem, which a saved fit keeps so that it can be taken up again."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxtyping import ArrayLike

from jaxeco.system.members import Overrides
from jaxeco.tables.counts import Counts

NameOrNames = str | Iterable[str] | None
BoundsByName = Mapping[str, tuple[float | None, float | None] | str] | None
SigmaChoice = ArrayLike | str | Mapping[str, ArrayLike] | None
ProcessNoise = bool | str | ArrayLike | Mapping[str, ArrayLike] | None
ShrinkChoice = NameOrNames | Mapping[str, float | None]  # arrays, with the sd of each or None
AbsentSpecies = NameOrNames | Mapping[str, str | Iterable[str]]  # in every experiment, or by experiment


class FitSettings(NamedTuple):
    """The names of the fields are stored in saved fits."""

    free: list[str] | None = None
    fixed: list[str] | None = None
    separate: list[str] | bool | None = None  # True for everything, and sigma too
    shared: list[str] | None = None
    params: Overrides = None
    y0: Overrides = None
    bounds: BoundsByName = None
    priors: Mapping[str, str] | None = None
    errors: str = "lognormal"
    sigma: SigmaChoice = None
    absent: AbsentSpecies = None
    t0: float | None = None
    rtol: float | None = None
    atol: float | None = None
    signed: Sequence[int] = ()  # entries that the data pushed through zero, against the sign of their guess
    units: Mapping[str, float] | None = None  # the sizes that the data suggest, for entries whose guess gives none
    shrink: Mapping[str, float | None] | None = None  # an sd is None only until the data have given one
    process_noise: ProcessNoise = False


def treatments_of(counts: Counts) -> dict[str, float | list[float]]:
    """A value per experiment for each parameter that a column of the table gives."""
    rows = [counts.conditions[label] for label in dict.fromkeys(counts.table["experiment"])]
    return {name: [row[name] for row in rows] if len(rows) > 1 else rows[0][name] for name in rows[0]}


def with_treatments(params: Overrides, counts: Counts) -> Overrides:
    if not isinstance(params, Mapping | None):  # `gather` says what is wrong with it
        return params
    return {**(params or {}), **treatments_of(counts)}
