"""More steps or another solver, for a problem whose runs fail without them."""

import dataclasses

import numpy as np

from jaxeco.fitting.filtering.filtered_problem import FilteredProblem
from jaxeco.fitting.optimise.descent import Minima
from jaxeco.fitting.problem.cost import Problem
from jaxeco.questions.escalation import stronger_method
from jaxeco.status import Status, commonest_status

# The limit on a run's steps is raised by this factor at a time.
_GROWTH = 4
# It is raised up to these: while every start is run, and for the best alone.
_MOST_ROUGH_STEPS, _MOST_STEPS = 1 << 13, 1 << 20
_MOST_STIFF_STEPS = 1 << 12  # beyond which an implicit solver repays its compiling


def escalated(problem: Problem, status: Status, most_steps: int = _MOST_STEPS) -> Problem | None:
    """The problem with what it takes to get past a status, if anything can."""
    ceiling = {Status.MAX_STEPS: most_steps, Status.STIFF: _MOST_STIFF_STEPS}.get(status, 0)
    if problem.most_steps < ceiling:
        return dataclasses.replace(problem, most_steps=_GROWTH * problem.most_steps)
    if isinstance(problem, FilteredProblem):  # which takes its own steps
        return None
    method = stronger_method(problem.method, status)
    return None if method is None else dataclasses.replace(problem, method=method)


def escalated_for_batch(problem: Problem, minima: Minima) -> Problem | None:
    """The same, if a failure stopped most starts or holds back the best."""
    failed, best = ~np.isfinite(minima.cost), minima.cost.argmin()
    if failed.mean() > 0.5:
        return escalated(problem, commonest_status(minima.last_failure[failed]), _MOST_ROUGH_STEPS)
    if minima.converged[best]:
        return None
    return escalated(problem, Status(minima.last_failure[best]), _MOST_ROUGH_STEPS)
