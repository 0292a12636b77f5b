"""`niche_and_fitness`: the model-independent differences of Spaak & De Laender (2020)."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeco.execution.interception import interceptable
from jaxeco.mechanisms.conversion import without_niche
from jaxeco.mechanisms.results import Differences, by_name, columns, first_failure, flat, only_where
from jaxeco.mechanisms.species import pair_of
from jaxeco.numerics import precision, roots
from jaxeco.numerics.batched import array_module, is_traced, without_derivatives
from jaxeco.questions import invasion_rate
from jaxeco.questions.escalation import tolerance
from jaxeco.questions.residents import RTOL
from jaxeco.questions.results import Invasion, shaped
from jaxeco.status import Status
from jaxeco.system import Model
from jaxeco.system.members import Member, Overrides, gather
from jaxeco.system.model import with_sampling

# Steps in the log of the conversion factor. Together they reach units that differ by a factor of 1e30.
_LONGEST_STEP, _MOST_ITERATIONS = 2.0, 50
_LOTKA_VOLTERRA_SLOPE = -2.0  # of the imbalance; the first step assumes it, and so solves such a model at once
# Far from the root a species may barely feel itself, and a large imbalance is then not zero however large its error.
_LARGEST_ZERO = 0.1


@interceptable
def niche_and_fitness(
    model: Model,
    params: Overrides = None,
    *,
    species: Sequence[str] | None = None,
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
) -> Differences:
    """The niche and fitness differences of two species (Spaak & De Laender 2020, Ecology Letters 23:1117).

    Each species has three growth rates: f0, alone and rare; r, invading the other; and fc, with that resident
    converted into c of its own kind per head, while the rest of the community responds. Then

        N = (r - fc)/(f0 - fc),    F = fc/f0,    r/f0 = N + F - N F

    The conversion factors solve c1 c2 = 1 and |1 - N1| = |1 - N2|. Where a species cannot grow alone, N, F and
    c are NaN. Where one does not affect the other, N is 1, and F and c are NaN.

    Args:
        model: the model.
        params: values that override the defaults, by name. Extra leading axes make a batch.
        species: the pair, if the model has more than two. Any others stay in the community.
        absent: species or states to leave out.
        y0: starting values that override the model's, by name.
        rtol: the relative error allowed per step; 1e-9 by default.
        atol: an absolute error allowed as well, for states not stepped in logs; none by default.
        seed: for the random numbers of a model with noise; 0 by default.
    """
    model = with_sampling(model, seed)
    members, shape = gather(model, params, y0, rtol=tolerance(rtol, RTOL), atol=atol)
    pair = pair_of(model, species, absent)
    ask = partial(invasion_rate, model, params, y0=y0, rtol=rtol, atol=atol)
    alone = _both([ask(invader=name, absent=[*pair.absent, *pair.names]) for name in pair.names], shape)
    invading = _both([ask(invader=name, absent=pair.absent) for name in pair.names], shape)
    xp = array_module((alone, invading))
    status = first_failure(xp.concatenate([alone.status, invading.status], axis=1))
    viable = (status == Status.OK) & (alone.rate > alone.error).all(axis=1)
    coupled = viable & (xp.abs(alone.rate - invading.rate) > alone.error + invading.error).all(axis=1)

    def imbalance(given: _Unconverted, log_factor: Array) -> _Imbalance:
        factors = array_module(log_factor).exp(log_factor[:, None] * np.array([1, -1]))
        found = without_niche(model, pair, given.members, factors, rtol=rtol, atol=atol)
        converted = _PairRates(*(flat(x, log_factor.shape) for x in (found.rate, found.error, found.status)))
        return _imbalance(given.alone, given.invading, converted)

    with np.errstate(divide="ignore", invalid="ignore"):  # members without an answer
        given = _Unconverted(members, alone, invading)
        log_factor, search_status = _balancing_log_factor(imbalance, given, coupled)
        status = xp.where(coupled, search_status, status).astype("int32")
        solved = coupled & (status == Status.OK)
        f0, r = alone.rate, invading.rate
        fc = only_where(solved, imbalance(given, log_factor).no_niche_rate)
        niche = xp.where((viable & ~coupled)[:, None], 1.0, _ratio(r - fc, f0 - fc, solved))
        conversion = only_where(solved, xp.exp(log_factor[:, None] * np.array([-1, 1])))
        values = niche, _ratio(fc, f0, solved), conversion, f0, r, fc
    ok = status == Status.OK
    return Differences(shaped(status, shape), *(by_name(pair.names, only_where(ok, x), shape) for x in values))


class _PairRates(NamedTuple):
    rate: Float[Array, "members 2"]
    error: Float[Array, "members 2"]
    status: Int[Array, "members 2"]


class _Unconverted(NamedTuple):
    """All that the imbalance depends on, apart from the conversion factor."""

    members: Member
    alone: _PairRates
    invading: _PairRates


def _both(invasions: list[Invasion], shape: tuple[int, ...]) -> _PairRates:
    return _PairRates(*(columns([getattr(one, field) for one in invasions], shape) for field in _PairRates._fields))


def _ratio(above: Array, below: Array, defined: Array) -> Array:
    """A quotient that passes no NaN derivative back from the members for which it is not defined."""
    xp = array_module((above, below, defined))
    return only_where(defined, xp.where(defined[:, None], above, 1) / xp.where(defined[:, None], below, 1))


class _Imbalance(NamedTuple):
    value: Array  # log |1 - N1| - log |1 - N2|, which falls as the second species counts for more of the first
    error: Array
    no_niche_rate: Float[Array, "members 2"]
    status: Array


def _imbalance(alone: _PairRates, invading: _PairRates, converted: _PairRates) -> _Imbalance:
    xp = array_module((alone, invading, converted))
    by_other, by_own = xp.abs(alone.rate - invading.rate), xp.abs(alone.rate - converted.rate)
    overlap = xp.log(_ratio(by_other, by_own, ((by_other > 0) & (by_own > 0)).all(axis=1)))
    error = without_derivatives((alone.error + invading.error) / by_other + (alone.error + converted.error) / by_own)
    return _Imbalance(overlap[:, 0] - overlap[:, 1], error.sum(axis=1), converted.rate, first_failure(converted.status))


class _FactorSearch(NamedTuple):
    log_factor: Array  # the next to try, or the answer
    bracket: roots.Bracket
    status: Array  # NOT_CONVERGED until the search ends
    going: Array
    iterations: Array


def _iterate(imbalance: Callable[[Array], _Imbalance], old: _FactorSearch) -> _FactorSearch:
    found = imbalance(old.log_factor)
    xp = array_module((found, old))
    bracket = roots.take_in(old.bracket, old.log_factor, found.value)
    chord = (found.value - old.bracket.latest.value) / (old.log_factor - old.bracket.latest.x)
    slope = xp.where(old.iterations == 0, _LOTKA_VOLTERRA_SLOPE, chord)
    trial = roots.next_trial(bracket, slope=slope, longest_step=_LONGEST_STEP).astype(precision.real())

    is_zero = xp.abs(found.value) <= xp.minimum(found.error, _LARGEST_ZERO)
    has_ended = is_zero | (found.status != Status.OK)
    has_direction = bracket.is_closed | ~xp.isnan(found.value)
    going = old.going & ~has_ended & has_direction
    status = xp.where(old.going & has_ended, found.status, old.status).astype("int32")
    return _FactorSearch(xp.where(going, trial, old.log_factor), bracket, status, going, old.iterations + 1)


def _balancing_log_factor(
    imbalance: Callable[[_Unconverted, Array], _Imbalance], given: _Unconverted, wanted: Array
) -> tuple[Array, Array]:
    """The zero of the imbalance for each member that is `wanted`, and a status."""
    plain, count = without_derivatives(given), len(wanted)
    xp = array_module(plain)
    search = _FactorSearch(
        log_factor=xp.zeros(count, precision.real()),
        bracket=roots.Bracket.unbounded((count,), precision.real()),
        status=xp.full(count, Status.NOT_CONVERGED, "int32"),
        going=wanted,
        iterations=xp.zeros((), "int32"),
    )
    iterate = partial(_iterate, partial(imbalance, plain))
    is_going = lambda search: search.going.any() & (search.iterations < _MOST_ITERATIONS)
    if is_traced(plain):
        search = lax.while_loop(is_going, iterate, search)
    else:
        while is_going(search):
            search = iterate(search)
    if not is_traced(given):
        return search.log_factor, search.status
    value = lambda given, log_factor: imbalance(given, log_factor).value
    return roots.root_with_derivatives(value, given, search.log_factor), search.status
