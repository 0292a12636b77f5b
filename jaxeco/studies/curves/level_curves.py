"""The curves in the unit square on which a costly function is zero, by continuation from many places at once.

Each search is a generator that yields the points it wants and is sent their values, so that `together` can have
the next points of all of them computed as one batch.
"""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxeco.numerics import roots
from jaxeco.numerics.batched import take

# Steps along a curve, with the side of the square as 1.
_LONGEST, _SHORTEST, _MOST_STEPS = 0.025, 2e-4, 2000
_STEP_FACTOR = 3  # by which a step shrinks after a failure, and grows after a success
_CLEAR_OF_ERROR = 4  # times a point's error: a shorter step from it would show no direction
_SHARPEST_TURN = 0.3  # radians in one step; a corner is cut by the shortest step instead
_SEED_REACH = 1.3  # steps: a seed this near is the next point, so that no sliver of a step is left before it
_SEED_TURN = 1.5 * _SHARPEST_TURN  # the curve may turn more over that longer step

_CLOSE = 1e-6  # Newton's step from this near leaves about its square
_JUMP_WIDTH = _CLOSE / 10  # a smooth zero would have been found in a wider bracket than this
_MOST_TRIALS = 60  # in a bracket: three times the halvings that close in on a jump
_MOST_CORRECTIONS = 4  # a step that needs more was too long
_RING = np.linspace(-0.97 * np.pi, 0.97 * np.pi, 16)  # angles from straight ahead, all but the way back


class ValueAndGradient(NamedTuple):
    value: np.ndarray
    error: np.ndarray  # of the value
    gradient: np.ndarray


class Zero(NamedTuple):
    point: np.ndarray
    gradient: np.ndarray
    error: float  # in the point; NaN where the function jumps across zero instead

    @property
    def is_jump(self) -> bool:
        return bool(np.isnan(self.error))

    def heading(self, sense: int) -> np.ndarray:
        """The curve's unit tangent, with the positive side on its left for a `sense` of 1 and on its right for -1."""
        return sense * np.array([self.gradient[1], -self.gradient[0]]) / np.linalg.norm(self.gradient)


T = TypeVar("T")
Sampling = Generator[np.ndarray, ValueAndGradient, T]  # a search, which returns a T in the end
LevelFunction = Callable[[np.ndarray], ValueAndGradient]  # of rows of points
Arc = Callable[[float], tuple[np.ndarray, np.ndarray]]  # from a coordinate along it to the point and its velocity


def together(searches: Sequence[Sampling[T]], function: LevelFunction) -> list[T]:
    """Run the searches to their ends, with one call of the function for each round of their requests."""
    results: dict[int, T] = {}
    answers: dict[int, ValueAndGradient | None] = dict.fromkeys(range(len(searches)))
    while answers:
        wanted = {}
        for i, answer in answers.items():
            try:
                wanted[i] = next(searches[i]) if answer is None else searches[i].send(answer)
            except StopIteration as stop:
                results[i] = stop.value
        if not wanted:
            break
        found = function(np.concatenate(list(wanted.values())))
        ends = np.cumsum(list(map(len, wanted.values())))
        answers = {i: take(found, slice(end - len(x), end)) for (i, x), end in zip(wanted.items(), ends, strict=True)}
    return [results[i] for i in range(len(searches))]


class _OnArc(NamedTuple):
    value: float
    slope: float  # along the arc
    newton_step: float
    zero: Zero | None  # if that step is the last one needed


def _evaluate(arc: Arc, s: float) -> Sampling[_OnArc]:
    point, velocity = arc(s)
    value, error, gradient = take((yield point[None]), 0)
    slope = gradient @ velocity
    with np.errstate(divide="ignore", invalid="ignore"):
        step = -value / slope
        point_error = error / np.linalg.norm(gradient)
    zero = None
    if np.isfinite(point_error) and abs(step) * np.linalg.norm(velocity) < _CLOSE:
        zero = Zero(np.clip(arc(s + step)[0], 0, 1), gradient, point_error)
    elif np.isfinite(point_error) and abs(value) <= error:
        zero = Zero(np.clip(point, 0, 1), gradient, 2 * point_error)  # the value that is left may add as much again
    return _OnArc(value, slope, step, zero)


def zero_between(arc: Arc, ends: np.ndarray, values: np.ndarray) -> Sampling[Zero | None]:
    """The zero on an arc whose two ends differ in sign; None if the function fails on the way."""
    bracket, slope = roots.Bracket.between(ends[0], values[0], ends[1], values[1]), np.nan
    for _ in range(_MOST_TRIALS):
        s = float(roots.next_trial(bracket, slope=slope))
        found = yield from _evaluate(arc, s)
        if found.zero is not None or np.isnan(found.value):
            return found.zero
        bracket, slope = roots.take_in(bracket, s, found.value), found.slope
        point, velocity = arc(s)
        if bracket.width * np.linalg.norm(velocity) < _JUMP_WIDTH:
            break
    return Zero(point, np.full_like(point, np.nan), np.nan)


