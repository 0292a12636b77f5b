"""Sobol indices, or their bounds, as bars."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxeco.errors import InputError, unknown_name
from jaxeco.plot.canvas import BAR_GROUP, LegendEntries, add_legend, axes_or_new, literal
from jaxeco.plot.colours import LINES

_KINDS = {"first_order": "alone", "total_order": "with interactions", "total_bound": "at most, with interactions"}


def indices(dataset: xr.Dataset, measure: str | None = None, *, most: int = 20, ax: Axes | None = None) -> Axes:
    """Draw each input's share of an output's variance, with its interval, the largest first.

    Args:
        dataset: what `sobol_indices` or `screening` returned.
        measure: which output; by default the first that has indices.
        most: how many inputs to show.
        ax: where to draw; by default a new figure.
    """
    kinds = [kind for kind in _KINDS if isinstance(dataset, xr.Dataset) and kind in dataset]
    if not kinds or "parameter" not in dataset.dims:
        raise InputError("this picture takes the Dataset that sobol_indices or screening returns")
    if not isinstance(most, int) or most < 1:
        raise InputError(f"most must be a whole number from 1 up, not {most!r}")
    dataset = dataset if "measure" in dataset.dims else dataset.expand_dims("measure")
    names = dataset["measure"].values.tolist()
    known = dataset["measure"].values[dataset[kinds[0]].notnull().any("parameter").values].tolist()
    measure = (known or names)[0] if measure is None else measure
    if measure not in names:
        raise InputError(unknown_name("measure", measure, names, "the result"))
    if measure not in known:
        raise InputError(f"{measure!r} has no indices to draw: it is constant, or too many of its members failed")
    one = dataset.sel(measure=measure)
    one = one.isel(parameter=np.argsort(-one[kinds[-1]].values, kind="stable")[:most])

    ax = axes_or_new(ax)
    rows = np.arange(one.sizes["parameter"])
    height = BAR_GROUP / len(kinds)
    keys: LegendEntries = []
    for i, kind in enumerate(kinds):
        errors = [one[kind] - one[f"{kind}_low"], one[f"{kind}_high"] - one[kind]]
        centres = rows - BAR_GROUP / 2 + (i + 0.5) * height
        bars = ax.barh(centres, one[kind], height, xerr=errors, color=LINES[i], capsize=2)
        keys.append((bars[0], _KINDS[kind]))
    labels = one["parameter"].values.tolist()
    ax.set_yticks(rows, labels, **literal("".join(labels)))
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel(f"share of the variance of {measure}", **literal(measure))
    count = dataset.sizes["parameter"]
    hidden = f"\nthe largest {most} of {count}" if most < count else ""
    add_legend(ax, keys, f"confidence {dataset.attrs.get('confidence', 'unknown')}{hidden}")
    return ax
