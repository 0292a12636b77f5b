"""The summary of an ensemble, or of its sensitivity indices."""

from typing import TYPE_CHECKING

from jaxeco.cli.summary import Summary, doubt_lines, doubts, table
from jaxeco.shares import counts_of, percent

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS = 40
_QUANTILES = {"2.5%": 0.025, "median": 0.5, "97.5%": 0.975}
_INDICES = {"first_order": "alone", "total_order": "with interactions", "total_bound": "at most"}


def spreads(dataset: "xr.Dataset") -> Summary:
    """Counts of each code over all members, and the spread of each number over those that have one."""
    import numpy as np
    import xarray as xr

    from jaxeco.storage.csv_layout import numbers_in

    answered = dataset["status"].values == 0
    last = dataset.isel(time=[-1]) if "time" in dataset.dims else dataset
    summary: Summary = {"outcomes": counts_of(dataset["outcome"])} if _is_coded(dataset.get("outcome")) else {}
    summary |= {**doubts(dataset), "codes": {}, "measures": {}}
    for name, variable in last.drop_vars("status").items():
        for label, values in numbers_in(variable, "member").items():
            if _is_coded(variable):
                summary["codes"][label] = counts_of(xr.DataArray(values, attrs=variable.attrs))
            elif values.dtype.kind != "c" and (known := values[answered & ~np.isnan(values)].astype(float)).size:
                quantiles = np.quantile(known, list(_QUANTILES.values()), method="nearest")
                with np.errstate(invalid="ignore"):
                    spread = {
                        "count": known.size,
                        "mean": known.mean(),
                        **dict(zip(_QUANTILES, quantiles, strict=True)),
                    }
                summary["measures"][_at_time(label, str(name), variable)] = spread
    return summary


def spread_lines(summary: Summary) -> list[str]:
    lines = []
    for name, counts in list(summary["codes"].items())[:_MOST_ROWS]:
        shares = [(word, str(count), percent(count, summary["members"])) for word, count in counts.items()]
        lines += ["", *table([(name, "members", "share"), *shares])]
    keys = ["mean", *_QUANTILES]
    rows = [(name, str(x["count"]), *(f"{x[key]:.6g}" for key in keys)) for name, x in summary["measures"].items()]
    if rows:
        lines += ["", *table([("measure", "members", *keys), *rows[:_MOST_ROWS]])]
    return lines + _more(len(rows), _MOST_ROWS) + doubt_lines(summary, "member")


def indices(dataset: "xr.Dataset") -> Summary:
    """Each variable's values by measure, and then by parameter if it has that dimension."""
    dataset = dataset if "measure" in dataset.dims else dataset.expand_dims("measure")
    found = {}
    for name in dataset["measure"].values.tolist():
        one = dataset.sel(measure=name)
        found[name] = {key: x.to_series().to_dict() if x.ndim else x.item() for key, x in one.items()}
    return {"n": dataset.attrs["n"], "confidence": dataset.attrs["confidence"], "indices": found}


def index_lines(summary: Summary) -> list[str]:
    lines, shown = [], _MOST_ROWS // 4
    for name, found in list(summary["indices"].items())[:shown]:
        kinds = [kind for kind in _INDICES if kind in found]
        if not any(abs(value) >= 0 for value in found[kinds[0]].values()):
            reason = (
                "constant" if found["variance"] == 0 else "it jumps" if found["variance"] > 0 else "too few numbers"
            )
            lines += ["", f"{name}: no indices ({reason})"]
            continue
        ranked = sorted(found[kinds[-1]], key=found[kinds[-1]].get, reverse=True)
        rows = [(key, *(_interval(found, kind, key) for kind in kinds)) for key in ranked]
        lines += ["", f"{name}: shares of its variance, with {summary['confidence']:.0%} intervals"]
        lines += table([("input", *(_INDICES[kind] for kind in kinds)), *rows[:_MOST_ROWS]])
        lines += _more(len(rows), _MOST_ROWS)
    return lines + _more(len(summary["indices"]), shown)


def _interval(found: Summary, kind: str, key: str) -> str:
    return "{:z.3f} ({:z.3f} to {:z.3f})".format(*(found[kind + end][key] for end in ("", "_low", "_high")))


def _is_coded(variable: "xr.DataArray | None") -> bool:
    return variable is not None and "flag_meanings" in variable.attrs


def _at_time(label: str, name: str, variable: "xr.DataArray") -> str:
    """`N[0] at time 60` for what a table would call `N[60.0,0]`."""
    if "time" not in variable.dims:
        return label
    entry = label.removeprefix(f"{name}[").partition(",")[2]
    return f"{name}{entry and f'[{entry}'} at time {variable['time'].item():g}"


def _more(count: int, shown: int) -> list[str]:
    return [f"  and {count - shown} more; --json lists them all"] * (count > shown)
