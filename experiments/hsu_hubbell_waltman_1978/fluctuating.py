"""The paper's closing suggestion: that a fluctuating carrying capacity could end the predators' coexistence."""

from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je
from experiments.hsu_hubbell_waltman_1978.band import band
from experiments.report import Report

_SIZES = np.array([0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0])  # standard deviations of ln K
_TIMESCALES = np.array([0.3, 3, 30])  # the predators' cycles last from 3 to 14
_MEDIANS = np.geomspace(450, 2000, 14)
_DURATION = 60_000


def with_fluctuating_capacity() -> je.Model:
    """ln K is an Ornstein-Uhlenbeck process about the log of the parameter K."""
    steady = je.models.hsu_hubbell_waltman()

    def rates(t: Any, y: Any, p: Any) -> Any:
        return steady.rates(
            t, y, SimpleNamespace(**{name: p[name] for name in steady.params} | {"K": p.K * jnp.exp(p.E)})
        )

    params, noise = {**steady.params, "sd": 0.3, "timescale": 3.0}, je.noise.Gaussian(sd="sd", timescale="timescale")
    return je.Model(rates, steady.states, params, ["x1", "x2"], environment={"E": noise})


def _crossing(rates: np.ndarray) -> np.ndarray:
    """The median K at which rates that rise along the last axis pass zero; NaN if that is beyond the grid."""
    below = np.clip((rates < 0).sum(axis=-1, keepdims=True), 1, _MEDIANS.size - 1)
    before, after = (np.take_along_axis(rates, below + step, -1)[..., 0] for step in (-1, 0))
    place = below[..., 0] - 1 + before / (before - after)
    return np.where(before * after < 0, _MEDIANS[0] * (_MEDIANS[1] / _MEDIANS[0]) ** place, np.nan)


def _edge(rates: Any, errors: Any) -> tuple[np.ndarray, np.ndarray]:
    """With two standard errors of its place."""
    rates, margin = np.asarray(rates), np.asarray(errors) / 2
    return _crossing(rates), (_crossing(rates - margin) - _crossing(rates + margin)) / 2


def band_under_noise(report: Report) -> None:
    model, (low, high) = with_fluctuating_capacity(), map(float, band(je.models.hsu_hubbell_waltman(), {}))
    params = {"timescale": _TIMESCALES[:, None, None], "sd": _SIZES[:, None], "K": _MEDIANS}
    first, second = (je.invasion_rate(model, params, invader=name, duration=_DURATION) for name in ("x1", "x2"))
    (lower, lower_error), (upper, upper_error) = _edge(second.rate, second.error), _edge(-first.rate, first.error)
    left = (np.minimum(upper, high) - np.maximum(lower, low)).clip(0) / (high - low)
    report.number("Noise: largest error of an edge", np.max([lower_error, upper_error]))

    figure, axes = plt.subplots(1, 4, figsize=(11, 3.2), layout="constrained")
    sizes = np.append(0, _SIZES)
    for i, (timescale, ax) in enumerate(zip(_TIMESCALES, axes, strict=False)):
        edges = np.append(low, lower[i]), np.append(high, upper[i])
        ax.fill_between(sizes, *edges, facecolor="#F0E442", edgecolor="k")
        for edge, error in [(lower, lower_error), (upper, upper_error)]:
            ax.errorbar(_SIZES, edge[i], error[i], fmt="none", color="k", linewidth=0.8)
        ax.hlines([low, high], 0, sizes[-1], colors="k", linestyles=":")
        ax.set(xlabel="sd of ln K", xlim=sizes[[0, -1]], ylim=(400, 1800), title=f"timescale {timescale:g}")
        axes[-1].plot(sizes, np.append(1, left[i]), "o-", markersize=3, label=f"{timescale:g}")
        for j in (2, -1):
            case = f"Noise: sd {_SIZES[j]:g}, timescale {timescale:g}"
            for quantity, values in {"lower edge": lower, "upper edge": upper, "share of the band left": left}.items():
                report.number(f"{case}: {quantity}", values[i, j])
    axes[0].set_ylabel("median K")
    axes[-1].set(xlabel="sd of ln K", ylabel="share of the steady band left", ylim=(0, 1.03))
    axes[-1].legend(title="timescale", frameon=False)
    report.figure("noise", figure)
