"""Shrinkage: a normal prior about zero on the entries of an array, whose sd the data choose (empirical Bayes).

The sd is the one of greatest marginal likelihood in Laplace's approximation, by the fixed-point iteration of
MacKay (1992, Neural Computation 4:415): its square is the sum of the squared entries over the number of them that
the data determine.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxeco.errors import InputError, unknown_name
from jaxeco.fitting.optimise.descent import descend
from jaxeco.fitting.optimise.multistart import BEST_ITERATIONS, Optima
from jaxeco.fitting.problem.balance import Balance
from jaxeco.fitting.problem.cost import Problem, of_guesses
from jaxeco.fitting.problem.priors import Prior
from jaxeco.fitting.problem.settings import ShrinkChoice
from jaxeco.fitting.uncertainty.covariance import Estimate, estimate_at
from jaxeco.system import Model
from jaxeco.system.domains import POSITIVE, listed
from jaxeco.system.members import numbers

_ROUNDS, _SETTLED = 50, 0.01  # in logs of the sd
# Entries that the data give no sign of shrink without end. They stop at this share of the first sd.
_LEAST_SHARE = 1e-3
_REFIT_FALL, _REFIT_ITERATIONS, _REFIT_RTOL = 1e-3, 15, 1e-6  # the next round goes on from where this one stops


def checked_shrink(model: Model, shrink: ShrinkChoice) -> dict[str, float | None]:
    """Each array's sd, or None if the data are to choose it."""
    given = dict(shrink) if isinstance(shrink, Mapping) else dict.fromkeys(listed(shrink))
    arrays = [name for name, value in model.params.items() if np.size(value) > 1]
    for name, sd in given.items():
        if name not in arrays:
            raise InputError(f"in shrink: {unknown_name('array of parameters', name, arrays, model.name)}")
        if sd is not None and numbers(sd, f"the sd that shrinks {name!r}", POSITIVE).shape:
            raise InputError(f"shrink takes one sd for {name!r}; for a prior on each entry, use priors")
    return {name: None if sd is None else float(sd) for name, sd in given.items()}


def first_sds(problem: Problem, names: list[str]) -> dict[str, float]:
    """Weak ones, for the search: the size at which a typical entry would move a rate as fast as the counts change."""
    unknowns, sds = problem.unknowns, {}
    values = unknowns.values(unknowns.guess)
    effects = Balance(problem.changes, values).effects(np.ones(problem.model.traced.equations.params.size))
    for name in names:
        own = effects[unknowns.entries[_members(problem, name)]]
        if not (own := own[np.isfinite(own) & (own > 0)]).size:
            raise InputError(
                f"the rates give no size for {name!r}; give the sd to shrink it with, as {{{name!r}: 0.1}}"
            )
        sds[name] = float(problem.changes.pace / np.median(own))
    return sds


def with_likeliest_sds(optima: Optima, sds: Mapping[str, float]) -> tuple[Optima, dict[str, float]]:
    """`sds` are those that the `optima` were found with."""
    problem = dataclasses.replace(optima.problem, rtol=max(optima.problem.rtol, _REFIT_RTOL))
    u, now = optima.minima.u[:1], dict(sds)
    is_minimum = optima.minima.converged[0]
    for _ in range(_ROUNDS):
        estimate = estimate_at(problem, u[0])
        new = {name: max(_next_sd(estimate, name), _LEAST_SHARE * first) for name, first in sds.items()}
        if is_minimum and all(abs(np.log(new[name] / now[name])) < _SETTLED for name in sds):
            break
        problem, now = _with_sds(problem, new), new
        u, _, (is_minimum,), _ = descend(problem, u, tolerance=_REFIT_FALL, iterations=_REFIT_ITERATIONS)
    problem = _with_sds(optima.problem, now)
    # Optima of the weaker prior say nothing of this one's.
    minima = descend(problem, u, tolerance=problem.last_fall, iterations=BEST_ITERATIONS)
    return optima._replace(problem=problem, minima=minima, starts=of_guesses(optima.starts, slice(1))), now


def _members(problem: Problem, name: str) -> np.ndarray:
    unknowns = problem.unknowns
    return unknowns.shrunk & np.isin(unknowns.entries, unknowns.layout.positions(name))


def _next_sd(estimate: Estimate, name: str) -> float:
    own = _members(estimate.problem, name)
    determined = np.sum(1 - estimate.owed_to_shrinkage[own])
    squares = np.sum(estimate.problem.unknowns.coordinates.values(estimate.u)[own] ** 2)
    return float(np.sqrt(squares / determined)) if determined > 0 else 0.0


def _with_sds(problem: Problem, sds: Mapping[str, float]) -> Problem:
    priors = list(problem.unknowns.priors)
    for name, sd in sds.items():
        for i in np.flatnonzero(_members(problem, name)):
            priors[i] = Prior("normal", 0.0, sd)
    return dataclasses.replace(problem, unknowns=dataclasses.replace(problem.unknowns, priors=tuple(priors)))
