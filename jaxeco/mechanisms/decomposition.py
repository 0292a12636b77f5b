"""`decompose`: an invasion rate as a sum of mechanisms."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxeco.dynamics.community import Community
from jaxeco.errors import InputError
from jaxeco.execution import dispatch, with_derivatives
from jaxeco.execution.interception import interceptable
from jaxeco.integrate.stepper import Method
from jaxeco.kinds import Question
from jaxeco.mechanisms.factors import Factors, Plan, plan_for
from jaxeco.mechanisms.results import Decomposition, by_name, columns, first_failure, flat, only_where
from jaxeco.mechanisms.sampling import OnOrbit, Parts
from jaxeco.mechanisms.species import compared, require_smooth
from jaxeco.mechanisms.terms import COVARIANCE, NONLINEARITY, term_names, total_of
from jaxeco.numerics.batched import array_module, blank, without_derivatives
from jaxeco.questions import invasion_rate
from jaxeco.questions.escalation import tolerance, with_retries
from jaxeco.questions.invasion import invader_entries
from jaxeco.questions.residents import RTOL, communities, find_attractors
from jaxeco.questions.results import Invasion, shaped
from jaxeco.status import Kind, Status
from jaxeco.system import Model
from jaxeco.system.domains import NONNEGATIVE, as_numbers, listed
from jaxeco.system.members import Overrides, entries_of, gather

Residents = str | Iterable[str] | Mapping[str, float] | None


@interceptable
def decompose(
    model: Model,
    params: Overrides = None,
    *,
    invader: str,
    factors: Factors | None = None,
    growth: Callable[..., Mapping[str, Any]] | None = None,
    residents: Residents = None,
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    rtol: Any = None,
    atol: Any = None,
) -> Decomposition:
    """Split an invasion rate into fluctuation-free, relative-nonlinearity and storage-effect terms.

    Ellner, Snyder, Adler & Hooker (2019), Ecology Letters 22:3. Growth g(E, C) is averaged over the
    residents' attractor with each factor either fluctuating or held at its mean:

        fluctuation-free        e0 = g(<E>, <C>)
        nonlinearity in E       eE = <g(E, <C>)> - e0, and likewise for C
        variances of E and C    g# - e0 - eE - eC, where g# averages over all pairs (E(t), C(t'))
        covariance of E and C   <g(E, C)> - g#, the storage effect

    Each term is the invader's less the residents'. They add up to the invasion rate.

    Args:
        model: the model.
        params: values that override the defaults, by name. Extra leading axes make a batch.
        invader: the species that is rare.
        factors: name -> a state or a list of states, where "t" stands for the seasons. By default the seasons
            are "environment" and all states together are "competition". What is left out is held at its mean,
            and its effect is the term "remainder".
        growth: for factors of your own making: `growth(factors, p)` returns per-capita growth by species.
            A factor is then one state's name or a function of `(t, y, p)`.
        residents: whom to compare the invader with. By default the mean of all other species that persist.
            A dict gives each a weight instead.
        absent: other species to leave out.
        y0: starting values that override the model's, by name.
        rtol: the relative error allowed per step; 1e-9 by default.
        atol: an absolute error allowed as well, for states not stepped in logs; none by default.
    """
    members, _ = gather(model, params, y0, rtol=tolerance(rtol, RTOL), atol=atol)
    require_smooth(model)
    absent = listed(absent)
    gone = invader_entries(model, invader) | entries_of(model, absent, "absent")
    weights = _weights(model, residents, gone)
    plan = plan_for(model, [invader, *weights], factors, growth)

    invasion = invasion_rate(model, params, invader=invader, absent=absent, y0=y0, rtol=rtol, atol=atol)
    ask = partial(_ask, plan, np.array(list(weights.values())), not isinstance(residents, Mapping))
    (parts, kind), status = with_retries(ask, *communities(model, Question.MECHANISMS, members, gone))
    return _result(term_names(plan), invasion, parts, kind, status)


def _weights(model: Model, residents: Residents, gone: np.ndarray) -> dict[str, float]:
    names = compared(model, residents, gone)
    if not isinstance(residents, Mapping):
        return dict.fromkeys(names, 1.0)
    for name, weight in residents.items():
        what = f"the weight of {name!r}"
        if as_numbers(weight, what).shape:
            raise InputError(f"{what} must be one number")
        NONNEGATIVE.check(as_numbers(weight, what), what)
    return {name: float(weight) for name, weight in residents.items()}


def _ask(plan: Plan, weights: np.ndarray, average: bool, method: Method, batch: Community) -> tuple[Any, Any]:
    search = find_attractors(method, batch)
    xp, is_log, species = array_module(search), method.equations.is_log, np.array(plan.species)
    persisting = xp.where(is_log, search.presence.sign != 0, (search.latest.rows != 0).any(axis=1))
    shares = (persisting[:, None, :] & species[1:]).any(axis=2) * weights.astype(search.elapsed.dtype)
    shares = shares / xp.maximum(shares.sum(axis=1, keepdims=True), 1) if average else shares

    if species[0].sum() > 1 or not is_log[species[0]].all():
        method = dataclasses.replace(method, invader_stages=tuple(np.flatnonzero(species[0]).tolist()))
    kind = xp.where(search.status == Status.OK, search.kind, Kind.UNDECIDED)
    moving = (kind == Kind.CYCLE) | (kind == Kind.APERIODIC)
    nothing = Parts(*[blank(len(kind), len(term_names(plan)))] * 3), search.status
    arguments = without_derivatives(batch), search, shares
    parts, status = dispatch([(True, OnOrbit(plan))], moving, method, arguments, nothing)
    answered = xp.where(status == Status.OK, kind, Kind.UNDECIDED)
    parts = with_derivatives(parts, [(Kind.CYCLE, OnOrbit(plan, follow=True))], answered, method, batch, search, shares)
    return (parts, kind), status


def _result(names: list[str], invasion: Invasion, parts: Parts, kind: Any, status: Any) -> Decomposition:
    shape = invasion.status.shape
    rate, error = flat(invasion.rate, shape)[:, None], flat(invasion.error, shape)[:, None]
    xp = array_module((rate, parts))
    status = first_failure(columns([invasion.status, status.reshape(shape)], shape))

    # On a point nothing fluctuates. On a cycle the terms must add up to the rate that was found without them.
    first, on_point = np.arange(len(names)) == 0, (kind == Kind.POINT)[:, None]
    missed = xp.abs((parts.invader - parts.residents).sum(axis=1, keepdims=True) - rate)
    spread = parts.error + xp.where((kind == Kind.CYCLE)[:, None], error + missed, 0)
    invader, residents, spread = (
        only_where(status == Status.OK, xp.where(on_point, xp.where(first, still, 0), moving))
        for still, moving in ((rate, parts.invader), (0.0, parts.residents), (error, spread))
    )
    terms = invader - residents
    return Decomposition(
        shaped(status, shape),
        shaped(terms.sum(axis=1), shape),
        invasion.kind,
        shaped(terms[:, 0], shape),
        shaped(total_of(NONLINEARITY, names, terms), shape),
        shaped(total_of(COVARIANCE, names, terms), shape),
        *(by_name(names, values, shape) for values in (terms, invader, residents, without_derivatives(spread))),
    )
