"""Branches of equilibria along one parameter, and the points on them at which an eigenvalue crosses over."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxeco.dynamics.equilibria import continuation
from jaxeco.execution import each
from jaxeco.kinds import Question
from jaxeco.numerics import precision
from jaxeco.numerics.batched import repeated, take
from jaxeco.questions import residents
from jaxeco.studies.communities.alternatives import steady_states, units_of
from jaxeco.system import Model
from jaxeco.system.members import Member, flat_start
from jaxeco.system.parameter_range import ParameterRange

# Steps are measured with the parameter's range, and each state's own size, as 1.
_LONGEST, _SHORTEST, _MOST_STEPS = 0.02, 1e-7, 3000
_SHARPEST_TURN = 0.15  # radians in one step
_SIZE_FLOOR = 0.05  # of the largest that a state has been seen to be
_FARTHEST = 1e6  # times that: a branch that gets there is on its way to infinity
_VANISHED = 1e-7  # a branch ends where a species is down to this share of its size
_ON_BRANCH = 2e-3  # a point this near a chord lies on the branch, given the two limits above
# Equilibria are sought at these shares of the range, and this far to each side of a point where branches meet.
_SEEDS = np.array([0.5137, 0.2568, 0.7568, 0.1284, 0.3852, 0.6352, 0.8852, 0, 1])
_BESIDE = 3e-3


class Event(NamedTuple):
    point: np.ndarray
    kind: str
    frequency: float


class Branch(NamedTuple):
    points: np.ndarray
    leading: np.ndarray  # the largest real part of an eigenvalue
    stable: np.ndarray
    events: list[Event]


class Follower:
    """Follows the branch on which a seed lies."""

    def __init__(
        self, model: Model, member: Member, gone: np.ndarray, line: ParameterRange, seed: np.ndarray, size: Any
    ) -> None:
        self.line, self.seed, self.size = line, seed, size
        units = units_of(model, gone) & ~model.traced.states.mask(model.traced.derived)
        self.present = units[(units & (seed[:-1] != 0)).any(axis=1)]
        other_start = np.where(model.traced.states.mask(model.traced.derived), np.nan, seed[:-1])[None]
        moved = line.moved(member, line.value(seed[-1:]))
        self.method, self.community = residents.communities(model, Question.EQUILIBRIUM, moved, gone, other_start)

    def scale(self, point: np.ndarray) -> np.ndarray:
        return np.append(np.maximum(np.abs(point[:-1]), _SIZE_FLOOR * self.size), 1)

    def correct(self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray) -> Any:
        """A `continuation.Corrected`, in NumPy arrays."""
        vectors = (x.astype(precision.real())[None] for x in (guess, normal, scale))
        return take(each(continuation.correct, self.method, self.community, repeated(self.line, 1), *vectors), 0)

    def roots(self, points: np.ndarray, *, invasions: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues, and the real part above which one counts as positive."""
        count = len(points)
        community, (line, flags) = take(self.community, np.zeros(count, int)), repeated((self.line, invasions), count)
        roots, margin = each(continuation.roots, self.method, community, line, points.astype(precision.real()), flags)
        return roots, 10 * margin

    def whole(self) -> np.ndarray:
        """The branch's points in order, the seed alone if it cannot be followed."""
        scale = self.scale(self.seed)
        first = self.correct(self.seed, np.eye(len(scale))[-1], scale)
        if not (first.converged and np.isfinite(first.tangent).all()):
            return self.seed[None]
        onward = self._walk(first.tangent * scale)
        closed = len(onward) > 0 and onward[-1] is self.seed
        return np.array([*([] if closed else self._walk(-first.tangent * scale)[::-1]), self.seed, *onward])

    def _walk(self, direction: np.ndarray) -> list[np.ndarray]:
        here, step, points = self.seed, _LONGEST / 4, list[np.ndarray]()
        while step > _SHORTEST and len(points) < _MOST_STEPS and (np.abs(here[:-1]) < _FARTHEST * self.size).all():
            scale = self.scale(here)
            tangent = direction / scale / np.linalg.norm(direction / scale)
            guess, normal, last = self._aim(here, tangent, step, scale)
            if last and np.abs((guess - here) / scale).max() < _SHORTEST:
                return points
            found = self.correct(guess, normal, scale)
            turn = np.arccos(np.clip(np.abs(found.tangent @ tangent), 0, 1))
            astray = np.linalg.norm((found.point - guess) / scale) > 2 * _SHARPEST_TURN * step
            flipped = (self.present & (found.point[:-1] * here[:-1] < 0)).any()
            inside = -1e-9 < found.point[-1] < 1 + 1e-9
            if not (found.converged and inside and turn < _SHARPEST_TURN) or astray or flipped:
                step /= 2
                continue
            if len(points) > 10 and distance_to(self.seed, np.array([here, found.point]), scale) < _ON_BRANCH / 4:
                return [*points, self.seed]
            points.append(here := found.point)
            if last:
                return points
            direction, step = found.tangent * scale, min(step * (1.6 if turn < _SHARPEST_TURN / 2 else 1), _LONGEST)
        if step <= _SHORTEST or len(points) >= _MOST_STEPS:
            warnings.warn(
                f"a branch of equilibria could not be followed past {self.line.value(here[-1]):g}", stacklevel=6
            )
        return points

    def _aim(self, here: np.ndarray, tangent: np.ndarray, step: float, scale: np.ndarray) -> tuple[Any, Any, bool]:
        """A guess and the normal of its plane: a full step, or else to the end of the range or of a species."""
        velocity, axes = tangent * scale, np.eye(len(here))
        with np.errstate(divide="ignore", invalid="ignore"):
            to_zero = np.where(self.present.any(axis=0) & (velocity * here < 0)[:-1], -(here / velocity)[:-1], np.inf)
            to_edge = np.abs(((velocity[-1] > 0) - here[-1]) / velocity[-1]) if velocity[-1] else np.inf
        if min(to_zero.min(), to_edge) > 1.2 * step:
            return here + step * velocity, tangent, False
        if to_edge <= to_zero.min():
            return here + to_edge * velocity, axes[-1], True
        entry, guess = to_zero.argmin(), here + (1 - 1e-3) * to_zero.min() * velocity
        stages = np.append(self.present[self.present[:, entry]][0], False)
        guess[stages] = here[stages] * min(_VANISHED * scale[entry] / np.abs(here[entry]), 1)
        return guess, axes[entry], True

    def described(self, points: np.ndarray) -> Branch:
        """The branch with its stability, and with its events put in among its points."""
        roots, margin = self.roots(points)
        unstable, stable = (roots.real > margin[:, None]).sum(axis=1), ~(roots[:, 0].real >= -margin)
        rows, events = list(zip(np.arange(len(points), dtype=float), points, roots[:, 0].real, stable, strict=True)), []
        for i in np.flatnonzero(np.diff(unstable)):
            parts = [np.inf]
            for k in range(*sorted(unstable[i : i + 2])):
                part, event, leading = self._locate(points[i], points[i + 1], k)
                if event is not None and np.abs(np.subtract(parts, part)).min() > 1e-6:
                    parts.append(part)
                    events.append(event)
                    rows.append((i + part, event.point, leading, stable[i : i + 2].any() and k == 0))
        _, *columns = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
        return Branch(np.array(columns[0]), np.array(columns[1]), np.array(columns[2]), events)

    def _locate(self, a: np.ndarray, b: np.ndarray, k: int) -> tuple[float, Event | None, float]:
        """Where between two points the k-th eigenvalue from the right crosses, and the leading real part there."""
        scale = self.scale(a)
        normal = (b - a) / scale / np.linalg.norm((b - a) / scale)

        def at(part: float) -> np.ndarray:
            found = self.correct(a + part * (b - a), normal, scale)
            return found.point if found.converged and 0 < part < 1 else a + part * (b - a)  # as where branches cross

        def excess(part: float) -> float:
            roots, margin = self.roots(at(part)[None])
            return float(np.nan_to_num(roots[0, k].real - margin[0], nan=-1))

        part = brentq(excess, 0, 1, xtol=1e-12)
        point = at(part)
        (roots,), (margin,) = self.roots(point[None])
        root, zero = roots[k], 1e5 * margin + 1e-6 * max(abs(excess(0)), abs(excess(1)))
        own = np.abs(self.roots(point[None], invasions=False)[0][0] - root) < zero
        vanishing = (self.present & (np.abs(point) < 100 * _VANISHED * scale)[:-1]).any()
        if not abs(root.real) < zero or vanishing or (abs(root.imag) > zero and not own.any()):
            return part, None, np.nan  # a switch in the rates; the branch's own end; a mode that no population has
        turns = np.prod([self.correct(end, normal, scale).tangent[-1] for end in (a, b)]) < 0
        kind = "hopf" if abs(root.imag) > zero else "transcritical" if not own.any() else "fold" if turns else "branch"
        return part, Event(point, kind, abs(root.imag) if kind == "hopf" else np.nan), roots[0].real


