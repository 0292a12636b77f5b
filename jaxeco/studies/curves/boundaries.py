"""`boundary`: where in a box of parameters an invasion rate is zero."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxeco.execution import chunks
from jaxeco.kinds import Question, kind_of
from jaxeco.questions import residents
from jaxeco.questions.invasion import invade, invader_entries, with_slopes
from jaxeco.status import Status
from jaxeco.studies.curves import level_curves
from jaxeco.studies.curves.boxes import Box
from jaxeco.studies.curves.level_curves import Sample, Zero
from jaxeco.system import Model
from jaxeco.system.members import Overrides, entries_of
from jaxeco.system.parameter_range import ParameterRange

# Changes of sign are sought on a grid with this many lines on each of two axes, or on a single one.
_LINES = {2: (17, 64), 1: (65, 4096)}
_COSTLY_LINES = {2: 9, 1: 17}  # at least, since each cell costs a hundred times as much


class _Rate:
    """The invasion rate over a box."""

    def __init__(self, model: Model, box: Box, invader: str, absent: str | Iterable[str]) -> None:
        self.model, self.box, self.entries = model, box, invader_entries(model, invader)
        self.gone, self.typical = self.entries | entries_of(model, absent, "absent"), 1.0

    def growth(self, points: np.ndarray) -> Any:
        batch = residents.communities(self.model, Question.INVASION, self.box.members(points), self.gone)
        return invade(*batch, [self.entries])[0].growths[0]

    def __call__(self, points: np.ndarray) -> Sample:
        members = self.box.members(points)
        still = jax.tree.map(np.zeros_like, (members.params, members.start))
        each = [line.spread(line.stretch(shares), still) for line, shares in zip(self.box.lines, points.T, strict=True)]
        directions = jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *each)
        growth, slopes = with_slopes(
            *residents.communities(self.model, Question.INVASION, members, self.gone), self.entries, directions
        )
        # Through chaos there is no derivative, so differences stand in, wide enough to rise above the error.
        rows, axes = np.nonzero(np.isnan(slopes) & np.isfinite(growth.rate)[:, None])
        if rows.size:
            steps = np.clip(np.sqrt(growth.error[rows] / self.typical), 1e-5, 0.1)[:, None] * np.eye(len(each))[axes]
            above, below = np.clip(points[rows] + steps, 0, 1), np.clip(points[rows] - steps, 0, 1)
            slopes[rows, axes] = (self.growth(above).rate - self.growth(below).rate) / (above - below).sum(axis=1)
        return Sample(growth.rate, growth.error, slopes)


def boundary(
    model: Model,
    axes: Mapping[str, Any],
    *,
    invader: str,
    params: Overrides = None,
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    rtol: Any = None,
    atol: Any = None,
) -> xr.Dataset:
    """The curves on which the invader's rate is zero in a box of two parameters, or the points along one.

    Args:
        model: the model.
        axes: parameter -> the two ends of its range, or values as for `scan`. Up to 64 values are each met exactly.
        invader: the species that is rare.
        params: fixed values that override the defaults.
        absent: other species to leave out.
        y0: starting values that override the model's.
        rtol: the relative error allowed per step; 1e-9 by default.
        atol: an absolute error allowed as well, for states not stepped in logs; none by default.

    Returns:
        A Dataset along `point`, in order along each `curve`, with the invader's side on the left. It has each
        parameter, the rate's slope in it as `slope_<name>`, and a bound on the `error` as a share of the box.

    Examples:
        >>> import jaxeco as je
        >>> edge = je.boundary(je.models.hsu_hubbell_waltman(), {"K": (500, 2500), "a1": (50, 200)}, invader="x2")
        >>> edge.K.values[edge.a1 == 200].round(3).tolist()
        [861.422]
    """
    box = Box(model, axes, params, y0, rtol=rtol, atol=atol, taken=("point", "curve", "error"), counts=(1, 2))
    rate, (least, most) = _Rate(model, box, invader, absent), _LINES[len(box.axes)]
    least = least if not kind_of(model).is_costly else _COSTLY_LINES[len(box.axes)]
    grid = [_grid_values(line, x, least, most) for line, x in zip(box.lines, box.axes.values(), strict=True)]
    with chunks.part_of(1):  # most rounds have few points, so vectors would not repay their compiling
        seeds = _seeds(rate, [line.share(values) for line, values in zip(box.lines, grid, strict=True)])
        curves = level_curves.curves(seeds, rate) if len(grid) == 2 and seeds else [[seed] for seed in seeds]
    zeros = [zero for curve in curves for zero in curve]
    points, slopes = (np.reshape([zero[i] for zero in zeros], (-1, len(grid))).T for i in range(2))
    variables: dict[str, Any] = {"curve": np.repeat(np.arange(len(curves)), list(map(len, curves)))}
    variables |= dict(zip(box.axes, map(_values, box.lines, grid, points), strict=True))
    for name, line, shares, slope in zip(box.axes, box.lines, points, slopes, strict=True):
        variables[f"slope_{name}"] = slope / line.stretch(shares)
    variables["error"] = np.array([zero.error for zero in zeros])
    attrs = box.origin("boundary") | {"invader": invader}
    return xr.Dataset({name: ("point", x) for name, x in variables.items()}, attrs=attrs).set_coords(list(box.axes))


def _grid_values(line: ParameterRange, given: np.ndarray, least: int, most: int) -> np.ndarray:
    if len(given) > most:
        return given[np.linspace(0, len(given) - 1, most // 2).round().astype(int)]
    regular = np.linspace(0, 1, least)
    missing = np.abs(regular[:, None] - line.share(given)).min(axis=1) > 0.5 / least
    return np.union1d(given, line.value(regular[missing]))


def _values(line: ParameterRange, grid: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A point on a line of the grid gets that line's value to the last bit."""
    gaps = np.abs(shares[:, None] - line.share(grid))
    return np.where(gaps.min(axis=1) < 1e-14, grid[gaps.argmin(axis=1)], line.value(shares))


