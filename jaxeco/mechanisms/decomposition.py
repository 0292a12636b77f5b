"""`decompose`: an invasion rate as a sum of mechanisms."""

import dataclasses
from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
from jaxtyping import Array

from jaxeco.dynamics.community import Community
from jaxeco.errors import InputError
from jaxeco.execution import dispatch, with_derivatives
from jaxeco.execution.dispatch import Cases
from jaxeco.execution.interception import interceptable
from jaxeco.integrate.stepper import Method
from jaxeco.kinds import Question, require
from jaxeco.mechanisms.factors import Factors, GrowthFormula, Partition, partition_for
from jaxeco.mechanisms.results import Decomposition, by_name, columns, first_failure, flat, only_where
from jaxeco.mechanisms.sampling import Contributions, TermsOnCycleWithDerivatives, TermsOnOrbit
from jaxeco.mechanisms.species import compared
from jaxeco.mechanisms.stochastic import TermsUnderNoise, TermsUnderNoiseWithDerivatives
from jaxeco.mechanisms.terms import COVARIANCE, NONLINEARITY, term_names, total_of
from jaxeco.numerics.batched import array_module, blank, without_derivatives
from jaxeco.questions import invasion_rate
from jaxeco.questions.escalation import Statuses, tolerance, with_retries
from jaxeco.questions.invasion import invader_entries
from jaxeco.questions.residents import RTOL, communities, find_attractors
from jaxeco.questions.results import Invasion, shaped
from jaxeco.status import Kind, Status
from jaxeco.system import Model
from jaxeco.system.domains import NONNEGATIVE, as_numbers, listed
from jaxeco.system.members import Overrides, entries_of, gather
from jaxeco.system.model import with_sampling

_ComparedWith = str | Iterable[str] | Mapping[str, float] | None


@interceptable
def decompose(
    model: Model,
    params: Overrides = None,
    *,
    invader: str,
    factors: Factors | None = None,
    growth: GrowthFormula | None = None,
    residents: _ComparedWith = None,
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
    duration: float | None = None,
) -> Decomposition:
    """Split an invasion rate into fluctuation-free, relative-nonlinearity and storage-effect terms.

    Ellner, Snyder, Adler & Hooker (2019), Ecology Letters 22:3. Growth g(E, C) is averaged over the
    residents' attractor with each factor either fluctuating or held at its mean:

        fluctuation-free        e0 = g(<E>, <C>)
        nonlinearity in E       eE = <g(E, <C>)> - e0, and likewise for C
        variances of E and C    g# - e0 - eE - eC, where g# averages over all pairs (E(t), C(t'))
        covariance of E and C   <g(E, C)> - g#, the storage effect

    Each term is the invader's less the residents'. They add up to the invasion rate. What pulses add to the
    log of a species, or take from it, is the term "pulses".

    Args:
        model: the model.
        params: values that override the defaults, by name. Extra leading axes make a batch.
        invader: the species that is rare.
        factors: name -> a state or a list of states, where "t" stands for the seasons. By default the seasons
            and the environment's variables are "environment", and all states together are "competition". What is left
            out is held at its mean, and its effect is the term "remainder".
        growth: for factors of your own making: `growth(factors, p)` returns per-capita growth by species.
            A factor is then one state's name or a function of `(t, y, p)`.
        residents: whom to compare the invader with. By default the mean of all other species that persist.
            A dict gives each a weight instead.
        absent: other species to leave out.
        y0: starting values that override the model's, by name.
        rtol: the relative error allowed per step; 1e-9 by default.
        atol: an absolute error allowed as well, for states not stepped in logs; none by default.
        seed: for the random numbers of a model with noise; 0 by default.
        duration: the length of an average under noise or chaos; by default, long enough for a small error.
    """
    model = with_sampling(model, seed, duration)
    members, _ = gather(model, params, y0, rtol=tolerance(rtol, RTOL), atol=atol)
    require(model, Question.MECHANISMS)
    absent = listed(absent)
    gone = invader_entries(model, invader) | entries_of(model, absent, "absent")
    weights = _weights(model, residents, gone)
    partition = partition_for(model, [invader, *weights], factors, growth)

    invasion = invasion_rate(model, params, invader=invader, absent=absent, y0=y0, rtol=rtol, atol=atol)
    ask = partial(_ask, partition, np.array(list(weights.values())), not isinstance(residents, Mapping))
    (contributions, kind), status = with_retries(ask, *communities(model, Question.MECHANISMS, members, gone))
    return _result(term_names(partition), invasion, contributions, kind, status)


