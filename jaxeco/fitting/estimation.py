"""`fit`: the parameters and starting values that best explain a table of counts."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxeco.errors import InputError
from jaxeco.execution.progress import progress_bar
from jaxeco.fitting.assembly import problem_of
from jaxeco.fitting.optimise.apart import search_apart
from jaxeco.fitting.optimise.descent import descend
from jaxeco.fitting.optimise.multistart import BEST_ITERATIONS, ROUNDS, Optima, search
from jaxeco.fitting.optimise.starts import MOST_STARTS, natural_units
from jaxeco.fitting.problem.cost import Problem, put_guesses
from jaxeco.fitting.problem.observables import ObservableFunctions, observables_of
from jaxeco.fitting.problem.settings import (
    AbsentSpecies,
    BoundsByName,
    FitSettings,
    NameOrNames,
    ProcessNoise,
    ShrinkChoice,
    SigmaChoice,
)
from jaxeco.fitting.result import Fit
from jaxeco.fitting.shrinkage import checked_shrink, first_sds, with_likeliest_sds
from jaxeco.fitting.tabulation import fit_of
from jaxeco.fitting.uncertainty.covariance import Estimate, estimate_at
from jaxeco.system import Model
from jaxeco.system.domains import checked_seed, listed, whole_number
from jaxeco.system.members import Overrides, checked
from jaxeco.system.model import with_solver
from jaxeco.system.solvers import SolverChoice
from jaxeco.tables.counts import read_counts
from jaxeco.tables.sheets import Table

# A parameter gives up the sign of its guess only for this fall in cost, which chance gives once in a thousand.
_COMPELLING = 10.8
_BETTER = 1e-3  # a fall in cost that marks another optimum


def fit(
    model: Model,
    data: Table,
    free: NameOrNames = None,
    *,
    params: Overrides = None,
    y0: Overrides = None,
    fixed: NameOrNames = None,
    bounds: BoundsByName = None,
    priors: Mapping[str, str] | None = None,
    shrink: ShrinkChoice = None,
    errors: str = "lognormal",
    sigma: SigmaChoice = None,
    process_noise: ProcessNoise = False,
    observe: Mapping[str, str | Sequence[str]] | None = None,
    observables: ObservableFunctions = None,
    time: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | int | None = None,
    separate: NameOrNames | bool = None,
    shared: NameOrNames = None,
    absent: AbsentSpecies = None,
    t0: float | None = None,
    starts: int | Mapping[str, ArrayLike] = 64,
    seed: int = 0,
    rtol: float | None = None,
    atol: float | None = None,
    solver: SolverChoice = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model to observations, from many starts at once. By default it minimises the squared log residuals.

    Args:
        model: the model, with or without delays.
        data: a path to a text file or a workbook, a DataFrame or a Dataset, wide or long.
        free: the parameters and states (their starting values) to estimate; by default all.
        params, y0: guesses for what is free, and values for what is not. A list gives one per experiment.
        fixed: names to take out of `free`.
        bounds: name -> `(low, high)`, with None for no bound. Without bounds or a domain in the model, a parameter
            keeps the sign of its guess unless the data plainly demand the other.
        priors: name -> `"normal(1, 0.5)"`, `"lognormal(0, 1)"` or `"uniform(0, 2)"`. The fit is then the mode.
        shrink: arrays of parameters, such as a matrix of interactions, whose entries are drawn towards zero as far as
            the data favour; or name -> the sd of the normal prior that does so. A diagonal is left alone.
        errors: `"lognormal"`, `"normal"`, `"poisson"`, `"negbin"`, or `"composition"` for counts known only as shares.
        sigma: the size of the errors. By default one is estimated; `"each"` estimates one per observable, and a
            number, or a dict of them by observable, fixes it.
        process_noise: `True` adds white noise to the log abundances, of one estimated size, and fits by an extended
            Kalman filter. `"each"` estimates a size per state, and a number, or a dict of them by state, fixes it. A
            model that has Gaussian noise of its own is always filtered.
        observe: state or observable -> its column, or its label in a long table, where the names differ. A
            list gives one for each experiment.
        observables: name -> `function(t, y, p)`, for what was counted if that is not a state or a species.
        time, by, where, sheet: the column of times (or its parts), the columns that tell experiments apart,
            column -> the value of the rows to keep, and the sheet of a workbook; each only if the default is not right.
        separate: parameters to estimate for each experiment by itself. `True` fits each experiment wholly on
            its own, with its own sigma; see `Fit.by_experiment`.
        shared: states whose starting value is the same in every experiment.
        absent: the species that were left out, or experiment -> those. By default, a species that was counted is
            absent from any experiment in which it was never seen.
        t0: the time of the starting values; by default each experiment's first observation.
        starts: how many starts to draw about the guess, or name -> the values to start from, and no others. A fit
            of over 60 unknowns draws fewer in proportion, and stops once they agree.
        seed: the same seed gives the same fit.
        rtol, atol: as in `simulate`; `rtol` is 1e-9 by default.
        solver: an adaptive diffrax solver, such as `diffrax.Tsit5()`, or its name, in place of the built-in steps.
            The fit's profiles, bands and draws use it too.
        progress: whether to show a bar; by default in a terminal or a notebook.

    Examples:
        >>> import jaxeco as je
        >>> decay = je.Model(lambda t, y, p: {"N": -p.d * y.N}, {"N": 1.0}, {"d": 1.0})
        >>> halving = je.fit(decay, {"day": [0, 1, 2, 3], "N": [80, 40, 20, 10]})
        >>> round(halving.params["d"], 4), round(halving.y0["N"], 4)
        (0.6931, 80.0)
    """
    model = with_solver(checked(model), solver)
    known = observables_of(model, observables)
    seed = checked_seed(seed)
    starts = starts if isinstance(starts, Mapping) else whole_number(starts, "starts", 1, MOST_STARTS)
    free, fixed, shared = (None if x is None else listed(x) for x in (free, fixed, shared))
    if separate is True and shared:
        raise InputError(
            "experiments that are each fitted on their own share nothing; name what is to be separate instead"
        )
    apart = (separate or None) if separate is None or isinstance(separate, bool) else listed(separate)
    settings = FitSettings(
        free, fixed, apart, shared, params, y0, bounds, priors, errors, sigma, absent, t0, rtol, atol
    )
    settings = settings._replace(shrink=checked_shrink(model, shrink), process_noise=process_noise)
    counts = read_counts(
        data,
        list(known),
        observe=observe,
        time=time,
        by=by,
        where=where,
        parameters=model.traced.params.entries,
        free=free or (),
        sheet=sheet,
    )
    solve = partial(_solve, partial(problem_of, model, known, counts), starts=starts, seed=seed, progress=progress)
    estimate, optima, solved = solve(settings)
    if pressed := _pressed_against_zero(estimate):
        with suppress(InputError):  # no start could be run
            other = solve(settings._replace(signed=pressed, shrink=solved.shrink))  # Costs compare under one prior.
            if other.estimate.cost < estimate.cost - _COMPELLING:
                estimate, optima, solved = other
    result = fit_of(estimate, optima, counts, solved, seed)
    for text in result.warnings:
        warnings.warn(text, stacklevel=2)
    return result


