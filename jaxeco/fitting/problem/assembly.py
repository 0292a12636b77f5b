"""From a model, a table and the settings to the problem that a fit solves."""

from collections.abc import Mapping
from typing import Any

from jaxeco.fitting.problem.cost import Problem
from jaxeco.fitting.problem.design import design_of
from jaxeco.fitting.problem.noise import noise_of
from jaxeco.fitting.problem.observables import Observable
from jaxeco.fitting.problem.settings import Settings, with_treatments
from jaxeco.fitting.problem.unknowns import unknowns_of
from jaxeco.kinds import Question
from jaxeco.questions.escalation import first_method, tolerance
from jaxeco.questions.simulation import check_series
from jaxeco.system import Model
from jaxeco.system.members import gather
from jaxeco.tables.counts import Counts, read_counts

RTOL = 1e-9
# Steps allowed at first, beyond one per output. A run that needs more moves much faster than it was sampled.
_STEPS, _STEPS_PER_TIME = 400, 4


def counts_of(model: Model, known: Mapping[str, Observable], data: Any, **reading: Any) -> Counts:
    return read_counts(data, list(known), parameters=model.traced.params.entries, **reading)


def problem_of(model: Model, known: Mapping[str, Observable], counts: Counts, settings: Settings) -> Problem:
    members, _ = gather(model, None, None, rtol=tolerance(settings.rtol, RTOL), atol=settings.atol)
    design = design_of(model, known, counts, settings.absent, settings.t0)
    for times in design.times:
        check_series(model, times)
    noise = noise_of(design, settings.errors, settings.sigma)
    treated = settings._replace(params=with_treatments(settings.params, counts))
    unknowns = unknowns_of(model, design, treated, list(with_treatments(None, counts)), noise.logged)
    method, steps = first_method(model, members, Question.FIT), _STEPS + _STEPS_PER_TIME * design.times.shape[1]
    return Problem(model, design, unknowns, noise, method, float(members.rtol[0]), float(members.atol[0]), steps)
