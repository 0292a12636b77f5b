"""From many starts to the distinct optima of the true cost, best first."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxeco.errors import InputError
from jaxeco.fitting.optimise import starts as starting
from jaxeco.fitting.optimise.descent import Found, descend, roll
from jaxeco.fitting.problem.cost import Aid, Problem, of_members
from jaxeco.fitting.problem.noise import noise_of
from jaxeco.questions.escalation import stronger_method, tolerance
from jaxeco.status import Status, commonest_status

STAGES = 4  # in which the aid is withdrawn
_MOST_HOPS = 4  # batches of new starts about the best so far
ROUNDS = (1 + _MOST_HOPS) * (STAGES + 1)  # the most that progress can count
_AIDED_RTOL, _ROUGH_RTOL = 3e-3, 1e-5
# Beyond this gain per length of the experiment, the steering follows the noise and no longer the cycles.
_STRONGEST_GAIN, _WEAKEST_GAIN = 200.0, 1.5
# Rough and polished costs that differ by less than these belong to one optimum.
_ALIKE, _SAME = 0.05, 1e-3
# New starts are tried until this share of their first number has ended at the best optimum.
_CONFIRMED = 0.2
# Every other start begins with Adam. It reaches the optimum about as often, but from other starts.
_ADAM_STEPS = 10
_REDRAWS = 3
_NUMB = 1e-10  # the curvature below which an unknown gives no hint of the way
_MOST_OPTIMA = 10
# The limit on a run's steps is raised up to these: for every start, and for the best.
_MOST_ROUGH_STEPS, _MOST_STEPS = 1 << 13, 1 << 20
_MOST_STIFF_STEPS = 1 << 12  # beyond which an implicit solver repays its compiling
# How each start is helped, in turn. Steering finds the most; the others find what it is biased against.
_STEERED, _LIGHTLY_STEERED, _GROWING_HORIZON, _UNAIDED = range(4)
_FIRST_ROUTES = (_STEERED, _STEERED, _GROWING_HORIZON, _STEERED, _LIGHTLY_STEERED, _GROWING_HORIZON, _STEERED, _UNAIDED)
_HOP_ROUTES = (_UNAIDED, _LIGHTLY_STEERED, _STEERED, _GROWING_HORIZON)


class Optima(NamedTuple):
    problem: Problem  # with the solver and the limit on steps that proved necessary
    found: Found
    starts: np.ndarray  # how many of the first starts ended at each
    tried: int
    failed: int


def _aid(problem: Problem, routes: np.ndarray, stage: int) -> tuple[np.ndarray, Aid]:
    """The starts that take part in a stage, and their aid."""
    design, left = problem.design, 1 - stage / (STAGES - 1)
    densest = np.max(problem.knots[:, :, 2].max(axis=(1, 2)) * np.ptp(design.times, axis=1))
    gain = _WEAKEST_GAIN * (np.clip(densest, _WEAKEST_GAIN, _STRONGEST_GAIN) / _WEAKEST_GAIN) ** left
    shortest = np.clip(2 * len(problem.unknowns.names) / design.values.size, 0.08, 0.6)
    growing = (routes == _GROWING_HORIZON) | ((routes != _UNAIDED) & (densest == 0))
    steered = ~growing & ((routes == _STEERED) | ((routes == _LIGHTLY_STEERED) & (stage >= STAGES // 2)))
    members = np.flatnonzero(growing | steered)
    return members, of_members(Aid(steered * gain, np.where(growing, shortest ** (1 - stage / STAGES), 1.0)), members)


def _guiding(problem: Problem) -> Problem:
    """The problem while it is aided. Counts are fitted in logs then: far off, their own cost is too steep."""
    noise = problem.noise if problem.noise.gaussian else noise_of(problem.design, "lognormal", None)
    return dataclasses.replace(problem, noise=noise, rtol=max(problem.rtol, _AIDED_RTOL))


def _travel(problem: Problem, u: np.ndarray, routes: np.ndarray, tick: Callable[[int], None]) -> tuple[Problem, Found]:
    """Withdraw the aid by stages. The problem comes back with whatever it took to follow the best start."""
    u = u.copy()
    for stage in range(STAGES):
        members, aid = _aid(problem, routes, stage)
        if stage == 0 and (rolling := members % 2 == 1).any():
            u[members[rolling]] = roll(_guiding(problem), u[members[rolling]], of_members(aid, rolling), _ADAM_STEPS)
        if members.size:
            found = descend(_guiding(problem), u[members], tolerance=0.1, iterations=12 if stage else 25, aid=aid)
            u[members], problem = found.u, _roomier(problem, of_members(found, aid.gain == aid.gain.max())) or problem
        tick(1)
    found = descend(problem, u, tolerance=0.005, iterations=50, aid=Aid())
    while (roomier := _roomier(problem, found)) is not None:
        problem, found = roomier, descend(roomier, found.u, tolerance=0.005, iterations=50, aid=Aid())
    tick(1)
    return problem, found


def _roomier(problem: Problem, found: Found) -> Problem | None:
    """More steps or another solver, if the lack of them stopped most starts or holds back the best."""
    failed, best = ~np.isfinite(found.cost), found.cost.argmin()
    if failed.mean() > 0.5:
        return escalated(problem, commonest_status(found.trouble[failed]), _MOST_ROUGH_STEPS)
    return None if found.converged[best] else escalated(problem, Status(found.trouble[best]), _MOST_ROUGH_STEPS)


def _groups(cost: np.ndarray, within: float) -> list[np.ndarray]:
    """The members with a finite cost, in groups of about equal cost, lowest first."""
    groups: list[list[int]] = []
    for i in np.argsort(cost, kind="stable")[: np.isfinite(cost).sum()].tolist():
        if not groups or cost[i] > cost[groups[-1][0]] + within:
            groups.append([])
        groups[-1].append(i)
    return [np.array(group) for group in groups]


def escalated(problem: Problem, status: Status, most_steps: int = _MOST_STEPS) -> Problem | None:
    """The problem with what it takes to get past a status, if anything can."""
    if problem.most_steps < {Status.MAX_STEPS: most_steps, Status.STIFF: _MOST_STIFF_STEPS}.get(status, 0):
        return dataclasses.replace(problem, most_steps=4 * problem.most_steps)
    method = stronger_method(problem.method, status)
    return None if method is None else dataclasses.replace(problem, method=method)


def _runnable(
    problem: Problem, u: np.ndarray, redraw: Callable[[int], np.ndarray] | None
) -> tuple[Problem, np.ndarray]:
    """Draw again the starts that fail, or that lie on a plateau. If most fail, allow more steps or another solver."""
    u, (_, aid) = u.copy(), _aid(problem, np.array([_STEERED]), 0)
    while True:
        guiding = _guiding(problem)
        local = guiding.local(u, of_members(aid, 0))
        for _ in range(0 if redraw is None else _REDRAWS):
            numb = np.where(np.isfinite(local.cost), np.sum(local.idle(_NUMB), axis=1), np.inf)
            # The guess itself always gets its chance.
            bad = np.flatnonzero(np.isinf(numb) | ((numb > numb.min()) & (np.arange(len(u)) > 0)))
            if bad.size and redraw is not None:
                u[bad] = redraw(bad.size)
                for old, new in zip(local, guiding.local(u[bad], of_members(aid, 0)), strict=True):
                    old[bad] = new
        if (roomier := _roomier(problem, Found(u, local.cost, np.isfinite(local.cost), local.status))) is None:
            return problem, u
        problem = roomier


def search(problem: Problem, starts: Any, seed: int, tick: Callable[[int], None]) -> Optima:
    rng = np.random.default_rng(seed)
    rough = dataclasses.replace(problem, rtol=max(problem.rtol, tolerance(None, _ROUGH_RTOL)))
    if isinstance(starts, Mapping):
        rough, u = _runnable(rough, starting.given_starts(problem, starts), None)
    else:
        centres = starting.centres(problem)
        draw = lambda count: starting.scatter(problem, centres, count, rng)
        own = np.where(np.isnan(problem.unknowns.counted), centres, problem.unknowns.counted)
        rough, u = _runnable(rough, np.concatenate([own, draw(starts)])[:starts], draw)
    rough, found = _travel(rough, u, np.resize(_FIRST_ROUTES, len(u)), tick)
    tried, failed = len(u), int(np.sum(~np.isfinite(found.cost)))
    if failed == tried:
        raise _no_run(found)
    for _ in range(0 if isinstance(starts, Mapping) or starts == 1 else _MOST_HOPS):
        best = [group[0] for group in _groups(found.cost, 1.0)[:3]]
        u = starting.hops(rough, found.u[[best[0], *best]], math.ceil(starts / 2), rng)
        rough, more = _travel(rough, u, np.resize(_HOP_ROUTES, len(u)), tick)
        improved, found = more.cost.min() < found.cost.min() - 4 * _ALIKE, _joined(found, more)
        if not improved and len(_groups(found.cost, _ALIKE)[0]) >= _CONFIRMED * starts:
            break
    # Finer steps are more steps.
    problem = dataclasses.replace(problem, method=rough.method, most_steps=16 * rough.most_steps)
    return Optima(*_polished(problem, found, tried), tried, failed)


def _joined(*parts: Found) -> Found:
    return Found(*map(np.concatenate, zip(*parts, strict=True)))


def _polished(problem: Problem, rough: Found, tried: int) -> tuple[Problem, Found, np.ndarray]:
    groups = _groups(rough.cost, _ALIKE)
    popular = sorted(groups[_MOST_OPTIMA // 2 :], key=len, reverse=True)
    groups = groups[: _MOST_OPTIMA // 2] + popular[: _MOST_OPTIMA // 2]
    found = descend(problem, rough.u[[group[0] for group in groups]], tolerance=1e-6, iterations=40)
    while True:
        # The best by the rough cost may be the very one that cannot be run finely.
        best = np.array([found.cost.argmin() if np.isfinite(found.cost[0]) else 0])
        again = descend(problem, found.u[best], tolerance=1e-10, iterations=300)
        for old, new in zip(found, again, strict=True):
            old[best] = new
        if again.converged[0] or (stronger := escalated(problem, Status(again.trouble[0]))) is None:
            break
        problem = stronger
    if not (same := _groups(found.cost, _SAME)):
        raise _no_run(found)
    counts = np.array([np.sum(group < tried) for group in groups])
    leaders = [group[found.converged[group].argmax()] for group in same]
    return problem, of_members(found, leaders), np.array([counts[group].sum() for group in same])


def _no_run(found: Found) -> InputError:
    status = commonest_status(found.trouble)
    cause = (
        "it predicts zero or less where something was counted; check the starting values, or choose normal errors"
        if status == Status.OK
        else status.meaning
    )
    return InputError(f"the model could not be run over the data from any start: {cause}. Give a better guess")
