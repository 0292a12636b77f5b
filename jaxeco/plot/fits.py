"""A fit against its data, its residuals, and its profile likelihoods."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter, MaxNLocator

from jaxeco.errors import InputError, unknown_name
from jaxeco.plot.canvas import add_legend, axes_or_new, literal
from jaxeco.plot.colours import LINES

if TYPE_CHECKING:
    from jaxeco.fitting.result import Fit
    from jaxeco.fitting.uncertainty.profiles import Profiles

_MARKERS = "os^Dv"
_CURVE_ALPHA, _OBSERVATION_ALPHA = 0.3, 0.1
_MOST_PANELS, _ACROSS = 12, 3
_RESIDUALS = {"lognormal": "log residual", "normal": "residual"}


def fit_curves(fit: "Fit", experiment: str | None = None, *, log: bool | None = None, ax: Axes | None = None) -> Axes:
    """Draw the data and the fitted curves, with 95% bands for the curve and for a new observation.

    Args:
        fit: what `fit` or `load_fit` returned.
        experiment: which one to draw, if there are several.
        log: whether the vertical axis is logarithmic; by default it is for lognormal errors. Zeros then stand on
            its lower edge.
        ax: where to draw; by default a new figure.
    """
    points = _of(_checked(fit), fit.residuals, experiment)
    curves, log = _of(fit, fit.predict(), experiment), fit.errors == "lognormal" if log is None else log
    if log and not ((points["observed"] >= 0).all() and points["observed"].any()):
        raise InputError("these data are negative or all zero, which a log axis cannot show")
    ax, keys = axes_or_new(ax), list[tuple[Artist, str]]()
    for name, own in points.groupby("observable", sort=False):
        style, curve = _style(fit, str(name), len(own)), curves[curves["observable"] == name]
        for ends, alpha in ((("observed_low", "observed_high"), _OBSERVATION_ALPHA), (("low", "high"), _CURVE_ALPHA)):
            ax.fill_between(curve["time"], *(curve[end] for end in ends), color=style["color"], alpha=alpha, lw=0)
        ax.plot(curve["time"], curve["predicted"], color=style["color"], linewidth=1.3)
        shown = (own["observed"] > 0) | (not log)
        ax.plot(own["time"][shown], own["observed"][shown], linestyle="", **style)
        edge: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False, "mfc": "white", "ls": ""}
        if not shown.all():
            ax.plot(own["time"][~shown], np.zeros((~shown).sum()), **edge, **style)
        keys.append((Line2D([], [], **style), str(name)))
    _frame(ax, points, log)
    bands = {"95% of curves": _CURVE_ALPHA + _OBSERVATION_ALPHA, "95% of new data": _OBSERVATION_ALPHA}
    add_legend(ax, keys + [(Patch(color="0.3", alpha=alpha, lw=0), text) for text, alpha in bands.items()])
    return _labelled(ax, fit, "value" if (points["observed"] < 0).any() else "abundance")


def _frame(ax: Axes, points: pd.DataFrame, log: bool) -> None:
    """About the data, which a very wide band would otherwise squash."""
    values = points["observed"][(points["observed"] > 0) | (not log)]
    low, high = values.min(), values.max()
    if log:
        ax.set(yscale="log", ylim=(low / 2.5, high * 2.5))
    else:
        margin = 0.25 * (high - low or abs(high) or 1)
        ax.set_ylim(low - margin if low < 0 else -margin / 10, high + margin)


def fit_residuals(fit: "Fit", experiment: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw observed minus predicted against time. Runs and waves show what the model misses."""
    points, ax = _of(_checked(fit), fit.residuals, experiment), axes_or_new(ax)
    ax.axhline(0, color="0.5", linewidth=0.8)
    keys: list[tuple[Artist, str]] = []
    for name, own in points.groupby("observable", sort=False):
        (line,) = ax.plot(own["time"], own["residual"], linewidth=0.5, **_style(fit, str(name), len(own)))
        keys.append((line, str(name)))
    add_legend(ax, keys)
    return _labelled(ax, fit, _RESIDUALS.get(fit.errors, "deviance residual"))


