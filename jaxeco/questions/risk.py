"""`extinction_risk`: the probability of falling below a threshold by a given time."""

import math
from collections.abc import Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxeco.dynamics.trajectories.first_passage import FirstPassage
from jaxeco.dynamics.trajectories.stepping import Run
from jaxeco.errors import InputError
from jaxeco.execution import each
from jaxeco.execution.interception import interceptable
from jaxeco.execution.memory import require_memory
from jaxeco.kinds import Question
from jaxeco.numerics import precision
from jaxeco.numerics.batched import array_module, is_traced, repeated, without_derivatives
from jaxeco.numerics.nan_safe import without_derivative
from jaxeco.questions import simulation
from jaxeco.questions.escalation import first_method, tolerance, with_retries
from jaxeco.questions.results import ByState, Risk, shaped
from jaxeco.spacing import times_until
from jaxeco.status import Status
from jaxeco.system import Model
from jaxeco.system.domains import POSITIVE, as_numbers, whole_number
from jaxeco.system.members import MOST_REPLICATES, Overrides, entries_of, gather, with_replicates
from jaxeco.system.model import with_sampling

_TIMES = 101  # for an end time alone
_STANDARD_ERRORS = 4
_BYTES_PER_VALUE = 8


@interceptable
def extinction_risk(
    model: Model,
    params: Overrides = None,
    *,
    t: ArrayLike,
    threshold: float | Mapping[str, float],
    replicates: int = 1000,
    y0: Overrides = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = simulation.MAX_STEPS,
    seed: int | None = None,
) -> Risk:
    """For each species, the probability that it has fallen below a threshold by each time.

    A species that falls below it is not removed. A share of runs has no derivative, so that is NaN.

    Args:
        model: a model with noise.
        params: values that override the defaults, by name. Extra leading axes make a batch.
        t: the times, of which the first is the start; or an end time alone.
        threshold: one abundance for every species, or a dict by species or state. Stages count as their sum.
        replicates: how many independent runs of each member.
        y0: starting values that override the model's, by name.
        rtol: as in `simulate`.
        atol: as in `simulate`.
        max_steps: as in `simulate`.
        seed: for the random numbers; 0 by default.

    Examples:
        >>> import jaxeco as je
        >>> walk = je.Model(lambda t, y, p: {"N": 0.02 * y.N}, {"N": 100.0}, diffusion=lambda t, y, p: {"N": 0.2 * y.N})
        >>> round(float(je.extinction_risk(walk, t=100, threshold=26, replicates=10_000).probability["N"][-1]), 1)
        0.5
    """
    model, count = with_sampling(model, seed), whole_number(replicates, "replicates", 1, MOST_REPLICATES)
    members, shape = gather(model, params, y0, rtol=tolerance(rtol, simulation.RTOL), atol=atol)
    if model.traced.equations.noise is None:
        raise InputError(f"{model.name} has no noise, so nothing is left to chance; give it environment= or diffusion=")
    levels, runs = _thresholds(model, threshold), math.prod(shape) * count
    is_end = not is_traced(t) and not as_numbers(t, "t").shape
    times = simulation.checked_times(
        model, times_until(float(as_numbers(t, "t")), _TIMES, whole=model.discrete) if is_end else t
    )
    simulation.check_series(model, times)
    each_run = model.traced.states.size + model.traced.equations.params.size + len(levels) * (1 + times.size / 8)
    require_memory(_BYTES_PER_VALUE * runs * each_run, f"{runs:,} runs", "use fewer replicates or members")

    plain, _ = with_replicates(without_derivatives(members), shape, count)
    limit = np.int32(whole_number(max_steps, "max_steps", 1, 10**9))
    batch = Run(plain, *repeated((without_derivatives(times), limit, np.bool_(False)), runs))
    kernel = FirstPassage(tuple(tuple(entries_of(model, name, "threshold").tolist()) for name in levels))
    thresholds = repeated(np.array(list(levels.values()), precision.real()), runs)
    method = first_method(model, members, Question.TRAJECTORY)
    fallen_by, status = with_retries(lambda method, both: each(kernel, method, *both), method, (batch, thresholds))

    xp = array_module((fallen_by, status))
    status = status.reshape(-1, count).max(axis=1)  # to leave out the runs that failed would bias the rest
    share = (fallen_by.reshape(-1, count, len(levels), 1) <= np.arange(times.size)).mean(axis=1, dtype=precision.real())
    share = xp.where((status == Status.OK)[:, None, None], share, xp.nan)
    # Agresti and Coull's: it does not vanish where no run fell, or every run did.
    padded = (share * count + _STANDARD_ERRORS**2 / 2) / (count + _STANDARD_ERRORS**2)
    error = _STANDARD_ERRORS * xp.sqrt(padded * (1 - padded) / (count + _STANDARD_ERRORS**2))
    for leaf in filter(is_traced, (*members.params, *members.start)):
        share = without_derivative(share, leaf)
    by_name = lambda values: ByState((name, shaped(values[:, i], shape)) for i, name in enumerate(levels))
    return Risk(
        shaped(status, shape), times if is_traced(times) else jax.device_put(times), by_name(share), by_name(error)
    )


def _thresholds(model: Model, given: float | Mapping[str, float]) -> dict[str, float]:
    levels = dict(given) if isinstance(given, Mapping) else dict.fromkeys(model.species, given)
    if not levels:
        raise InputError(
            f'{model.name} has no species to apply a threshold to; name states, as in threshold={{"N": 1}}'
        )
    for name, level in levels.items():
        entries_of(model, name, "threshold")
        POSITIVE.check(value := as_numbers(level, "a threshold"), "a threshold")
        if value.shape:
            raise InputError("a threshold is one number; for several, give a dict by species")
    return levels