def _seeds(rate: _Rate, lines: list[np.ndarray]) -> list[Zero]:
    """A zero on each edge of the grid whose ends differ in sign."""
    nodes = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    points, index = nodes.reshape(-1, len(lines)), np.arange(nodes[..., 0].size).reshape(nodes.shape[:-1])
    growth = rate.growth(points)
    failed, positive, searches = growth.status != Status.OK, growth.rate > growth.error, []
    rate.typical = np.abs(growth.rate[~failed]).max(initial=np.finfo(float).tiny)
    for axis in range(len(lines)):
        for a, b in zip(np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel(), strict=True):
            if positive[a] != positive[b] and not failed[[a, b]].any():
                path = lambda s, start=points[a], way=points[b] - points[a]: (start + s * way, way)
                searches.append(level_curves.zero_between(path, (0, 1), growth.rate[[a, b]]))
    found, seeds = level_curves.together(searches, rate), list[Zero]()
    for zero in found:
        if zero is not None and not np.isnan(zero.error) and all(abs(zero.point - z.point).max() > 1e-6 for z in seeds):
            seeds.append(zero)
    _warn_about(growth.status[failed], found)
    return seeds


def _warn_about(statuses: np.ndarray, zeros: list[Zero | None]) -> None:
    if count := statuses.size + sum(zero is None for zero in zeros):
        cause = f" ({Status(int(np.bincount(statuses).argmax())).meaning})" if statuses.size else ""
        warnings.warn(f"the rate failed at {count} points{cause}, so the boundary may have gaps", stacklevel=4)
    if jumps := sum(zero is not None and bool(np.isnan(zero.error)) for zero in zeros):
        warnings.warn(
            f"at {jumps} points the rate changes sign without being zero, as it does where the residents switch "
            "attractor; those are left out, and scan shows them",
            stacklevel=4,
        )