def _weights(model: Model, residents: _ComparedWith, gone: np.ndarray) -> dict[str, float]:
    names = compared(model, residents, gone)
    if not isinstance(residents, Mapping):
        return dict.fromkeys(names, 1.0)
    for name, weight in residents.items():
        what = f"the weight of {name!r}"
        if as_numbers(weight, what).shape:
            raise InputError(f"{what} must be one number")
        NONNEGATIVE.check(as_numbers(weight, what), what)
    return {name: float(weight) for name, weight in residents.items()}


def _ask(
    partition: Partition, weights: np.ndarray, average: bool, method: Method, batch: Community
) -> tuple[tuple[Contributions, Array], Array]:
    """The contributions on each moving attractor, the attractors' kinds, and the statuses."""
    search = find_attractors(method, batch)
    xp, is_log = array_module(search), method.equations.is_log
    invader, residents = np.array(partition.species[0]), np.array(partition.species)[1:]
    persisting = xp.where(is_log, search.presence.sign != 0, (search.latest.rows != 0).any(axis=1))
    resident_weights = (persisting[:, None, :] & residents).any(axis=2) * weights.astype(search.elapsed.dtype)
    if average:
        resident_weights = resident_weights / xp.maximum(resident_weights.sum(axis=1, keepdims=True), 1)
    if invader.sum() > 1 or not is_log[invader].all():
        method = dataclasses.replace(method, invader_stages=tuple(np.flatnonzero(invader).tolist()))

    kind = xp.where(search.status == Status.OK, search.kind, Kind.UNDECIDED)
    is_moving = (kind == Kind.CYCLE) | (kind == Kind.APERIODIC) | (kind == Kind.STOCHASTIC)
    is_noisy = method.equations.noise is not None
    unknown = blank(len(kind), len(term_names(partition)))
    otherwise = Contributions(unknown, unknown, unknown), search.status
    arguments = without_derivatives(batch), search, resident_weights
    found, status = dispatch(
        [(True, TermsUnderNoise(partition) if is_noisy else TermsOnOrbit(partition))],
        is_moving,
        method,
        arguments,
        otherwise,
    )
    answered = xp.where(status == Status.OK, kind, Kind.UNDECIDED)
    on_cycle = Kind.CYCLE, TermsOnCycleWithDerivatives(partition)
    cases: Cases = [(Kind.STOCHASTIC, TermsUnderNoiseWithDerivatives(partition)) if is_noisy else on_cycle]
    return (with_derivatives(found, cases, answered, method, batch, search, resident_weights), kind), status


def _result(
    names: list[str], invasion: Invasion, found: Contributions, kind: Array, own_status: Statuses
) -> Decomposition:
    shape = invasion.status.shape
    rate, rate_error = flat(invasion.rate, shape)[:, None], flat(invasion.error, shape)[:, None]
    xp = array_module((rate, found))
    status = first_failure(columns([invasion.status, own_status.reshape(shape)], shape))

    def by_kind(on_point: Array | float, on_orbit: Array) -> Array:
        """On a point nothing fluctuates, so the first term is all that there is."""
        first_alone = xp.where(np.arange(len(names)) == 0, on_point, 0)
        return only_where(status == Status.OK, xp.where((kind == Kind.POINT)[:, None], first_alone, on_orbit))

    # On a cycle the terms must add up to the rate that was found without them.
    discrepancy = xp.abs((found.invader - found.residents).sum(axis=1, keepdims=True) - rate)
    error = by_kind(rate_error, found.error + xp.where((kind == Kind.CYCLE)[:, None], rate_error + discrepancy, 0))
    invader, residents = by_kind(rate, found.invader), by_kind(0.0, found.residents)
    terms = invader - residents
    return Decomposition(
        status=shaped(status, shape),
        rate=shaped(terms.sum(axis=1), shape),
        kind=invasion.kind,
        fluctuation_free=shaped(terms[:, 0], shape),
        relative_nonlinearity=shaped(total_of(NONLINEARITY, names, terms), shape),
        storage_effect=shaped(total_of(COVARIANCE, names, terms), shape),
        terms=by_name(names, terms, shape),
        invader=by_name(names, invader, shape),
        residents=by_name(names, residents, shape),
        error=by_name(names, without_derivatives(error), shape),
    )
