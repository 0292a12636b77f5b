"""`niche_and_fitness`: the model-independent differences of Spaak & De Laender (2020)."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxeco.execution.interception import interceptable
from jaxeco.mechanisms.conversion import without_niche
from jaxeco.mechanisms.results import Differences, by_name, columns, first_failure, flat, only_where
from jaxeco.mechanisms.species import pair_of
from jaxeco.numerics import precision
from jaxeco.numerics.batched import array_module, is_traced, without_derivatives
from jaxeco.numerics.nan_safe import strict_product
from jaxeco.questions import invasion_rate
from jaxeco.questions.escalation import tolerance
from jaxeco.questions.residents import RTOL
from jaxeco.questions.results import Invasion, shaped
from jaxeco.status import Status
from jaxeco.system import Model
from jaxeco.system.members import Overrides, gather

# Steps in the log of the conversion factor. Together they reach units that differ by a factor of 1e30.
_LONGEST_STEP, _MOST_ITERATIONS = 2.0, 50
_LOTKA_VOLTERRA_SLOPE = -2.0


@interceptable
def niche_and_fitness(
    model: Model,
    params: Overrides = None,
    *,
    species: Sequence[str] | None = None,
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    rtol: Any = None,
    atol: Any = None,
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
    """
    members, shape = gather(model, params, y0, rtol=tolerance(rtol, RTOL), atol=atol)
    pair = pair_of(model, species, absent)
    ask = partial(invasion_rate, model, params, y0=y0, rtol=rtol, atol=atol)
    alone = _both([ask(invader=name, absent=[*pair.absent, *pair.names]) for name in pair.names], shape)
    invading = _both([ask(invader=name, absent=pair.absent) for name in pair.names], shape)
    xp = array_module((alone, invading))
    status = first_failure(xp.concatenate([alone.status, invading.status], axis=1))
    viable = (status == Status.OK) & (alone.rate > alone.error).all(axis=1)
    coupled = viable & (xp.abs(alone.rate - invading.rate) > alone.error + invading.error).all(axis=1)

    def imbalance(inputs: Any, x: Any) -> _Imbalance:
        members, alone, invading = inputs
        factors = array_module(x).exp(x[:, None] * np.array([1, -1]))
        converted = without_niche(model, pair, members, factors, rtol=rtol, atol=atol)
        return _imbalance(alone, invading, _Rates(*(flat(getattr(converted, f), x.shape) for f in _Rates._fields)))

    with np.errstate(divide="ignore", invalid="ignore"):  # members without an answer
        x, at_root, failure = _root(imbalance, (members, alone, invading), coupled)
        status = xp.where(coupled, failure, status).astype("int32")
        solved = coupled & (status == Status.OK)
        f0, r, fc = alone.rate, invading.rate, only_where(solved, at_root.converted)
        niche = xp.where((viable & ~coupled)[:, None], 1.0, _ratio(r - fc, f0 - fc, solved))
        conversion = only_where(solved, xp.exp(x[:, None] * np.array([-1, 1])))
        values = niche, _ratio(fc, f0, solved), conversion, f0, r, fc
    ok = status == Status.OK
    return Differences(shaped(status, shape), *(by_name(pair.names, only_where(ok, x), shape) for x in values))


class _Rates(NamedTuple):
    """Each has the axes member and species."""

    rate: Any
    error: Any
    status: Any


def _both(invasions: list[Invasion], shape: tuple[int, ...]) -> _Rates:
    return _Rates(*(columns([getattr(one, field) for one in invasions], shape) for field in _Rates._fields))


def _ratio(above: Any, below: Any, defined: Any) -> Any:
    """A quotient that passes no NaN derivative back from the members for which it is not defined."""
    xp = array_module((above, below, defined))
    return only_where(defined, xp.where(defined[:, None], above, 1) / xp.where(defined[:, None], below, 1))


class _Imbalance(NamedTuple):
    value: Any  # log |1 - N1| - log |1 - N2|, which falls as the second species counts for more of the first
    noise: Any
    converted: Any
    status: Any


def _imbalance(alone: _Rates, invading: _Rates, converted: _Rates) -> _Imbalance:
    xp = array_module((alone, invading, converted))
    by_other, by_own = xp.abs(alone.rate - invading.rate), xp.abs(alone.rate - converted.rate)
    overlap = xp.log(_ratio(by_other, by_own, ((by_other > 0) & (by_own > 0)).all(axis=1)))
    noise = without_derivatives((alone.error + invading.error) / by_other + (alone.error + converted.error) / by_own)
    return _Imbalance(overlap[:, 0] - overlap[:, 1], noise.sum(axis=1), converted.rate, first_failure(converted.status))


class _Secant(NamedTuple):
    x: Any
    last: tuple[Any, Any]  # the point before, and the value there
    bracket: tuple[Any, Any]
    status: Any  # NOT_CONVERGED until the search ends
    going: Any
    count: Any


def _step(function: Callable[[Any], _Imbalance], old: _Secant) -> _Secant:
    at, x = function(old.x), old.x
    xp = array_module((at, old))
    slope = (at.value - old.last[1]) / (x - old.last[0])
    slope = xp.where(old.count == 0, _LOTKA_VOLTERRA_SLOPE, xp.fmin(slope, -precision.eps()))
    low, high = xp.where(at.value > 0, x, old.bracket[0]), xp.where(at.value < 0, x, old.bracket[1])
    new = x + xp.clip(-at.value / slope, -_LONGEST_STEP, _LONGEST_STEP)
    new = xp.where((new > low) & (new < high), new, (low + high) / 2)
    # Far from the root a species may barely feel itself, and a large value is then not zero however noisy.
    found = xp.abs(at.value) <= xp.minimum(at.noise, 0.1)
    going = old.going & ~found & (at.status == Status.OK) & xp.isfinite(new)
    status = xp.where(old.going & (found | (at.status != Status.OK)), at.status, old.status).astype("int32")
    return _Secant(xp.where(going, new, x), (x, at.value), (low, high), status, going, old.count + 1)


def _root(function: Callable[[Any, Any], _Imbalance], inputs: Any, wanted: Any) -> tuple[Any, _Imbalance, Any]:
    """The zero of `function(inputs, x)` for each member, the function there, and a status."""
    plain = partial(function, without_derivatives(inputs))
    zero, unfound = np.zeros(len(wanted), precision.real()), np.full(len(wanted), Status.NOT_CONVERGED, np.int32)
    state = _Secant(zero, (zero, zero), (zero - np.inf, zero + np.inf), unfound, wanted, np.int32(0))
    going = lambda state: state.going.any() & (state.count < _MOST_ITERATIONS)
    if is_traced(without_derivatives(inputs)):
        state = lax.while_loop(going, partial(_step, plain), state)
    else:
        while going(state):
            state = _step(plain, state)
    x, status = state.x, state.status
    if not is_traced(inputs):
        return x, plain(x), status

    @jax.custom_jvp
    def attach(inputs: Any, x: Any) -> Any:
        return x

    @attach.defjvp
    def implicit(primals: Any, tangents: Any) -> tuple[Any, Any]:
        inputs, x = primals[0], attach(*primals)
        _, slope = jax.jvp(lambda x: function(inputs, x).value, (x,), (zero + 1,))
        _, change = jax.jvp(lambda inputs: function(inputs, x).value, (inputs,), (tangents[0],))
        return x, strict_product(-1 / slope, change)

    x = attach(inputs, x)
    return x, function(inputs, x), status
