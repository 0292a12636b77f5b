"""From many starts to the distinct optima of the true cost, best first.

The first starts lie about the guess. Further batches hop from the best optima so far, and the leaders are polished.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxeco.errors import InputError
from jaxeco.fitting.optimise import starts as starting
from jaxeco.fitting.optimise.descent import Minima, descend
from jaxeco.fitting.optimise.effort import escalated, escalated_for_batch
from jaxeco.fitting.optimise.graduated import LEVELS, Strategy, descend_by_levels, loosened, smoothing_at
from jaxeco.fitting.problem.cost import Problem, of_guesses, put_guesses
from jaxeco.questions.escalation import tolerance
from jaxeco.status import Status, commonest_status

_MOST_HOPS = 4  # batches of new starts about the best so far
ROUNDS = (1 + _MOST_HOPS) * (LEVELS + 1)  # the most that progress can count
_ROUGH_RTOL = 1e-5  # enough to rank the optima
_POLISHING_STEPS = 16  # times as many as a rough run was allowed, since finer steps are more steps
# Costs that differ by less than these belong to one optimum.
_SAME_ROUGH_COST, _SAME_POLISHED_COST = 0.05, 1e-3
# Hops go on while they lower the cost by this, and until the best has been reached by this share of `starts`.
_IMPROVEMENT, _CONFIRMING_SHARE = 4 * _SAME_ROUGH_COST, 0.2
# They begin from this many optima, whose costs lie at least this far apart.
_HOP_ORIGINS, _ORIGINS_APART = 3, 1.0
_REDRAWS = 3
_PLATEAU = 1e-10  # the curvature below which an unknown gives no hint of the way
_MOST_OPTIMA = 10  # half are the lowest, and half the most often reached of the rest
# The leaders are polished until they can be told apart, and the best until only rounding is left.
_LEADER_FALL, _LEADER_ITERATIONS = 1e-6, 40
_BEST_FALL, _BEST_ITERATIONS = 1e-10, 300
# The starts of a batch take these in turn.
_FIRST_STRATEGIES = (
    Strategy.NUDGED,
    Strategy.NUDGED,
    Strategy.GROWING_HORIZON,
    Strategy.NUDGED,
    Strategy.LIGHTLY_NUDGED,
    Strategy.GROWING_HORIZON,
    Strategy.NUDGED,
    Strategy.UNSMOOTHED,
)
_HOP_STRATEGIES = (Strategy.UNSMOOTHED, Strategy.LIGHTLY_NUDGED, Strategy.NUDGED, Strategy.GROWING_HORIZON)


class Optima(NamedTuple):
    problem: Problem  # with the solver and the limit on steps that proved necessary
    minima: Minima
    starts: np.ndarray  # how many of the first starts ended at each
    tried: int
    failed: int


def search(problem: Problem, starts: int | Mapping[str, ArrayLike], seed: int, tick: Callable[[int], None]) -> Optima:
    rng = np.random.default_rng(seed)
    rough = dataclasses.replace(problem, rtol=max(problem.rtol, tolerance(None, _ROUGH_RTOL)))
    if isinstance(starts, Mapping):
        rough, u = _runnable(rough, starting.given_starts(problem, starts), None)
    else:
        centres, first_count = starting.centres(problem), problem.unknowns.first_count
        draw = lambda count: starting.scatter(problem, centres, count, rng)
        guesses = np.where(np.isnan(first_count), centres, first_count)
        rough, u = _runnable(rough, np.concatenate([guesses, draw(starts)])[:starts], draw)
    rough, minima = descend_by_levels(rough, u, np.resize(_FIRST_STRATEGIES, len(u)), tick)
    tried, failed = len(u), int(np.sum(~np.isfinite(minima.cost)))
    if failed == tried:
        raise _no_run(minima)
    if not isinstance(starts, Mapping) and starts > 1:
        rough, minima = _with_hops(rough, minima, rng, tick)
    problem = dataclasses.replace(problem, method=rough.method, most_steps=_POLISHING_STEPS * rough.most_steps)
    return _polished(problem, minima, tried, failed)


def _runnable(
    problem: Problem, u: np.ndarray, redraw: Callable[[int], np.ndarray] | None
) -> tuple[Problem, np.ndarray]:
    """Draw again the starts that fail, or that lie on a plateau. If most fail, allow more steps or another solver."""
    u = u.copy()
    smoothing = of_guesses(smoothing_at(problem, np.array([Strategy.NUDGED]), 0)[1], 0)
    is_drawn = np.arange(len(u)) > 0  # the guess itself gets its chance even on a plateau
    while True:
        loose = loosened(problem)
        here = loose.quadratic(u, smoothing)
        for _ in range(_REDRAWS):
            failed = ~np.isfinite(here.cost)
            flat_unknowns = np.where(failed, np.inf, np.sum(here.is_flat(_PLATEAU), axis=1))
            on_plateau = flat_unknowns > flat_unknowns.min()
            bad = np.flatnonzero(failed | (on_plateau & is_drawn))
            if redraw is None or not bad.size:
                break
            u[bad] = redraw(bad.size)
            put_guesses(here, bad, loose.quadratic(u[bad], smoothing))
        unmoved = Minima(u, here.cost, converged=np.isfinite(here.cost), last_failure=here.status)
        if (stronger := escalated_for_batch(problem, unmoved)) is None:
            return problem, u
        problem = stronger


def _with_hops(
    problem: Problem, minima: Minima, rng: np.random.Generator, tick: Callable[[int], None]
) -> tuple[Problem, Minima]:
    """Basin hopping. The new minima follow those of the first starts."""
    starts = len(minima.u)
    for _ in range(_MOST_HOPS):
        best, *others = [group[0] for group in _by_cost(minima.cost, _ORIGINS_APART)[:_HOP_ORIGINS]]
        origins = minima.u[[best, best, *others]]  # the best is chosen twice as often
        u = starting.hops(problem, origins, math.ceil(starts / 2), rng)
        problem, more = descend_by_levels(problem, u, np.resize(_HOP_STRATEGIES, len(u)), tick)
        improved = more.cost.min() < minima.cost.min() - _IMPROVEMENT
        minima = Minima(*map(np.concatenate, zip(minima, more, strict=True)))
        confirmed = len(_by_cost(minima.cost, _SAME_ROUGH_COST)[0]) >= _CONFIRMING_SHARE * starts
        if confirmed and not improved:
            break
    return problem, minima


def _polished(problem: Problem, rough: Minima, tried: int, failed: int) -> Optima:
    groups, half = _by_cost(rough.cost, _SAME_ROUGH_COST), _MOST_OPTIMA // 2
    groups = groups[:half] + sorted(groups[half:], key=len, reverse=True)[:half]
    leaders = rough.u[[group[0] for group in groups]]
    minima = descend(problem, leaders, tolerance=_LEADER_FALL, iterations=_LEADER_ITERATIONS)
    while True:
        # The best by the rough cost may be the very one that cannot be run finely.
        best = np.array([minima.cost.argmin() if np.isfinite(minima.cost[0]) else 0])
        again = descend(problem, minima.u[best], tolerance=_BEST_FALL, iterations=_BEST_ITERATIONS)
        put_guesses(minima, best, again)
        if again.converged[0] or (stronger := escalated(problem, Status(again.last_failure[0]))) is None:
            break
        problem = stronger
    if not (distinct := _by_cost(minima.cost, _SAME_POLISHED_COST)):
        raise _no_run(minima)
    first_starts = np.array([np.sum(group < tried) for group in groups])
    kept = np.array([group[minima.converged[group].argmax()] for group in distinct])
    reached_by = np.array([first_starts[group].sum() for group in distinct])
    return Optima(problem, of_guesses(minima, kept), reached_by, tried, failed)


def _by_cost(cost: np.ndarray, within: float) -> list[np.ndarray]:
    """The starts with a finite cost, in groups of about equal cost, lowest first."""
    groups: list[list[int]] = []
    for i in np.argsort(cost, kind="stable")[: np.isfinite(cost).sum()].tolist():
        if not groups or cost[i] > cost[groups[-1][0]] + within:
            groups.append([])
        groups[-1].append(i)
    return [np.array(group) for group in groups]


def _no_run(minima: Minima) -> InputError:
    status = commonest_status(minima.last_failure)
    cause = (
        "it predicts zero or less where something was counted; check the starting values, or choose normal errors"
        if status == Status.OK
        else status.meaning
    )
    return InputError(f"the model could not be run over the data from any start: {cause}. Give a better guess")
