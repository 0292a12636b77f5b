"""`invasion_threshold`: the value of one parameter at which an invasion rate first changes sign."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxeco.coexistence.invasion import RareGrowth
from jaxeco.errors import InputError
from jaxeco.execution.interception import interceptable
from jaxeco.kinds import Question
from jaxeco.numerics import precision, roots
from jaxeco.numerics.batched import array_module, is_traced, take, while_any, without_derivatives
from jaxeco.questions import residents
from jaxeco.questions.escalation import tolerance
from jaxeco.questions.invasion import invade, invader_entries
from jaxeco.questions.results import Threshold, shaped
from jaxeco.spacing import is_wide
from jaxeco.status import Status
from jaxeco.system import Model
from jaxeco.system.domains import as_numbers
from jaxeco.system.members import Member, Overrides, entries_of, gather
from jaxeco.system.model import with_sampling
from jaxeco.system.parameter_range import ParameterRange

# The range is walked in this many strides. They are a little off the round numbers, where models are degenerate.
_STRIDES = 32.0137
_MOST_ROUNDS = 160  # the walk, and several times the 27 halvings that close in on a jump
_NARROW = 1e-4  # of the range: a bracket this wide may stand as the answer, with its width as the error
_ASIDE = 0.3 * _NARROW  # so that a trial on each side of the root leaves a narrow bracket
_CLEAR_OF_ERROR = 100  # a rate of this many times its error gives a slope that is good to a hundredth
_JUMP_WIDTH_POWER = 0.6  # of the rounding error: a bracket that narrow without a zero rate holds a jump
_WALKING, _CLOSING, _FOUND, _JUMP = range(4)

_GrowthAt = Callable[[Member, Array], RareGrowth]


class _ThresholdSearch(NamedTuple):
    phase: Array
    status: Array
    rounds: Array
    bracket: roots.Bracket  # of shares of the range
    error: Array  # of the latest rate
    slope: Array  # of the rate, per share of the range


@interceptable
def invasion_threshold(
    model: Model,
    params: Overrides = None,
    *,
    invader: str,
    along: Mapping[str, Sequence[float] | np.ndarray],
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
    duration: float | None = None,
) -> Threshold:
    """The first value of one parameter at which the invader's rate changes sign, with derivatives.

    Args:
        model: the model.
        params: values that override the defaults, by name. Extra leading axes make a batch.
        invader: the species that is rare.
        along: the parameter, or starting value, with the range to search from its first end: `{"K": (500, 2500)}`.
            Two crossings closer than a thirty-second of the range may be missed.
        absent: other species to leave out.
        y0: starting values that override the model's, by name.
        rtol: the relative error allowed per step; 1e-9 by default.
        atol: an absolute error allowed as well, for states not stepped in logs; none by default.
        seed: for the random numbers of a model with noise; 0 by default.
        duration: the length of an average under noise or chaos; by default, long enough for a small error.

    Examples:
        >>> import jaxeco as je
        >>> edge = je.invasion_threshold(je.models.hsu_hubbell_waltman(), invader="x2", along={"K": (500, 2500)})
        >>> round(float(edge.value), 3)
        861.422
    """
    model = with_sampling(model, seed, duration)
    members, shape = gather(model, params, y0, rtol=tolerance(rtol, residents.RTOL), atol=atol)
    parameter, entries = _range_of(model, along), invader_entries(model, invader)
    gone = entries | entries_of(model, absent, "absent")

    def growth(members: Member, value: Array) -> RareGrowth:
        method, batch = residents.communities(model, Question.INVASION, parameter.moved(members, value), gone)
        invasions, _ = invade(method, batch, [entries])
        return invasions.growths[0]

    end = _search(lambda members, share: growth(members, parameter.value(share)), without_derivatives(members))
    xp = array_module(end)
    ok = (end.status == Status.OK) & (end.phase >= _FOUND)
    status = xp.where(ok | (end.status != Status.OK), end.status, Status.NOT_CONVERGED).astype("int32")
    is_smooth = ok & (end.phase == _FOUND)
    value, error = _value_and_error(parameter, end, ok, is_smooth)
    if is_traced(members):
        value = roots.root_with_derivatives(lambda members, x: growth(members, x).rate, members, value, is_smooth)
    nan_if_failed = xp.where(ok, 0, xp.nan)
    fields = status, value + nan_if_failed, error + nan_if_failed, ok & (end.slope > 0)
    return Threshold(*(shaped(field, shape) for field in fields))


def _range_of(model: Model, along: Mapping[str, Sequence[float] | np.ndarray]) -> ParameterRange:
    is_single = isinstance(along, Mapping) and len(along) == 1
    ends = as_numbers(next(iter(along.values())) if is_single else [], "along")
    if ends.shape != (2,):
        raise InputError(
            f'along must name one parameter and two plain numbers, as in {{"K": (500, 2500)}}: {along!r:.60}'
        )
    (name,), (first, last) = along, ends.tolist()
    return ParameterRange.of(model, name, first, last, log=is_wide(ends.min(), ends.max()))


def _value_and_error(
    parameter: ParameterRange, end: _ThresholdSearch, ok: Array, is_smooth: Array
) -> tuple[Array, Array]:
    """A smooth root gets one more step along its slope. A member that failed gets the first end of the range."""
    xp, latest = array_module(end), end.bracket.latest
    slope = xp.where(end.slope == 0, 1, end.slope)
    share = xp.where(ok, xp.clip(latest.x - xp.where(is_smooth, latest.value / slope, 0), 0, 1), 0)
    share_error = xp.where(is_smooth, end.error / xp.abs(slope), end.bracket.width)
    value = parameter.value(share)
    rounding = 4 * precision.eps() * xp.abs(value)
    return value, xp.abs(parameter.value(share + xp.minimum(share_error, 1)) - value) + rounding


def _is_going(search: _ThresholdSearch) -> Array:
    return (search.phase < _FOUND) & (search.status == Status.OK) & (search.rounds < _MOST_ROUNDS)


def _search(growth: _GrowthAt, members: Member) -> _ThresholdSearch:
    """Walk along the range until the rate changes sign, and then close in on that place."""
    count, xp = len(members.valid), array_module(members)
    search = _ThresholdSearch(
        phase=xp.full(count, _WALKING, "int32"),
        status=xp.full(count, Status.OK, "int32"),
        rounds=xp.zeros(count, "int32"),
        bracket=roots.Bracket.unbounded((count,), precision.real()),
        error=xp.zeros(count, precision.real()),
        slope=xp.zeros(count, precision.real()),
    )

    def one_round(search: _ThresholdSearch, members: Member) -> _ThresholdSearch:
        share = _next_share(search)
        return _after_trial(search, share, growth(members, share))

    if is_traced(members):
        masked_round = lambda search, _: roots.where(_is_going(search), one_round(search, members), search)
        return while_any(lambda search: _is_going(search).any(), masked_round, search)
    members = jax.tree.map(np.asarray, members)
    while (rows := np.flatnonzero(_is_going(search))).size:
        with np.errstate(divide="ignore", invalid="ignore"):
            advanced = one_round(take(search, rows), take(members, rows))
        for field, values in zip(jax.tree.leaves(search), jax.tree.leaves(advanced), strict=True):
            field[rows] = values
    return search


def _next_share(search: _ThresholdSearch) -> Array:
    xp, bracket = array_module(search), search.bracket
    trial = roots.next_trial(bracket)
    # Aiming a little off at first gives a narrow bracket before any trial falls on the root itself.
    aside = xp.where(bracket.width > _NARROW, xp.where(trial < bracket.midpoint, _ASIDE, -_ASIDE), 0)
    return xp.where(search.phase == _WALKING, xp.minimum(search.rounds / _STRIDES, 1), trial + aside)


def _after_trial(search: _ThresholdSearch, share: Array, growth: RareGrowth) -> _ThresholdSearch:
    xp, was_walking = array_module((search, growth)), search.phase == _WALKING
    bracket = roots.take_in(search.bracket, share, growth.rate)
    opposite = bracket.opposite
    chord = (growth.rate - opposite.value) / (share - opposite.x)
    is_chord_clear = xp.abs(opposite.value) > _CLEAR_OF_ERROR * growth.error
    slope = xp.where(was_walking | is_chord_clear, chord, search.slope)

    is_zero = xp.abs(growth.rate) <= growth.error
    is_jump = bracket.width < precision.eps() ** _JUMP_WIDTH_POWER
    phase = xp.select([~bracket.is_closed, is_zero, is_jump], [_WALKING, _FOUND, _JUMP], _CLOSING)
    failed = growth.status != Status.OK
    status = xp.where((phase == _WALKING) & (share >= 1) & ~failed, Status.NO_CROSSING, growth.status)
    advanced = _ThresholdSearch(phase, status, search.rounds + 1, bracket, growth.error, slope)

    # A root may lie on a bifurcation of the residents, where their search fails. Then the bracket is the answer.
    failed_at_root = failed & (search.bracket.width < _NARROW)
    return roots.where(failed_at_root, search._replace(phase=xp.full_like(search.phase, _JUMP)), advanced)
