"""The filter's log likelihood as a pure function of the parameters, the starting values and the sizes of the noise."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxeco.errors import InputError
from jaxeco.execution.kept_programs import kept_call
from jaxeco.fitting.filtering.arrangement import Rows, added_noise, form_of
from jaxeco.fitting.filtering.filtered_problem import each_its_own
from jaxeco.fitting.filtering.kalman import FilterInputs, FilterSetup, forecasts
from jaxeco.fitting.filtering.motion import FilterForm
from jaxeco.fitting.problem.design import Design
from jaxeco.fitting.problem.noise import CountingErrors
from jaxeco.fitting.problem.predictions import Observables
from jaxeco.fitting.problem.settings import ProcessNoise
from jaxeco.numerics import precision
from jaxeco.numerics.batched import array_module, directional, is_traced, nan_unless, without_derivatives
from jaxeco.questions.simulation import MAX_STEPS
from jaxeco.system import Model
from jaxeco.system.members import Member


def filtered_log_density(
    model: Model, design: Design, errors: CountingErrors, process_noise: ProcessNoise, members: Member, own: np.ndarray
) -> Array:
    """A row for each row of `own`, which has the member of each experiment; and a column for each observation."""
    equations, real = model.traced.equations, precision.real()
    xp = array_module((members, errors.known, process_noise))
    flat = xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in (*members.params, *members.start)], axis=1)
    flat = xp.where(np.pad(design.absent, ((0, 0), (equations.params.size, 0))), 0, flat[own])
    form = form_of(equations, design, errors.logged, _starts(model, design, members))
    added = added_noise(model, form, process_noise)
    if errors.known is None or added.known is None:
        raise InputError(
            "with process noise, log_likelihood needs numbers for sigma, and for process_noise if that is given; "
            "a fit's own are in its .sigma and .process_noise"
        )
    sizes = xp.stack([*errors.known, *added.known])
    values = xp.concatenate([flat, xp.broadcast_to(sizes, (*own.shape, sizes.size))], axis=-1).astype(real)
    sigma_of, rows, first_size = np.zeros(len(design.observables), np.int32), Rows.of(design), flat.shape[-1]
    sigma_of[design.observable] = first_size + errors.group
    added_of = np.where(added.size_of < 0, -1, first_size + len(errors.names) + added.size_of).astype(np.int32)
    setup = sigma_of[:0], np.bool_(errors.logged), sigma_of, added_of, members.rtol[0], np.int32(MAX_STEPS)
    levels, is_limit = rows.counts(design, errors, design.values)
    counts = values[0], values[0, :, :0], rows.times.astype(real), levels, is_limit, np.zeros(len(levels), bool)
    static = form, design.observables
    found = xp.asarray(kept_call(_by_member, static, FilterSetup._make(setup), FilterInputs._make(counts), values))
    predicted, variance = (found[:, :, part][:, design.experiment, rows.row, design.observable] for part in range(2))
    with np.errstate(all="ignore"):  # a run that failed is NaN throughout
        densities = each_its_own(errors).log_density(
            predicted, design.values, (variance + errors.known[errors.group] ** 2) ** 0.5
        )
    return jnp.asarray(densities) * nan_unless(members.valid[own].all(axis=1, keepdims=True))


def _starts(model: Model, design: Design, members: Member) -> np.ndarray:
    """Where the given ones are not known yet, the model's own stand for them."""
    given = without_derivatives(members.start)
    leaves = [
        own[None] if is_traced(leaf) else np.asarray(leaf)
        for leaf, own in zip(given, model.traced.starts.values(), strict=True)
    ]
    return np.concatenate([leaf.min(axis=0).ravel() for leaf in leaves]) * ~design.absent


def _by_member(
    form: FilterForm, observables: Observables, setup: FilterSetup, counts: FilterInputs, values: Array
) -> Array:
    """`counts` has an axis of experiments, and `values` one of members before that."""
    one = lambda inputs: _forecasts(form, observables, setup, inputs._replace(values=None), inputs.values)
    return lax.map(lambda own: lax.map(one, counts._replace(values=own)), values)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _forecasts(
    form: FilterForm, observables: Observables, setup: FilterSetup, counts: FilterInputs, values: Array
) -> Array:
    return forecasts(form, observables, setup, counts._replace(values=values))[0]


@_forecasts.defjvp
def _forecasts_with_derivative(
    form: FilterForm,
    observables: Observables,
    primals: tuple[FilterSetup, FilterInputs, Array],
    tangents: tuple[object, object, Array],
) -> tuple[Array, Array]:
    """By every entry at once, so that `grad` need not pass backwards through the loops."""
    setup, counts, values = primals
    run = lambda values: forecasts(form, observables, setup, counts._replace(values=values))
    found, derivatives, _ = directional(run, values, jnp.eye(values.size))
    return found, jnp.tensordot(tangents[2], jnp.where(found == -jnp.inf, 0, derivatives), 1)
