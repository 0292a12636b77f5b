"""From a model, a table and the settings to the problem that a fit solves."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxeco.errors import InputError
from jaxeco.fitting.filtering.arrangement import check_filter_applies, is_filtered
from jaxeco.fitting.filtering.conversion import filtered
from jaxeco.fitting.problem.changes import Changes
from jaxeco.fitting.problem.composition import Composition, as_shares
from jaxeco.fitting.problem.cost import Problem
from jaxeco.fitting.problem.design import Design, design_of
from jaxeco.fitting.problem.noise import CountingErrors, check_values, family_of, noise_of
from jaxeco.fitting.problem.nudging import knots_of
from jaxeco.fitting.problem.observables import Observable
from jaxeco.fitting.problem.priors import noise_priors
from jaxeco.fitting.problem.settings import FitSettings, SigmaChoice, treatments_of, with_treatments
from jaxeco.fitting.problem.unknowns import base_values, unknowns_of
from jaxeco.kinds import Question
from jaxeco.questions.escalation import first_method, tolerance
from jaxeco.questions.simulation import check_series
from jaxeco.system import Model
from jaxeco.system.members import gather
from jaxeco.tables.counts import Counts

RTOL = 1e-9
# Steps allowed at first, beyond one per output. A run that needs more moves much faster than it was sampled.
_STEPS, _STEPS_PER_TIME = 400, 4


def problem_of(model: Model, known: Mapping[str, Observable], counts: Counts, settings: FitSettings) -> Problem:
    members, _ = gather(model, None, None, rtol=tolerance(settings.rtol, RTOL), atol=settings.atol)
    method = first_method(model, members, Question.FIT)
    design = design_of(model, known, counts, settings.absent, settings.t0)
    for times in design.times:
        check_series(model, times)
    check_whole_steps(model, design)
    design, noise = with_noise(
        design, settings.errors, settings.sigma, settings.separate is True and len(design.times) > 1
    )
    if has_filter := is_filtered(model, settings.process_noise):
        check_filter_applies(model, noise)
    treated = settings._replace(params=with_treatments(settings.params, counts))
    levels, knots = design, knots_of(model.traced.equations, design)
    if isinstance(noise, Composition):  # Shares give a run no level to be nudged towards.
        levels, knots = _at_guessed_total(model, design, treated), np.zeros_like(knots)
    unknowns = unknowns_of(model, levels, treated, list(treatments_of(counts)), noise)
    steps = _STEPS + _STEPS_PER_TIME * design.times.shape[1] + model.discrete * int(design.spans.max())
    rtol, atol = float(members.rtol[0]), float(members.atol[0])
    problem = Problem(
        model, design, unknowns, noise, method, rtol, atol, steps, knots, Changes(method.equations, levels)
    )
    if has_filter:
        return filtered(problem, settings)
    noise_priors(noise.estimated, unknowns.layout, settings.priors)  # Only the posterior uses them.
    return problem


def check_whole_steps(model: Model, design: Design) -> None:
    if model.discrete and (between := design.times[design.times % 1 != 0]).size:
        raise InputError(f"{model.name} is a map, so the times must be whole numbers of its steps, not {between[0]:g}")


def with_noise(
    design: Design, errors: str, sigma: SigmaChoice, by_experiment: bool = False
) -> tuple[Design, CountingErrors]:
    """The design as these errors see it, and the errors."""
    if family_of(errors) != "composition":
        return design, noise_of(design, errors, sigma, by_experiment)
    check_values(design, "composition")
    design = as_shares(design)
    return design, Composition.of(noise_of(design, errors, sigma, by_experiment), design)


def _at_guessed_total(model: Model, design: Design, settings: FitSettings) -> Design:
    """Shares as abundances, for the first guesses: as if their total stayed that of the guessed start."""
    starts = base_values(model, design, settings.params, settings.y0)[0][:, model.traced.equations.params.size :]
    totals = starts[:, [entry for observable in design.observables for entry in observable.entries]].sum(axis=1)
    return dataclasses.replace(design, values=design.values * np.where(totals > 0, totals, 1)[design.experiment])