def likelihood_profile(profiles: "Profiles", name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one of the profiles from `Fit.profile`. The interval is where it lies below the dashed line."""
    if not hasattr(profiles, "threshold"):
        raise InputError(f"this draws what fit.profile() returns, not a {type(profiles).__name__}")
    name = _one_of(name, list(profiles.intervals.index), "profile")
    curve, ax = profiles.table[profiles.table["name"] == name], axes_or_new(ax)
    ax.plot(curve["value"], curve["rise"], ".-", color=LINES[0], markersize=4, linewidth=1.3)
    ax.axhline(profiles.threshold, color="0.4", linestyle="--", linewidth=0.8)
    if curve["value"].min() > 0 and curve["value"].max() > 30 * curve["value"].min():
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(LogFormatter(labelOnlyBase=True))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set_ylim(min(curve["rise"].min(), 0) - 0.05 * profiles.threshold, 1.5 * profiles.threshold)
    ax.set_xlabel(name, **literal(name))
    ax.set_ylabel("rise in deviance")
    return ax


def fit_overview(fit: "Fit", profiles: "Profiles | None" = None, *, figure: Figure | None = None) -> Figure:
    """One figure of the curves and residuals of each experiment, and of any profiles; at most 12 of each."""
    experiments = _checked(fit).experiments[:_MOST_PANELS]
    names = [] if profiles is None else list(profiles.intervals.index[:_MOST_PANELS])
    across = min(len(experiments), _ACROSS)
    width, rows = 3.6 * across + 4.4, math.ceil(len(experiments) / across)
    beside = _ACROSS + across - 1
    heights = [4.6 * rows, *[2.0 * math.ceil(len(names) / beside)] * bool(names)]
    if figure is None:
        import matplotlib.pyplot as plt  # Only here, so that a caller with its own Figure needs no backend.

        figure = plt.figure()
    figure.clear()
    figure.set(size_inches=(width, sum(heights)), layout_engine="constrained")
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    grid = parts[0].add_gridspec(2 * rows, across, height_ratios=[5, 2] * rows)
    for i, experiment in enumerate(experiments):
        upper = fit_curves(fit, experiment, ax=parts[0].add_subplot(grid[2 * (i // across), i % across]))
        lower = fit_residuals(
            fit, experiment, ax=parts[0].add_subplot(grid[2 * (i // across) + 1, i % across], sharex=upper)
        )
        upper.set_xlabel("")
        for legend in filter(None, (lower.get_legend(), upper.get_legend() if across > 1 else None)):
            legend.remove()
        if across > 1:
            upper.set_title(experiment, fontsize="medium", **literal(experiment))
    if across > 1:
        shown = dict.fromkeys(fit.residuals["observable"])
        add_legend(parts[0].axes[2 * across - 2], [(Line2D([], [], **_style(fit, name, 1)), name) for name in shown])
    if len(experiments) < len(fit.experiments):
        figure.suptitle(f"The first {len(experiments)} of {len(fit.experiments)} experiments")
    for i, name in enumerate(names):
        assert profiles is not None
        likelihood_profile(profiles, name, ax=parts[1].add_subplot(math.ceil(len(names) / beside), beside, i + 1))
    return figure


def _checked(fit: Any) -> "Fit":
    if not hasattr(fit, "residuals"):
        raise InputError(f"this draws what fit or load_fit returns, not a {type(fit).__name__}")
    return fit


def _one_of(name: str | None, names: list[str], kind: str) -> str:
    if name is None and len(names) > 1:
        raise InputError(f"name the {kind} to draw, one of {', '.join(map(repr, names))}; or use fit_overview")
    if name is not None and name not in names:
        raise InputError(unknown_name(kind, name, names, "The fit"))
    return name or names[0]


def _of(fit: "Fit", table: pd.DataFrame, experiment: str | None) -> pd.DataFrame:
    return table[table["experiment"] == _one_of(experiment, fit.experiments, "experiment")]


def _style(fit: "Fit", observable: str, count: int) -> dict[str, Any]:
    i = list(dict.fromkeys(fit.residuals["observable"])).index(observable)
    return {
        "color": LINES[i % len(LINES)],
        "marker": _MARKERS[i % len(_MARKERS)],
        "markersize": 4 if count < 100 else 2,
    }


def _labelled(ax: Axes, fit: "Fit", label: str) -> Axes:
    counts = fit._record["counts"]
    clock = f"days since {counts['origin'].removesuffix(' 00:00:00')}" if counts["origin"] else counts["time_name"]
    ax.set_xlabel(clock, **literal(clock))
    ax.set_ylabel(label)
    ax.set_xmargin(0.015)
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    return ax
