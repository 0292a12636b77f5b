"""`invasion_threshold`: the value of one parameter at which an invasion rate first changes sign."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxeco.coexistence.invasion import RareGrowth
from jaxeco.errors import InputError
from jaxeco.execution.interception import interceptable
from jaxeco.kinds import Question
from jaxeco.numerics import precision
from jaxeco.numerics.batched import array_module, is_traced, take, while_any, without_derivatives
from jaxeco.numerics.nan_safe import strict_product
from jaxeco.questions import residents
from jaxeco.questions.escalation import tolerance
from jaxeco.questions.invasion import invade, invader_entries
from jaxeco.questions.results import Threshold, shaped
from jaxeco.spacing import is_wide
from jaxeco.status import Status
from jaxeco.system import Model
from jaxeco.system.domains import as_numbers
from jaxeco.system.members import Member, Overrides, entries_of, gather
from jaxeco.system.parameter_range import ParameterRange

# The range is walked in this many strides. They are a little off the round numbers, where models are degenerate.
_STRIDES = 32.0137
_MOST_ROUNDS = 160
_NARROW = 1e-4  # of the range: a bracket this wide may stand as the answer, with its width as the error
_WALKING, _CLOSING, _FOUND, _JUMP = range(4)


class _Bracket(NamedTuple):
    """Shares of the range: `new` was tried last, and while closing in, the rate at `old` has the other sign."""

    phase: Any
    status: Any
    rounds: Any
    old: Any
    old_rate: Any
    weight: Any  # the Illinois method's, on `old_rate`
    new: Any
    new_rate: Any
    error: Any
    slope: Any


@interceptable
def invasion_threshold(
    model: Model,
    params: Overrides = None,
    *,
    invader: str,
    along: Mapping[str, Any],
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    rtol: Any = None,
    atol: Any = None,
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

    Examples:
        >>> import jaxeco as je
        >>> edge = je.invasion_threshold(je.models.hsu_hubbell_waltman(), invader="x2", along={"K": (500, 2500)})
        >>> round(float(edge.value), 3)
        861.422
    """
    members, shape = gather(model, params, y0, rtol=tolerance(rtol, residents.RTOL), atol=atol)
    line, entries = _line(model, along), invader_entries(model, invader)
    gone = entries | entries_of(model, absent, "absent")

    def growth(members: Member, value: Any) -> RareGrowth:
        return invade(*residents.communities(model, Question.INVASION, line.moved(members, value), gone), [entries])[
            0
        ].growths[0]

    plain = without_derivatives(members)
    end = _search(lambda members, share: growth(members, line.value(share)), plain)
    xp, ok = array_module(end), (end.status == Status.OK) & (end.phase >= _FOUND)
    status = xp.where(ok | (end.status != Status.OK), end.status, Status.NOT_CONVERGED).astype("int32")
    smooth, slope = ok & (end.phase == _FOUND), xp.where(end.slope == 0, 1, end.slope)
    share = xp.where(ok, xp.clip(end.new - xp.where(smooth, end.new_rate / slope, 0), 0, 1), 0)
    doubt = xp.where(smooth, end.error / xp.abs(slope), xp.abs(end.new - end.old))
    value, spoil = line.value(share), xp.where(ok, 1, xp.nan)
    error = xp.abs(line.value(share + xp.minimum(doubt, 1)) - value) + 4 * precision.eps() * xp.abs(value)
    if is_traced(members):
        value = _with_derivatives(lambda members, value: growth(members, value).rate, members, value, smooth)
        value = value + xp.where(ok, 0, xp.nan)
    else:
        value = value * spoil
    return Threshold(*(shaped(x, shape) for x in (status, value, error * spoil, ok & (end.slope > 0))))


def _line(model: Model, along: Any) -> ParameterRange:
    single = isinstance(along, Mapping) and len(along) == 1
    ends = as_numbers(next(iter(along.values())) if single else [], "along")
    if ends.shape != (2,):
        raise InputError(
            f'along must name one parameter and two plain numbers, as in {{"K": (500, 2500)}}: {along!r:.60}'
        )
    return ParameterRange.of(model, *along, *ends.tolist(), log=is_wide(ends.min(), ends.max()))


