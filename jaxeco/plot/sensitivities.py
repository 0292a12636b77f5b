"""The parameters ranked by how much a measure hinges on them."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxeco.errors import InputError, unknown_name
from jaxeco.plot.canvas import axes_or_new, literal
from jaxeco.plot.colours import BLUE, NO_ANSWER, VERMILION


def elasticities(dataset: xr.Dataset, measure: str | None = None, *, most: int = 20, ax: Axes | None = None) -> Axes:
    """A bar for each parameter's elasticity, the largest on top. A batch shows its median and range.

    A measure that is zero has no elasticities, and gets its change per relative change of each parameter instead.

    Args:
        dataset: what `sensitivity` returned.
        measure: which one, if it holds several.
        most: how many parameters to show.
        ax: where to draw; by default a new figure.
    """
    if not isinstance(dataset, xr.Dataset) or "elasticity" not in dataset or "parameter" not in dataset.dims:
        raise InputError("this picture takes the Dataset that sensitivity returns")
    names = np.ravel(dataset["measure"].values).tolist()
    if measure is None and len(names) > 1:
        raise InputError(f"the result holds several measures; name one of {', '.join(names[:30])}")
    name = names[0] if measure is None else measure
    if name not in names:
        raise InputError(unknown_name("measure", name, names, "the result"))
    one = dataset.sel(measure=name) if "measure" in dataset.dims else dataset
    subject = "" if name == "value" else f" of {name}"
    if (one["value"] == 0).any():
        values = one["derivative"] * one["parameter_value"]
        label = f"change{subject} per relative change"
    else:
        values = one["elasticity"]
        label = f"elasticity{subject}"
    table = np.ma.masked_invalid(np.atleast_2d(values.transpose(..., "parameter").values))
    middle, low, high = (reduce(table, axis=0).filled(np.nan) for reduce in (np.ma.median, np.ma.min, np.ma.max))
    order = np.argsort(-np.nan_to_num(np.abs(middle), nan=np.inf), kind="stable")[:most]

    ax = axes_or_new(ax)
    rows = np.arange(len(order))
    ax.barh(rows, np.nan_to_num(middle[order]), color=np.where(middle[order] > 0, VERMILION, BLUE))
    if len(table) > 1:
        ax.hlines(rows, low[order], high[order], color="black", linewidth=1)
    for row in np.flatnonzero(np.isnan(middle[order])):
        ax.annotate(" no derivative", (0, row), va="center", color=NO_ANSWER)
    shown = one["parameter"].values[order].tolist()
    ax.set_yticks(rows, shown, **literal("".join(shown)))
    ax.set_ylim(len(order) - 0.5, -0.5)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel(label, **literal(label))
    if len(order) < len(middle):
        ax.set_title(f"the largest {len(order)} of {len(middle)}", fontsize="medium")
    return ax
