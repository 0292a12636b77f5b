"""`log_likelihood`: how probable a table is, as a pure function of the parameters."""

import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.errors import InputError
from jaxeco.fitting.assembly import RTOL, check_whole_steps, with_noise
from jaxeco.fitting.filtering.arrangement import check_filter_applies, is_filtered
from jaxeco.fitting.filtering.density import filtered_log_density
from jaxeco.fitting.problem.design import Design, design_of
from jaxeco.fitting.problem.observables import ObservableFunctions, observables_of
from jaxeco.fitting.problem.settings import AbsentSpecies, ProcessNoise, SigmaChoice, with_treatments
from jaxeco.kinds import Question, require
from jaxeco.numerics.batched import array_module, is_traced, take
from jaxeco.questions.escalation import tolerance
from jaxeco.questions.simulation import simulate
from jaxeco.system import Model
from jaxeco.system.members import Member, Overrides, gather, params_and_starts
from jaxeco.tables.counts import read_counts
from jaxeco.tables.sheets import Table


def log_likelihood(
    model: Model,
    data: Table,
    params: Overrides = None,
    *,
    y0: Overrides = None,
    errors: str = "lognormal",
    sigma: SigmaChoice = None,
    process_noise: ProcessNoise = False,
    observe: Mapping[str, str | Sequence[str]] | None = None,
    observables: ObservableFunctions = None,
    time: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | int | None = None,
    absent: AbsentSpecies = None,
    t0: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
) -> Array:
    """The log density of the observations, for `jit`, `vmap` and `grad` in `params`, `y0` and `sigma`.

    The arguments are those of `fit`. Extra leading axes make a batch; with several experiments the last of them
    runs over the experiments, as in `Fit.y0`, and is summed. Without `sigma`, the likeliest is used. The result is
    NaN where the model cannot be run. A model with Gaussian noise, or with `process_noise`, is filtered from exactly
    `y0`; `sigma` and `process_noise` must then be numbers, and can be differentiated by.
    """
    require(model, Question.FIT)
    known = observables_of(model, observables)
    counts = read_counts(
        data,
        list(known),
        observe=observe,
        time=time,
        by=by,
        where=where,
        parameters=model.traced.params.entries,
        free=list(params) if isinstance(params, Mapping) else (),
        sheet=sheet,
    )
    design, noise = with_noise(design_of(model, known, counts, absent, t0), errors, sigma)
    check_whole_steps(model, design)
    if has_filter := is_filtered(model, process_noise):
        check_filter_applies(model, noise)
    if noise.estimated and not noise.gaussian:
        raise InputError("negbin errors need sigma here; a fit's own is in its .sigma")
    params, y0 = params_and_starts(model, params, y0)
    rtol = tolerance(rtol, RTOL)
    members, shape = gather(model, with_treatments(params, counts), y0, rtol=rtol, atol=atol)
    batch, rows = _by_experiment(shape, len(design.experiments))
    if has_filter:
        return filtered_log_density(model, design, noise, process_noise, members, rows).sum(axis=1).reshape(batch)
    parts = [_predicted(model, design, e, take(members, own), noise.logged, rtol, atol) for e, own in enumerate(rows.T)]
    predicted = array_module(parts).concatenate(parts, axis=1)
    with np.errstate(all="ignore"):  # a run that failed is NaN throughout
        sigmas = noise.likeliest_sigma(predicted, design.values)
        return jnp.asarray(noise.log_density(predicted, design.values, sigmas).sum(axis=1).reshape(batch))


def _by_experiment(shape: tuple[int, ...], count: int) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape of the result, and for each of its items and each experiment, which member to run."""
    shape = (*shape, 1) if count == 1 or not shape else shape
    if shape[-1] not in (1, count):
        raise InputError(
            f"the last batch axis runs over the {count} experiments, but the batch has shape {shape}; "
            "for values that they share, add an axis with [:, None]"
        )
    rows = np.arange(math.prod(shape)).reshape(-1, shape[-1])
    return shape[:-1], np.broadcast_to(rows, (len(rows), count))


def _predicted(
    model: Model, design: Design, experiment: int, members: Member, logged: bool, rtol: float, atol: float | None
) -> np.ndarray | Array:
    """A row per member, of the predictions for one experiment's observations."""
    layout, times, absent = model.traced.states, design.times[experiment], design.absent[experiment]
    start = layout.join(members.start) * ~absent
    y0 = {layout.entries[i]: start[:, i] for i in np.flatnonzero(members.overridden[0] | absent)}
    params = dict(zip(model.params, members.params, strict=True))
    run = simulate(model, params, t=times, y0=y0, rtol=rtol, atol=atol)

    def flat(states: Mapping[str, Array]) -> Array:
        joined = layout.join([states[name] for name in layout.names])
        return jnp.broadcast_to(joined, (len(start), times.size, layout.size))

    series = lambda y, log_y, p: jnp.stack([o.along(logged, times, y, log_y, p) for o in design.observables], -1)
    every_series = jax.vmap(series)(flat(run.y), flat(run.log_y), members.params)
    own = design.experiment == experiment
    predicted = every_series[:, design.time_index[own], design.observable[own]]
    return predicted if is_traced(predicted) else np.asarray(predicted)