def _search(growth: Callable[[Member, Any], RareGrowth], members: Member) -> _Bracket:
    count, xp = len(members.valid), array_module(members)
    codes, numbers = (xp.zeros(count, "int32") for _ in range(3)), (xp.zeros(count, precision.real()) for _ in range(7))
    state = _Bracket(*codes, *numbers)
    going = lambda state: (state.phase < _FOUND) & (state.status == Status.OK) & (state.rounds < _MOST_ROUNDS)

    def one_round(state: _Bracket, members: Member) -> _Bracket:
        share = _next_share(state)
        return _after(state, share, growth(members, share))

    if is_traced(members):
        keep = lambda new, old: jax.tree.map(lambda a, b: jnp.where(going(old), a, b).astype(b.dtype), new, old)
        return while_any(lambda s: going(s).any(), lambda s, _: keep(one_round(s, members), s), state)
    members = jax.tree.map(np.asarray, members)
    while (rows := np.flatnonzero(going(state))).size:
        with np.errstate(divide="ignore", invalid="ignore"):
            for field, values in zip(state, one_round(take(state, rows), take(members, rows)), strict=True):
                field[rows] = values
    return state


def _next_share(state: _Bracket) -> Any:
    xp = array_module(state)
    part = state.new_rate / (state.new_rate - state.weight * state.old_rate)
    part = xp.where(state.rounds % 4 == 3, 0.5, part)  # halving now and then closes in on a jump too
    # Aiming a little off at first gives a narrow bracket before any trial falls on the root itself.
    width = xp.abs(state.new - state.old)
    part += xp.where(width > _NARROW, xp.where(part < 0.5, 0.3, -0.3) * _NARROW / xp.maximum(width, _NARROW), 0)
    closer = state.new + part * (state.old - state.new)
    return xp.where(state.phase == _WALKING, xp.minimum(state.rounds / _STRIDES, 1), closer)


def _after(state: _Bracket, share: Any, growth: RareGrowth) -> _Bracket:
    xp, walking = array_module((state, growth)), state.phase == _WALKING
    crossed = (state.rounds > 0) & ((growth.rate > 0) != (state.new_rate > 0))
    old, old_rate = xp.where(crossed, state.new, state.old), xp.where(crossed, state.new_rate, state.old_rate)
    chord = (growth.rate - old_rate) / (share - old)
    # The slope is kept from the last bracket in which the rates stood well clear of their error.
    slope = xp.where(walking | (xp.abs(old_rate) > 100 * growth.error), chord, state.slope)
    ends = [walking & ~crossed, xp.abs(growth.rate) <= growth.error, xp.abs(share - old) < precision.eps() ** 0.6]
    phase = xp.select(ends, [_WALKING, _FOUND, _JUMP], _CLOSING)
    status = xp.where((phase == _WALKING) & (share >= 1) & (growth.status == 0), Status.NO_CROSSING, growth.status)
    weight = xp.where(crossed, 1, state.weight / 2)
    after = _Bracket(phase, status, state.rounds + 1, old, old_rate, weight, share, growth.rate, growth.error, slope)
    # A root may lie on a bifurcation of the residents, where their search fails. Then the bracket is the answer.
    cornered = ~walking & (growth.status != Status.OK) & (xp.abs(state.new - state.old) < _NARROW)
    settled = state._replace(phase=_JUMP + 0 * state.phase)
    return jax.tree.map(lambda a, b: xp.where(cornered, a, b), settled, after)


def _with_derivatives(rate: Callable[[Member, Any], Any], members: Member, value: Any, smooth: Any) -> Any:
    """`value`, moving with the members so as to keep the rate at zero. Where it is not `smooth`, at a NaN pace."""

    @jax.custom_jvp
    def root(members: Member, value: Any, smooth: Any) -> Any:
        return value

    def rule(primals: Any, tangents: Any) -> Any:
        (leaves, treedef), value = jax.tree.flatten(primals[0]), root(*primals)
        changes = jax.tree.leaves(tangents[0], is_leaf=lambda x: isinstance(x, SymbolicZero))
        moving = {i: c for i, c in enumerate(changes) if not isinstance(c, SymbolicZero) and c.dtype.kind == "f"}
        rate_of = lambda new: rate(jax.tree.unflatten(treedef, [new.get(i, x) for i, x in enumerate(leaves)]), value)
        _, change = jax.jvp(rate_of, ({i: leaves[i] for i in moving},), (moving,))
        _, slope = jax.jvp(lambda value: rate(primals[0], value), (value,), (jnp.ones_like(value),))
        return value, strict_product(jnp.where(primals[2], -1 / slope, jnp.nan), change)

    root.defjvp(rule, symbolic_zeros=True)
    return root(members, value, smooth)
