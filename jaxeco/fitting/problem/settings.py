"""The arguments of `fit` that define the problem, which a saved fit keeps so that it can be taken up again."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxeco.tables.counts import Counts


class Settings(NamedTuple):
    free: Any = None
    fixed: Any = None
    separate: Any = None
    shared: Any = None
    params: Any = None
    y0: Any = None
    bounds: Any = None
    priors: Any = None
    errors: Any = "lognormal"
    sigma: Any = None
    absent: Any = None
    t0: Any = None
    rtol: Any = None
    atol: Any = None
    signed: Any = ()  # entries that the data pushed through zero, against the sign of their guess


def with_treatments(params: Any, counts: Counts) -> Any:
    """`params`, with a value per experiment for each parameter that a column of the table gives."""
    if not isinstance(params, Mapping | None):
        return params
    rows = [counts.conditions[label] for label in dict.fromkeys(counts.table["experiment"])]
    return {
        **(params or {}),
        **{name: [row[name] for row in rows] if len(rows) > 1 else rows[0][name] for name in rows[0]},
    }
