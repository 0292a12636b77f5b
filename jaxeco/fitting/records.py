"""A fit as a Dataset, and back. The estimates are its variables, so that a CSV file is the table that people want."""

import dataclasses
import json
from collections.abc import Iterable, Mapping
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from jaxeco.tables.counts import Counts

_SCALARS = ("sum_of_squares", "log_likelihood", "aic", "errors")
_BY_NAME = ("params", "y0", "stderr", "sigma")
_LISTS = ("experiments", "notes", "warnings")
_TABLES = ("correlation", "residuals", "optima", "_curves")


class FitRecord(TypedDict):
    """What a fit was asked and how its search went, as plain JSON."""

    provenance: dict[str, Any]  # with the `solver`, if one was given
    counts: dict[str, Any]
    settings: dict[str, Any]
    seed: int
    starts: int
    failed_starts: int
    most_steps: int
    cost: float
    process_noise: NotRequired[dict[str, Any]]  # only for a filtered fit: the sd that was added to each entry's log
    unsettled: NotRequired[list[str]]  # of experiments that were fitted apart, those whose search did not succeed


def plain(value: object) -> Any:
    """The value as JSON would give it back."""
    return json.loads(json.dumps(value, default=_for_json))


def _for_json(value: Any) -> object:
    if hasattr(value, "items"):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, Iterable) else str(value)


def record_counts(counts: Counts) -> dict[str, Any]:
    fields = {field.name: getattr(counts, field.name) for field in dataclasses.fields(counts)}
    return dict(plain(fields | {"table": counts.table.to_dict("list")}))


def recall_counts(record: dict[str, Any]) -> Counts:
    origin = record["origin"] and pd.Timestamp(record["origin"])
    return Counts(**record | {"table": pd.DataFrame(record["table"]), "origin": origin})


def to_dataset(fields: Mapping[str, Any]) -> xr.Dataset:
    """From the fields of a `Fit`, by name."""
    record, estimates = dict(fields["_record"]), fields["estimates"]
    attrs = record.pop("provenance") | {name: fields[name] for name in _SCALARS}
    stored = {name: plain(fields[name]) for name in (*_BY_NAME, *_LISTS)}
    stored |= {name: fields[name].to_dict("tight") for name in _TABLES}
    attrs["converged"] = int(fields["converged"])
    attrs["fit"] = json.dumps(stored | {"record": record}, separators=(",", ":"))
    columns = {str(name): ("parameter", column.to_numpy()) for name, column in estimates.items()}
    return xr.Dataset(columns, {"parameter": np.array(estimates.index, str)}, attrs)


def fields_of(dataset: xr.Dataset) -> dict[str, Any]:
    """The inverse of `to_dataset`: the fields of a `Fit`, but for its link to the model."""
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
