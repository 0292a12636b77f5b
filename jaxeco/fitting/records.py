"""A fit as a Dataset, and back. The estimates are its variables, so that a CSV file is the table that people want."""

import dataclasses
import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxeco.tables.counts import Counts

if TYPE_CHECKING:
    from jaxeco.fitting.result import Fit

_SCALARS = ("sum_of_squares", "log_likelihood", "aic", "errors")
_BY_NAME = ("params", "y0", "stderr", "sigma")
_LISTS = ("experiments", "notes", "warnings")
_TABLES = ("correlation", "residuals", "optima", "_curves")


def plain(value: Any) -> Any:
    """The value as JSON would give it back."""

    def listed(other: Any) -> Any:
        return (
            other.tolist() if hasattr(other, "tolist") else list(other) if isinstance(other, Iterable) else str(other)
        )

    return json.loads(
        json.dumps(value, default=lambda other: dict(other) if hasattr(other, "items") else listed(other))
    )


def record_counts(counts: Counts) -> dict[str, Any]:
    fields = {field.name: getattr(counts, field.name) for field in dataclasses.fields(counts)}
    return dict(plain(fields | {"table": counts.table.to_dict("list")}))


def recall_counts(record: dict[str, Any]) -> Counts:
    origin = record["origin"] and pd.Timestamp(record["origin"])
    return Counts(**record | {"table": pd.DataFrame(record["table"]), "origin": origin})


def to_dataset(fit: "Fit") -> xr.Dataset:
    stored = {name: plain(getattr(fit, name)) for name in (*_BY_NAME, *_LISTS)}
    stored |= {name: getattr(fit, name).to_dict("tight") for name in _TABLES}
    record = {key: value for key, value in fit._record.items() if key != "provenance"}
    attrs = fit._record["provenance"] | {name: getattr(fit, name) for name in _SCALARS}
    attrs |= {"converged": int(fit.converged), "fit": json.dumps(stored | {"record": record}, separators=(",", ":"))}
    columns = {str(name): ("parameter", column.to_numpy()) for name, column in fit.estimates.items()}
    return xr.Dataset(columns, {"parameter": np.array(fit.estimates.index, str)}, attrs)


def fields_of(dataset: xr.Dataset) -> dict[str, Any]:
    """Those of a `Fit`, but for its link to the model."""
    attrs = dict(dataset.attrs)
    stored = json.loads(attrs.pop("fit"))
    fields = {name: attrs.pop(name) for name in _SCALARS} | {"converged": bool(attrs.pop("converged"))}
    fields |= {name: stored[name] for name in _LISTS}
    fields |= {name: pd.DataFrame.from_dict(stored[name], "tight") for name in _TABLES}
    for name in _BY_NAME:
        fields[name] = {
            key: np.array(value) if isinstance(value, list) else value for key, value in stored[name].items()
        }
    index = pd.Index(dataset["parameter"].values.tolist(), name="name")
    estimates = pd.DataFrame({name: dataset[name].values for name in ("estimate", "stderr", "low", "high")}, index)
    return fields | {"estimates": estimates, "_record": stored["record"] | {"provenance": attrs}}
