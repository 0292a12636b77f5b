"""`boundary`: where in a box of parameters an invasion rate is zero."""

import warnings
from collections.abc import Iterable, Iterator, Mapping

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxeco.coexistence.invasion import RareGrowth
from jaxeco.execution import chunks
from jaxeco.kinds import Question, kind_of
from jaxeco.questions import residents
from jaxeco.questions.invasion import invade, invader_entries, with_slopes
from jaxeco.status import Status, commonest_status
from jaxeco.studies.curves import level_curves
from jaxeco.studies.curves.boxes import Box
from jaxeco.studies.curves.level_curves import ValueAndGradient, Zero
from jaxeco.system import Model
from jaxeco.system.members import Overrides, entries_of
from jaxeco.system.model import with_sampling
from jaxeco.system.parameter_range import ParameterRange

# Changes of sign are sought on a grid. These are its lines on each axis, by the number of axes.
_FEWEST_LINES = {1: 65, 2: 17}
_FEWEST_COSTLY_LINES = {1: 17, 2: 9}  # each cell costs a hundred times as much
_MOST_LINES = {1: 4096, 2: 64}

# In shares of the box.
_NARROWEST_DIFFERENCE, _WIDEST_DIFFERENCE = 1e-5, 0.1
_ON_GRID_LINE = 1e-14  # the rounding of a share
_SAME_SEED = 1e-6  # a zero on a node of the grid is found from each edge that meets there


