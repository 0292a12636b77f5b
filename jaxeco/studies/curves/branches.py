"""Branches of equilibria along one parameter, and the points on them at which an eigenvalue crosses over.

A point is the densities followed by the parameter's share of its range.
"""

import warnings
from typing import NamedTuple

import numpy as np

from jaxeco.dynamics.equilibria import continuation
from jaxeco.execution import each
from jaxeco.kinds import Question
from jaxeco.numerics import precision, roots
from jaxeco.numerics.batched import repeated, take
from jaxeco.questions import residents
from jaxeco.studies.communities.alternatives import steady_states, units_of
from jaxeco.system import Model
from jaxeco.system.members import Member, flat_start
from jaxeco.system.parameter_range import ParameterRange

# Steps are measured with the parameter's range, and each state's own size, as 1.
_LONGEST, _SHORTEST, _MOST_STEPS = 0.02, 1e-7, 3000
_FIRST_STEP = _LONGEST / 4
_STEP_GROWTH = 1.6  # after a turn of under half the sharpest, so that the next is still allowed
_SHARPEST_TURN = 0.15  # radians in one step
_LONGEST_LAST_STEP = 1.2  # steps: an end this near is gone to at once, so that no sliver of a step is left
_FEWEST_IN_LOOP = 10  # points: a branch with no more is near its seed only because it has just left it
_RANGE_ROUNDING = 1e-9  # of a share that was aimed at an end of the range
_SIZE_FLOOR = 0.05  # of the largest that a state has been seen to be
_FARTHEST = 1e6  # times that: a branch that gets there is on its way to infinity
_VANISHED = 1e-7  # a branch ends where a species is down to this share of its size
_SHORT_OF_ZERO = 1e-3  # of that last step, so that no other species that vanishes there is guessed to be zero
_ON_BRANCH = 2e-3  # a point this near a chord lies on the branch, given the longest step and the sharpest turn

# Equilibria are sought at these shares of the range, and this far to each side of a point where branches meet.
_SEEDS = np.array([0.5137, 0.2568, 0.7568, 0.1284, 0.3852, 0.6352, 0.8852, 0, 1])
_BESIDE = 3e-3
_SAME_PLACE = 1e-6  # in shares of the range or of a step; both eigenvalues of a complex pair cross at one place

# Where an eigenvalue crosses.
_MARGIN = 10  # times its rounding: a larger real part counts as positive
_CROSSING_WIDTH = 1e-12  # of a step
# A real part there that is within this many margins, and this share of its size at the ends of the step, is zero.
_ZERO_IN_MARGINS, _ZERO_OF_ENDS = 1e5, 1e-6
_NEARLY_VANISHED = 100 * _VANISHED  # a crossing that near the end of a branch is that end itself


class SpecialPoint(NamedTuple):
    point: np.ndarray
    kind: (
        str  # "hopf", "transcritical", "fold" or "branch"; for a map, "flip" or "neimark_sacker" in place of the first
    )
    frequency: float  # angular, of the oscillation that sets in


class Branch(NamedTuple):
    points: np.ndarray
    leading: np.ndarray  # the largest real part of an eigenvalue
    stable: np.ndarray
    special_points: list[SpecialPoint]


class _Prediction(NamedTuple):
    guess: np.ndarray
    normal: np.ndarray  # of the plane within which the guess is corrected
    is_last: bool


class _Crossing(NamedTuple):
    part: float  # of the way between two points of the branch
    special_point: SpecialPoint
    leading: float