class _Solution(NamedTuple):
    estimate: Estimate
    optima: Optima
    settings: FitSettings  # with what the data were left to settle


def _solve(
    assemble: Callable[[FitSettings], Problem],
    settings: FitSettings,
    *,
    starts: int | Mapping[str, ArrayLike],
    seed: int,
    progress: bool | None,
) -> _Solution:
    problem, shrink = assemble(settings), dict(settings.shrink or {})
    units, sds = natural_units(problem), first_sds(problem, [name for name, sd in shrink.items() if sd is None])
    if units or sds:
        problem = assemble(settings := settings._replace(units=units, shrink=shrink | sds))
    if problem.unknowns.are_apart and not isinstance(starts, Mapping):
        with progress_bar(len(problem.design.experiments), "experiments", progress) as tick:
            optima = search_apart(problem, starts, seed, tick)
    else:
        with progress_bar(ROUNDS, "rounds at most", progress) as tick:
            optima = search(problem, starts, seed, tick, is_last=not sds)
    if sds:
        optima, sds = with_likeliest_sds(optima, sds)
        settings = settings._replace(shrink=shrink | sds)
    estimate = estimate_at(optima.problem, optima.minima.u[0])
    if (estimate.runaway & (estimate.centre != estimate.u)).any():
        # The cost is flat where a size of noise is near zero, so a search that overshoots to there does not come back.
        problem = optima.problem
        again = descend(problem, estimate.centre[None], tolerance=Problem.last_fall, iterations=BEST_ITERATIONS)
        if again.converged[0] and again.cost[0] < estimate.cost - _BETTER:
            put_guesses(optima.minima, np.zeros(1, int), again)
            estimate = estimate_at(problem, again.u[0])
    return _Solution(estimate, optima, settings)


def _pressed_against_zero(estimate: Estimate) -> list[int]:
    """The entries that ran to zero while the cost was still falling, and that only their guess keeps from crossing."""
    unknowns = estimate.problem.unknowns
    ran_to_zero = estimate.runaway & (estimate.u < 0)
    still_falling = estimate.fall_without_bounds > _COMPELLING / 2
    pressed = unknowns.sign_assumed & ran_to_zero & still_falling
    return sorted(set(unknowns.entries[np.flatnonzero(pressed)].tolist()))