class _RateOverBox:
    """The invasion rate as a function of rows of shares."""

    def __init__(self, model: Model, box: Box, invader: str, absent: str | Iterable[str]) -> None:
        self.model, self.box = model, box
        self.invader = invader_entries(model, invader)
        self.gone = self.invader | entries_of(model, absent, "absent")
        self.typical_size = 1.0  # until the grid has shown it

    def growth(self, points: np.ndarray) -> RareGrowth:
        method, batch = residents.communities(self.model, Question.INVASION, self.box.members(points), self.gone)
        invasions, _ = invade(method, batch, [self.invader])
        return invasions.growths[0]

    def __call__(self, points: np.ndarray) -> ValueAndGradient:
        members = self.box.members(points)
        no_change = jax.tree.map(np.zeros_like, (members.params, members.start))
        along_axes = [
            parameter.placed(parameter.value_per_share(shares), *no_change)
            for parameter, shares in zip(self.box.ranges, points.T, strict=True)
        ]
        directions = jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *along_axes)
        method, batch = residents.communities(self.model, Question.INVASION, members, self.gone)
        growth, slopes = with_slopes(method, batch, self.invader, directions)
        rate, error = np.asarray(growth.rate), np.asarray(growth.error)
        rows, axes = np.nonzero(np.isnan(slopes) & np.isfinite(rate)[:, None])
        if rows.size:
            slopes[rows, axes] = self._central_differences(points[rows], axes, error[rows])
        return ValueAndGradient(rate, error, slopes)

    def _central_differences(self, points: np.ndarray, axes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Through chaos there is no derivative, so differences stand in, wide enough to rise above the error."""
        widths = np.clip(np.sqrt(errors / self.typical_size), _NARROWEST_DIFFERENCE, _WIDEST_DIFFERENCE)
        steps = widths[:, None] * np.eye(points.shape[1])[axes]
        above, below = np.clip(points + steps, 0, 1), np.clip(points - steps, 0, 1)
        return np.asarray(self.growth(above).rate - self.growth(below).rate) / (above - below).sum(axis=1)


def boundary(
    model: Model,
    axes: Mapping[str, ArrayLike],
    *,
    invader: str,
    params: Overrides = None,
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
    duration: float | None = None,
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
        seed: for the random numbers of a model with noise; 0 by default.
        duration: the length of an average under noise or chaos; by default, long enough for a small error.

    Returns:
        A Dataset along `point`, in order along each `curve`, with the invader's side on the left. It has each
        parameter, the rate's slope in it as `slope_<name>`, and a bound on the `error` as a share of the box.

    Examples:
        >>> import jaxeco as je
        >>> edge = je.boundary(je.models.hsu_hubbell_waltman(), {"K": (500, 2500), "a1": (50, 200)}, invader="x2")
        >>> edge.K.values[edge.a1 == 200].round(3).tolist()
        [861.422]
    """
    model = with_sampling(model, seed, duration)
    box = Box(model, axes, params, y0, rtol=rtol, atol=atol, taken=("point", "curve", "error"), counts=(1, 2))
    rate, dimension = _RateOverBox(model, box, invader, absent), len(box.axes)
    fewest = (_FEWEST_COSTLY_LINES if kind_of(model).is_costly else _FEWEST_LINES)[dimension]
    grid = [
        _grid_values(parameter, given, fewest, _MOST_LINES[dimension])
        for parameter, given in zip(box.ranges, box.axes.values(), strict=True)
    ]
    with chunks.part_of(1):  # most rounds have few points, so vectors would not repay their compiling
        seeds = _seeds(rate, [parameter.share(values) for parameter, values in zip(box.ranges, grid, strict=True)])
        curves = level_curves.curves(seeds, rate) if dimension == 2 and seeds else [[seed] for seed in seeds]
    return _dataset(box, grid, curves).assign_attrs(box.provenance("boundary"), invader=invader)


def _dataset(box: Box, grid: list[np.ndarray], curves: list[list[Zero]]) -> xr.Dataset:
    zeros = [zero for curve in curves for zero in curve]
    points = np.reshape([zero.point for zero in zeros], (-1, len(grid))).T
    gradients = np.reshape([zero.gradient for zero in zeros], (-1, len(grid))).T
    variables = {"curve": np.repeat(np.arange(len(curves)), list(map(len, curves)))}
    variables |= dict(zip(box.axes, map(_parameter_values, box.ranges, grid, points), strict=True))
    for name, parameter, shares, slope in zip(box.axes, box.ranges, points, gradients, strict=True):
        variables[f"slope_{name}"] = slope / parameter.value_per_share(shares)
    variables["error"] = np.array([zero.error for zero in zeros])
    return xr.Dataset({name: ("point", values) for name, values in variables.items()}).set_coords(list(box.axes))


def _grid_values(parameter: ParameterRange, given: np.ndarray, fewest: int, most: int) -> np.ndarray:
    """The given values, thinned out if they are too many, and otherwise with regular ones added in their gaps."""
    if len(given) > most:
        return given[np.linspace(0, len(given) - 1, most // 2).round().astype(int)]
    regular = np.linspace(0, 1, fewest)
    is_in_gap = np.abs(regular[:, None] - parameter.share(given)).min(axis=1) > 0.5 / fewest
    return np.union1d(given, parameter.value(regular[is_in_gap]))


def _parameter_values(parameter: ParameterRange, grid: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A point on a line of the grid gets that line's value to the last bit."""
    gaps = np.abs(shares[:, None] - parameter.share(grid))
    return np.where(gaps.min(axis=1) < _ON_GRID_LINE, grid[gaps.argmin(axis=1)], parameter.value(shares))


def _edges(shape: tuple[int, ...]) -> Iterator[tuple[int, int]]:
    """The flat positions of each pair of neighbours in a grid."""
    index = np.arange(np.prod(shape)).reshape(shape)
    for axis in range(len(shape)):
        yield from zip(np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel(), strict=True)


def _seeds(rate: _RateOverBox, lines: list[np.ndarray]) -> list[Zero]:
    """A zero on each edge of the grid whose ends differ in sign."""
    nodes = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
    rates, errors, statuses = map(np.asarray, rate.growth(nodes))
    failed, is_positive = statuses != Status.OK, rates > errors
    rate.typical_size = np.abs(rates[~failed]).max(initial=np.finfo(float).tiny)
    searches = [
        level_curves.zero_between(level_curves.segment(nodes[a], nodes[b]), np.arange(2.0), rates[[a, b]])
        for a, b in _edges(tuple(map(len, lines)))
        if is_positive[a] != is_positive[b] and not failed[[a, b]].any()
    ]
    found, seeds = level_curves.together(searches, rate), list[Zero]()
    for zero in found:
        if zero is None or zero.is_jump:
            continue
        if all(abs(zero.point - seed.point).max() > _SAME_SEED for seed in seeds):
            seeds.append(zero)
    _warn_about(statuses[failed], found)
    return seeds


def _warn_about(failures: np.ndarray, zeros: list[Zero | None]) -> None:
    if count := failures.size + sum(zero is None for zero in zeros):
        cause = f" ({commonest_status(failures).meaning})" if failures.size else ""
        warnings.warn(f"the rate failed at {count} points{cause}, so the boundary may have gaps", stacklevel=4)
    if jumps := sum(zero is not None and zero.is_jump for zero in zeros):
        warnings.warn(
            f"at {jumps} points the rate changes sign without being zero, as it does where the residents switch "
            "attractor; those are left out, and scan shows them",
            stacklevel=4,
        )