class _Continuation:
    """Pseudo-arclength continuation of the branch on which a seed lies. `size` is a typical one for each state."""

    def __init__(
        self,
        model: Model,
        member: Member,
        gone: np.ndarray,
        parameter: ParameterRange,
        seed: np.ndarray,
        size: np.ndarray,
    ) -> None:
        self.parameter, self.seed, self.size = parameter, seed, size
        derived = model.traced.equations.form.derived
        units = units_of(model, gone) & ~derived
        self.present = units[(units & (seed[:-1] != 0)).any(axis=1)]  # a mask of entries for each species
        other_start = np.where(derived, np.nan, seed[:-1])[None]
        moved = parameter.moved(member, parameter.value(seed[-1:]))
        self.method, self.community = residents.communities(model, Question.EQUILIBRIUM, moved, gone, other_start)

    def scale(self, point: np.ndarray) -> np.ndarray:
        return np.append(np.maximum(np.abs(point[:-1]), _SIZE_FLOOR * self.size), 1)

    def _correct(self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray) -> continuation.Corrected:
        vectors = (x.astype(precision.real())[None] for x in (guess, normal, scale))
        return take(each(continuation.correct, self.method, self.community, repeated(self.parameter, 1), *vectors), 0)

    def _eigenvalues(self, points: np.ndarray, *, invasions: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues at each point, rightmost first, and the real part above which one counts as positive."""
        community = take(self.community, np.zeros(len(points), int))
        parameter, flags = repeated((self.parameter, invasions), len(points))
        points = points.astype(precision.real())
        eigenvalues, rounding = each(continuation.roots, self.method, community, parameter, points, flags)
        return eigenvalues, _MARGIN * rounding

    def points(self) -> np.ndarray:
        """The branch's points in order, the seed alone if it cannot be continued."""
        scale = self.scale(self.seed)
        first = self._correct(self.seed, np.eye(len(scale))[-1], scale)
        if not (first.converged and np.isfinite(first.tangent).all()):
            return self.seed[None]
        direction = np.asarray(first.tangent) * scale
        onward = self._one_way(direction)
        is_loop = len(onward) > 0 and onward[-1] is self.seed
        backward = [] if is_loop else self._one_way(-direction)
        return np.array([*backward[::-1], self.seed, *onward])

    def _one_way(self, direction: np.ndarray) -> list[np.ndarray]:
        here, step, points = self.seed, _FIRST_STEP, list[np.ndarray]()
        while step > _SHORTEST and len(points) < _MOST_STEPS and (np.abs(here[:-1]) < _FARTHEST * self.size).all():
            scale = self.scale(here)
            tangent = direction / scale / np.linalg.norm(direction / scale)
            guess, normal, is_last = self._predict(here, tangent, step, scale)
            if is_last and np.abs((guess - here) / scale).max() < _SHORTEST:
                return points
            there, next_tangent, converged = map(np.asarray, self._correct(guess, normal, scale))
            turn = np.arccos(np.clip(np.abs(next_tangent @ tangent), 0, 1))
            left_the_branch = np.linalg.norm((there - guess) / scale) > 2 * _SHARPEST_TURN * step
            passed_zero = (self.present & (there[:-1] * here[:-1] < 0)).any()
            is_in_range = -_RANGE_ROUNDING < there[-1] < 1 + _RANGE_ROUNDING
            if not (converged and is_in_range and turn < _SHARPEST_TURN) or left_the_branch or passed_zero:
                step /= 2
                continue
            passes_seed = _distance_to(self.seed, np.array([here, there]), scale) < _ON_BRANCH / 4
            if passes_seed and len(points) > _FEWEST_IN_LOOP:
                return [*points, self.seed]
            points.append(there)
            if is_last:
                return points
            here, direction = there, next_tangent * scale
            if turn < _SHARPEST_TURN / 2:
                step = min(step * _STEP_GROWTH, _LONGEST)
        if step <= _SHORTEST or len(points) >= _MOST_STEPS:
            value = self.parameter.value(here[-1])
            warnings.warn(f"a branch of equilibria could not be followed past {value:g}", stacklevel=5)
        return points

    def _predict(self, here: np.ndarray, tangent: np.ndarray, step: float, scale: np.ndarray) -> _Prediction:
        """A full step along the tangent, or else one to the end of the range or to where a species vanishes."""
        velocity, axes = tangent * scale, np.eye(len(here))
        is_declining = self.present.any(axis=0) & (velocity * here < 0)[:-1]
        edge = 1 if velocity[-1] > 0 else 0
        with np.errstate(divide="ignore", invalid="ignore"):
            to_zero = np.where(is_declining, -(here / velocity)[:-1], np.inf)
            to_edge = np.abs((edge - here[-1]) / velocity[-1]) if velocity[-1] else np.inf
        if min(to_zero.min(), to_edge) > _LONGEST_LAST_STEP * step:
            return _Prediction(here + step * velocity, tangent, is_last=False)
        if to_edge <= to_zero.min():
            return _Prediction(here + to_edge * velocity, axes[-1], is_last=True)
        entry = to_zero.argmin()
        guess = here + (1 - _SHORT_OF_ZERO) * to_zero.min() * velocity
        stages = np.append(self.present[self.present[:, entry]][0], False)
        guess[stages] = here[stages] * min(_VANISHED * scale[entry] / np.abs(here[entry]), 1)
        return _Prediction(guess, axes[entry], is_last=True)

    def with_stability(self, points: np.ndarray) -> Branch:
        """The branch through these points, with its special points put in among them."""
        eigenvalues, margin = self._eigenvalues(points)
        excess = _excess(eigenvalues, margin)
        unstable_count = (excess > 0).sum(axis=1)
        leading = eigenvalues[:, 0].real
        stable = ~(leading >= -margin)
        places, special_points = np.arange(len(points), dtype=float), []
        for i in np.flatnonzero(np.diff(unstable_count)):
            ends, parts = slice(i, i + 2), list[float]()
            for k in range(*sorted(unstable_count[ends])):
                crossing = self._crossing(points[i], points[i + 1], k, excess[ends, k])
                if crossing is None or any(abs(part - crossing.part) <= _SAME_PLACE for part in parts):
                    continue
                parts.append(crossing.part)
                special_points.append(crossing.special_point)
                places, leading = np.append(places, i + crossing.part), np.append(leading, crossing.leading)
                stable = np.append(stable, stable[ends].any() and k == 0)
        order = np.argsort(places, kind="stable")
        points = np.array([*points, *(special.point for special in special_points)])
        return Branch(points[order], leading[order], stable[order], special_points)

    def _crossing(self, a: np.ndarray, b: np.ndarray, k: int, excess_at_ends: np.ndarray) -> _Crossing | None:
        """Where between two points the k-th eigenvalue from the right crosses, if that is a bifurcation."""
        scale = self.scale(a)
        normal = (b - a) / scale / np.linalg.norm((b - a) / scale)

        def point_at(part: float) -> np.ndarray:
            on_chord = a + part * (b - a)
            found = self._correct(on_chord, normal, scale)  # which fails where two branches cross
            return np.asarray(found.point) if found.converged and 0 < part < 1 else on_chord

        bracket = roots.Bracket.between(0, excess_at_ends[0], 1, excess_at_ends[1])
        while bracket.width > _CROSSING_WIDTH and bracket.best.value != 0:
            part = float(roots.next_trial(bracket, shortest_step=_CROSSING_WIDTH / 2))
            bracket = roots.take_in(bracket, part, _excess(*self._eigenvalues(point_at(part)[None]))[0, k])
        part = float(bracket.best.x)
        point = point_at(part)

        (eigenvalues,), (margin,) = self._eigenvalues(point[None])
        (without_invasions,), _ = self._eigenvalues(point[None], invasions=False)
        eigenvalue = eigenvalues[k]
        negligible = _ZERO_IN_MARGINS * margin + _ZERO_OF_ENDS * np.abs(excess_at_ends).max()
        jumps = not abs(eigenvalue.real) < negligible  # at a switch in the rates
        oscillates = abs(eigenvalue.imag) > negligible
        is_invasion = not (np.abs(without_invasions - eigenvalue) < negligible).any()
        is_end_of_branch = (self.present & (np.abs(point) < _NEARLY_VANISHED * scale)[:-1]).any()
        if jumps or is_end_of_branch or (oscillates and is_invasion):  # no population has a mode of the last sort
            return None
        if oscillates:
            kind = self.method.kind.oscillatory_bifurcation(abs(eigenvalue.imag))
        elif is_invasion:
            kind = "transcritical"
        else:
            before, after = (self._correct(end, normal, scale).tangent[-1] for end in (a, b))
            kind = "fold" if before * after < 0 else "branch"
        frequency = abs(eigenvalue.imag) if oscillates else np.nan
        return _Crossing(part, SpecialPoint(point, kind, frequency), eigenvalues[0].real)


def _excess(eigenvalues: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """Of each real part over its point's margin. An eigenvalue that is missing counts as stable."""
    return np.nan_to_num(eigenvalues.real - margin[:, None], nan=-1)


def _distance_to(point: np.ndarray, path: np.ndarray, scale: np.ndarray) -> float:
    """From a point to the nearest of the chords that join the rows of `path`."""
    path = (path - point) / scale
    chords = np.diff(path, axis=0, append=path[-1:])
    part = np.clip(-(path * chords).sum(axis=1) / ((chords**2).sum(axis=1) + precision.tiny()), 0, 1)
    return np.linalg.norm(path + part[:, None] * chords, axis=1).min()


def _lies_on(branch: Branch, seed: np.ndarray, scale: np.ndarray) -> bool:
    lacks_the_same = ((branch.points == 0).all(axis=0) == (seed == 0))[:-1].all()
    return bool(lacks_the_same and _distance_to(seed, branch.points, scale) < _ON_BRANCH)


def branches(model: Model, member: Member, gone: np.ndarray, parameter: ParameterRange) -> list[Branch]:
    """Every branch through an equilibrium that many starts find, at several values and beside each junction."""

    def seeds_at(share: float) -> np.ndarray:
        points = steady_states(model, parameter.moved(member, parameter.value(np.array([share]))), gone, None)
        return np.column_stack([points, np.full(len(points), share)])

    seeds = [seed for share in _SEEDS for seed in seeds_at(share)]
    largest_seen = np.abs(np.reshape(seeds, (-1, len(gone) + 1))[:, :-1]).max(axis=0, initial=0)
    size = np.where(largest_seen > 0, largest_seen, np.abs(flat_start(member)[0]))
    size = np.where(size > 0, size, 1)
    shares_tried, found = list(_SEEDS), list[Branch]()
    while seeds:
        seed = seeds.pop(0)
        from_seed = _Continuation(model, member, gone, parameter, seed, size)
        if any(_lies_on(branch, seed, from_seed.scale(seed)) for branch in found):
            continue
        if len(points := from_seed.points()) < 2:
            continue
        branch = from_seed.with_stability(points)
        found.append(branch)
        junctions = [point[-1] for point, kind, _ in branch.special_points if kind in ("transcritical", "branch")]
        for share in np.clip(np.add.outer(junctions, [-_BESIDE, _BESIDE]), 0, 1).ravel():
            if np.abs(np.subtract(shares_tried, share)).min() > _SAME_PLACE:
                shares_tried.append(share)
                seeds.extend(seeds_at(share))
    return found