def distance_to(point: np.ndarray, path: np.ndarray, scale: np.ndarray) -> float:
    """From a point to the nearest of the chords that join the rows of `path`."""
    path = (path - point) / scale
    chords = np.diff(path, axis=0, append=path[-1:])
    part = np.clip(-(path * chords).sum(axis=1) / ((chords**2).sum(axis=1) + precision.tiny()), 0, 1)
    return np.linalg.norm(path + part[:, None] * chords, axis=1).min()


def branches(model: Model, member: Member, gone: np.ndarray, line: ParameterRange) -> list[Branch]:
    """Every branch through an equilibrium that many starts find, at several values and beside each junction."""

    def seeds_at(share: float) -> np.ndarray:
        points = steady_states(model, line.moved(member, line.value(np.array([share]))), gone, None)
        return np.column_stack([points, np.full(len(points), share)])

    seeds, tried, found = [seed for share in _SEEDS for seed in seeds_at(share)], list(_SEEDS), list[Branch]()
    seen = np.abs(np.reshape(seeds, (-1, len(gone) + 1))[:, :-1]).max(axis=0, initial=0)
    size = np.where(seen > 0, seen, np.abs(flat_start(member)[0]))
    size = np.where(size > 0, size, 1)
    while seeds:
        follower = Follower(model, member, gone, line, seed := seeds.pop(0), size)
        alike = [each.points for each in found if ((each.points == 0).all(axis=0) == (seed == 0))[:-1].all()]
        if any(distance_to(seed, path, follower.scale(seed)) < _ON_BRANCH for path in alike):
            continue
        if len(points := follower.whole()) < 2:
            continue
        found.append(follower.described(points))
        junctions = [event.point[-1] for event in found[-1].events if event.kind in ("transcritical", "branch")]
        for share in np.clip(np.add.outer(junctions, [-_BESIDE, _BESIDE]), 0, 1).ravel():
            if np.abs(np.subtract(tried, share)).min() > 1e-6:
                tried.append(share)
                seeds.extend(seeds_at(share))
    return found
