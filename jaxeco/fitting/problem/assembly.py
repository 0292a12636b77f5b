"""From a model, a table and the settings to the problem that a fit solves."""

from collections.abc import Mapping

from jaxeco.fitting.problem.cost import Problem
from jaxeco.fitting.problem.design import design_of
from jaxeco.fitting.problem.noise import noise_of
from jaxeco.fitting.problem.observables import Observable
from jaxeco.fitting.problem.settings import FitSettings, treatments_of, with_treatments
from jaxeco.fitting.problem.unknowns import unknowns_of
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
    noise = noise_of(design, settings.errors, settings.sigma)
    treated = settings._replace(params=with_treatments(settings.params, counts))
    unknowns = unknowns_of(model, design, treated, list(treatments_of(counts)), noise)
    steps = _STEPS + _STEPS_PER_TIME * design.times.shape[1]
    return Problem(model, design, unknowns, noise, method, float(members.rtol[0]), float(members.atol[0]), steps)