def segment(start: np.ndarray, end: np.ndarray) -> Arc:
    """From `start` at 0 to `end` at 1."""
    return lambda s: (start + s * (end - start), end - start)


def _circle(centre: np.ndarray, heading: np.ndarray, radius: float) -> Arc:
    """By the angle to the left of `heading`."""
    left = np.array([-heading[1], heading[0]])
    return lambda angle: (
        centre + radius * (np.cos(angle) * heading + np.sin(angle) * left),
        radius * (np.cos(angle) * left - np.sin(angle) * heading),
    )


def _inside(point: np.ndarray) -> bool:
    return bool(np.all((point >= 0) & (point <= 1)))


def _straight_on(circle: Arc) -> Sampling[Zero | None]:
    """The zero that Newton's method finds on the circle, starting from straight ahead."""
    angle = 0.0
    for _ in range(_MOST_CORRECTIONS):
        if not abs(angle) < _SHARPEST_TURN or not _inside(circle(angle)[0]):
            break
        found = yield from _evaluate(circle, angle)
        if found.zero is not None:
            return found.zero
        angle += found.newton_step
    return None


def _round_a_corner(circle: Arc, sense: int) -> Sampling[Zero | None]:
    """The way out of a small circle: the zero nearest to straight ahead that has the positive side as before."""
    points = np.array([circle(angle)[0] for angle in _RING])
    if not _inside(points):
        return None
    values = (yield points).value
    exits = np.flatnonzero((sense * values[:-1] <= 0) & (sense * values[1:] > 0))
    if not exits.size:
        return None
    i = exits[np.argmin(np.abs(_RING[exits] + _RING[exits + 1]))]
    zero = yield from zero_between(circle, _RING[i : i + 2], values[i : i + 2])
    return None if zero is None or zero.is_jump else zero


class _Stretch(NamedTuple):
    """The part of a curve beyond one seed."""

    zeros: list[Zero]
    next_seed: int | None  # None where the curve ends


def _continue_from(seeds: list[Zero], start: int, sense: int) -> Sampling[_Stretch]:
    points = np.array([seed.point for seed in seeds])
    headings = np.array([seed.heading(sense) for seed in seeds])

    def seed_ahead(origin: np.ndarray, way: np.ndarray, reach: float, heading: np.ndarray) -> int | None:
        """The nearest seed that lies this `way` from the origin, and at which the curve has about this `heading`."""
        distance = np.linalg.norm(points - origin, axis=1)
        is_ahead = (points - origin) @ way >= distance * np.cos(_SHARPEST_TURN)
        is_aligned = headings @ heading > np.cos(_SEED_TURN)
        is_met = (distance > 0) & (distance <= reach) & is_ahead & is_aligned
        return int(np.argmin(np.where(is_met, distance, np.inf))) if is_met.any() else None

    here, step, zeros = seeds[start], _LONGEST, list[Zero]()
    while len(zeros) < _MOST_STEPS:
        heading, shortest = here.heading(sense), max(_SHORTEST, _CLEAR_OF_ERROR * here.error)
        step = max(step, shortest)
        if (met := seed_ahead(here.point, heading, _SEED_REACH * step, heading)) is not None:
            return _Stretch(zeros, met)
        circle = _circle(here.point, heading, step)
        there = yield from _straight_on(circle)
        if there is None or not there.heading(sense) @ heading > np.cos(_SHARPEST_TURN):
            if step > shortest:
                step /= _STEP_FACTOR
                continue
            there = yield from _round_a_corner(circle, sense)
            if there is None:
                break
            distance = np.where(np.arange(len(seeds)) == start, np.inf, np.linalg.norm(points - here.point, axis=1))
            if distance.min() <= step:
                return _Stretch(zeros, int(distance.argmin()))
        if (met := seed_ahead(here.point, (there.point - here.point) / step, step, there.heading(sense))) is not None:
            return _Stretch(zeros, met)
        zeros.append(there)
        here, step = there, min(_STEP_FACTOR * step, _LONGEST)
    return _Stretch(zeros, None)


def curves(seeds: list[Zero], function: LevelFunction) -> list[list[Zero]]:
    """The curves through the seeds, each with the positive side on its left. A closed one ends as it began."""
    every_seed = range(len(seeds))
    onward = together([_continue_from(seeds, i, 1) for i in every_seed], function)
    heads = sorted(set(every_seed) - {stretch.next_seed for stretch in onward})  # the first seeds of open curves
    backward = dict(zip(heads, together([_continue_from(seeds, i, -1) for i in heads], function), strict=True))
    found, unused = [], set(every_seed)
    for first in [*heads, *every_seed]:
        if first not in unused:
            continue
        curve = backward[first].zeros[::-1] if first in backward else []
        i: int | None = first
        while i is not None and i in unused:
            unused.remove(i)
            curve += [seeds[i], *onward[i].zeros]
            i = onward[i].next_seed
        found.append(curve if i is None else [*curve, seeds[i]])
    return found
