"""The curves in the unit square on which a costly function is zero, by continuation from many places at once.

Each search is a generator that yields the points it wants and is sent their values, so that `together` can have
the next points of all of them computed as one batch.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco.numerics.batched import take

_LONGEST, _SHORTEST, _MOST_STEPS = 0.025, 2e-4, 2000
_SHARPEST_TURN = 0.3  # radians in one step; a corner is cut by the shortest step instead
_CLOSE = 1e-6  # Newton's step from this near leaves about its square
_RING = np.linspace(-0.97 * np.pi, 0.97 * np.pi, 16)


class Sample(NamedTuple):
    value: Any
    error: Any
    gradient: Any


class Zero(NamedTuple):
    point: np.ndarray
    gradient: np.ndarray
    error: float  # in the point; NaN where the function jumps across zero instead

    def heading(self, sense: int) -> np.ndarray:
        return sense * np.array([self.gradient[1], -self.gradient[0]]) / np.linalg.norm(self.gradient)


Search = Generator[np.ndarray, Sample, Any]
Path = Callable[[float], tuple[np.ndarray, np.ndarray]]  # a point and its velocity


def together(searches: Sequence[Search], sample: Callable[[np.ndarray], Sample]) -> list[Any]:
    results: list[Any] = [None] * len(searches)
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while answers:
        wanted = {}
        for i, answer in answers.items():
            try:
                wanted[i] = searches[i].send(answer)
            except StopIteration as stop:
                results[i] = stop.value
        found = wanted and sample(np.concatenate(list(wanted.values())))
        ends = np.cumsum(list(map(len, wanted.values())))
        answers = {i: take(found, slice(end - len(x), end)) for (i, x), end in zip(wanted.items(), ends, strict=True)}
    return results


def _newton(path: Path, s: float) -> Search:
    """The value at `s`, Newton's step from there, and the zero if that step is the last."""
    point, velocity = path(s)
    value, error, gradient = take((yield point[None]), 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        step, doubt = -value / (gradient @ velocity), error / np.linalg.norm(gradient)
    close = abs(step) * np.linalg.norm(velocity) < _CLOSE
    if not np.isfinite(doubt) or not (close or abs(value) <= error):
        return value, step, None
    return value, step, Zero(np.clip(path(s + step if close else s)[0], 0, 1), gradient, doubt * (2 - close))


def zero_between(path: Path, ends: Any, values: Any) -> Search:
    """The zero on a path whose ends differ in sign; None if the function fails on the way."""
    (a, b), rising = ends, values[1] > values[0]
    s = a + (b - a) * np.clip(values[0] / (values[0] - values[1]), 0, 1)
    for count in range(60):
        value, step, zero = yield from _newton(path, s)
        if zero is not None or np.isnan(value):
            return zero
        a, b = (a, s) if (value > 0) == rising else (s, b)
        if (b - a) * np.linalg.norm(path(s)[1]) < _CLOSE / 10:
            break
        s = s + step if a < s + step < b and (count < 6 or count % 2) else (a + b) / 2
    return Zero(path(s)[0], np.full_like(path(s)[0], np.nan), np.nan)


def _circle(centre: np.ndarray, heading: np.ndarray, radius: float) -> Path:
    left = np.array([-heading[1], heading[0]])
    return lambda angle: (
        centre + radius * (np.cos(angle) * heading + np.sin(angle) * left),
        radius * (np.cos(angle) * left - np.sin(angle) * heading),
    )


def _inside(point: np.ndarray) -> bool:
    return bool(np.all((point >= 0) & (point <= 1)))


def _straight_on(circle: Path) -> Search:
    angle = 0.0
    for _ in range(4):
        if not abs(angle) < _SHARPEST_TURN or not _inside(circle(angle)[0]):
            break
        _, step, zero = yield from _newton(circle, angle)
        if zero is not None:
            return zero
        angle += step
    return None


def _round_a_corner(circle: Path, sense: int) -> Search:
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
    return None if zero is None or np.isnan(zero.error) else zero


def _follow(seeds: list[Zero], start: int, sense: int) -> Search:
    """The zeros from one seed onwards, and the seed that they lead to, if any."""
    points, headings = np.array([seed.point for seed in seeds]), np.array([seed.heading(sense) for seed in seeds])

    def seed_near(origin: np.ndarray, way: np.ndarray, reach: float, heading: np.ndarray) -> int | None:
        distance = np.linalg.norm(points - origin, axis=1)
        ahead = (points - origin) @ way >= distance * np.cos(_SHARPEST_TURN)
        near = (distance > 0) & (distance <= reach) & ahead & (headings @ heading > np.cos(1.5 * _SHARPEST_TURN))
        return int(np.argmin(np.where(near, distance, np.inf))) if near.any() else None

    here, step, zeros = seeds[start], _LONGEST, list[Zero]()
    while len(zeros) < _MOST_STEPS:
        heading, shortest = here.heading(sense), max(_SHORTEST, 4 * here.error)
        step = max(step, shortest)
        if (met := seed_near(here.point, heading, 1.3 * step, heading)) is not None:
            return zeros, met
        circle = _circle(here.point, heading, step)
        there = yield from _straight_on(circle)
        if there is None or not there.heading(sense) @ heading > np.cos(_SHARPEST_TURN):
            if step > shortest:
                step /= 3
                continue
            if (there := (yield from _round_a_corner(circle, sense))) is None:
                break
            distance = np.where(np.arange(len(seeds)) == start, np.inf, np.linalg.norm(points - here.point, axis=1))
            if distance.min() <= step:
                return zeros, int(distance.argmin())
        if (met := seed_near(here.point, (there.point - here.point) / step, step, there.heading(sense))) is not None:
            return zeros, met
        zeros.append(here := there)
        step = min(3 * step, _LONGEST)
    return zeros, None


def curves(seeds: list[Zero], sample: Callable[[np.ndarray], Sample]) -> list[list[Zero]]:
    """The curves through the seeds, each with the positive side on its left. A closed one ends as it began."""
    onward = together([_follow(seeds, i, 1) for i in range(len(seeds))], sample)
    heads = sorted(set(range(len(seeds))) - {following for _, following in onward})
    backward = dict(zip(heads, together([_follow(seeds, i, -1) for i in heads], sample), strict=True))
    found, left = [], set(range(len(seeds)))
    for first in [*heads, *range(len(seeds))]:
        if first not in left:
            continue
        curve, i = backward[first][0][::-1] if first in backward else [], first
        while i in left:
            left.remove(i)
            curve += [seeds[i], *onward[i][0]]
            i = onward[i][1]
        found.append(curve if i is None else [*curve, seeds[i]])
    return found
