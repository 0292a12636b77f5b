"""The states at each of a few equilibria or attractors, side by side."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxeco.plot.canvas import BAR_GROUP, LegendEntries, add_legend, literal
from jaxeco.plot.colours import LINES

_WIDE = 100  # positive values that span more than this factor get a log axis
_MARKERS = "osD^v"


def levels(dataset: xr.Dataset, labels: list[str], ax: Axes) -> None:
    """A dot for each `y` or `mean`, on a line from `min` to `max`. A log axis leaves out what is zero."""
    middle = dataset["y" if "y" in dataset else "mean"].values
    low, high = (dataset[name].values if name in dataset else middle for name in ("min", "max"))
    names, keys = dataset["state"].values.tolist(), LegendEntries()
    for i, label in enumerate(labels):
        rows, colour = np.arange(len(names)) + BAR_GROUP * ((i + 0.5) / len(labels) - 0.5), LINES[i % len(LINES)]
        ax.hlines(rows, low[i], high[i], color=colour)
        keys.append((ax.plot(middle[i], rows, _MARKERS[i % len(_MARKERS)], color=colour)[0], label))
    positive = middle[np.isfinite(middle) & (middle > 0)]
    if positive.size and not (low < 0).any() and positive.max() > _WIDE * positive.min():
        ax.set_xscale("log", nonpositive="mask")
    ax.set_yticks(range(len(names)), names, **literal("".join(names)))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="value" if "y" in dataset else "mean and range")
    add_legend(ax, keys)
