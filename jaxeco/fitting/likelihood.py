"""`log_likelihood`: how probable a table is, as a pure function of the parameters."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.errors import InputError
from jaxeco.fitting.problem.assembly import RTOL, counts_of
from jaxeco.fitting.problem.design import Design, design_of
from jaxeco.fitting.problem.noise import noise_of
from jaxeco.fitting.problem.observables import Functions, observables_of
from jaxeco.fitting.problem.settings import with_treatments
from jaxeco.numerics.batched import array_module, is_traced
from jaxeco.questions.escalation import tolerance
from jaxeco.questions.simulation import simulate
from jaxeco.system import Model
from jaxeco.system.members import Member, Overrides, apart, checked, gather


def log_likelihood(
    model: Model,
    data: Any,
    params: Overrides = None,
    *,
    y0: Overrides = None,
    errors: str = "lognormal",
    sigma: Any = None,
    observe: Mapping[str, str] | None = None,
    observables: Functions = None,
    time: str | None = None,
    by: Any = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    absent: Any = None,
    t0: float | None = None,
    rtol: Any = None,
    atol: Any = None,
) -> Array:
    """The log density of the observations, for `jit`, `vmap` and `grad` in `params`, `y0` and `sigma`.

    The arguments are those of `fit`. Extra leading axes make a batch; with several experiments the last of them
    runs over the experiments, as in `Fit.y0`, and is summed. Without `sigma`, the likeliest is used. The result is
    NaN where the model cannot be run.
    """
    known = observables_of(checked(model), observables)
    counts = counts_of(model, known, data, observe=observe, time=time, by=by, where=where, sheet=sheet)
    design = design_of(model, known, counts, absent, t0)
    noise = noise_of(design, errors, sigma)
    if noise.estimated and not noise.gaussian:
        raise InputError("negbin errors need sigma here; a fit's own is in its .sigma")
    params, y0 = apart(model, params, y0)
    options = {"rtol": tolerance(rtol, RTOL), "atol": atol}
    members, shape = gather(model, with_treatments(params, counts), y0, **options)
    batch, rows = _by_experiment(shape, len(design.experiments))
    own = lambda e: jax.tree.map(lambda leaf: leaf[rows[:, e]], members)
    parts = [_predicted(model, design, e, own(e), noise.logged, options) for e in range(rows.shape[1])]
    predicted = array_module(parts).concatenate(parts, axis=1)
    with np.errstate(all="ignore"):  # a run that failed is NaN throughout
        sigmas = noise.likeliest(predicted, design.values)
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


def _predicted(model: Model, design: Design, e: int, members: Member, logged: bool, options: dict[str, Any]) -> Any:
    """A row per member, of the predictions for one experiment's observations."""
    layout, times, own = model.traced.states, design.times[e], design.experiment == e
    start = layout.join(members.start) * ~design.absent[e]
    y0 = {layout.entries[i]: start[:, i] for i in np.flatnonzero(members.overridden[0] | design.absent[e])}
    run = simulate(model, dict(zip(model.params, members.params, strict=True)), t=times, y0=y0, **options)
    flat = lambda states: layout.join([states[name] for name in layout.names])
    y, log_y = (jnp.broadcast_to(flat(states), (len(start), times.size, layout.size)) for states in (run.y, run.log_y))
    series = lambda *one: jnp.stack([o.along(logged, times, *one) for o in design.observables], -1)
    predicted = jax.vmap(series)(y, log_y, members.params)[:, design.moment[own], design.observable[own]]
    return predicted if is_traced(predicted) else np.asarray(predicted)
