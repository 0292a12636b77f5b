"""Invasions of sub-communities, on each of their attractors and on their unstable equilibria."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco.coexistence import lotka_volterra, outcomes
from jaxeco.coexistence.graphs import UNDECIDED_SIGN, Role, mask_of, members_of, signs_of
from jaxeco.dynamics.community import start_with_all_totals
from jaxeco.errors import InputError
from jaxeco.execution import chunks, each
from jaxeco.integrate.stepper import Shortcut
from jaxeco.kinds import Question, kind_of
from jaxeco.numerics.batched import distinct_rows, repeated, take
from jaxeco.questions import residents
from jaxeco.questions.escalation import first_method
from jaxeco.questions.invasion import Find, invade
from jaxeco.status import Kind, Status
from jaxeco.studies.communities.starts import checked_count, sampled_rows, scattered
from jaxeco.system import Model
from jaxeco.system.degree import is_lotka_volterra
from jaxeco.system.dependence import counters
from jaxeco.system.members import Member, checked, entries_of, flat_start

MOST_SPECIES = 12  # whose 4095 sub-communities are all solved
MOST_ATTRACTORS = 4  # kept of one sub-community
# How many other starts are tried by default, and on how many rows. Delays cost a hundred times as much.
_STARTS, _PROBES = 6, 128
_COSTLY_STARTS, _COSTLY_PROBES = 2, 4
# A far start costs ten near ones. So fewer are tried in the long blocks of a fine grid, which has many blocks.
LONG_BLOCK, _LONG_BLOCK_PROBES = 4096, 24
_PROBE_RTOL = 1e-7  # A probe only tells whether to search. This is fine enough for `_SAME`, and takes half the steps.
_ROWS_AT_ONCE = 512  # sets are batched together until there are this many pairs of a cell and a set
_SAME = 1e-4  # the relative difference below which two points, or two periods, are one


class Visit(NamedTuple):
    """Where a set of species ends up, and how the others fare there."""

    status: np.ndarray
    kind: np.ndarray
    left: np.ndarray  # the set that persists; -1 if there is no answer
    rate: np.ndarray  # by species, NaN for those of the set
    error: np.ndarray
    state: np.ndarray
    period: np.ndarray


class _Judged(NamedTuple):
    """For each row, its entries in the fields of a `Survey` that have these names."""

    roles: np.ndarray
    rates: np.ndarray
    signs: np.ndarray
    statuses: np.ndarray
    split: np.ndarray


class Survey(NamedTuple):
    """By cell and then by set, indexed by its mask."""

    roles: np.ndarray
    rates: np.ndarray
    signs: np.ndarray
    statuses: np.ndarray
    split: np.ndarray  # it has attractors on which some absentee's sign differs
    uninvadable: np.ndarray  # it is what is left on some attractor that no other species invades
    tied: np.ndarray  # by cell alone: some attractor may be uninvadable or not, within the error of a rate
    exact: bool  # it comes from the linear algebra of a Lotka-Volterra model


def species_of(model: Model, study: str) -> list[str]:
    species = list(checked(model).species)
    if not species:
        raise InputError(f"{model.name} has no species; name those whose coexistence is in question with species=")
    if len(species) > MOST_SPECIES:
        raise InputError(
            f"{model.name} has {len(species)} species, and {study} takes at most {MOST_SPECIES}, since it solves every "
            "sub-community; list fewer in species=, or use invasion_rate"
        )
    return species


def species_entries(model: Model) -> np.ndarray:
    return np.array([entries_of(model, name, "species") for name in model.species])


def check_starts(model: Model, members: Member) -> None:
    start = flat_start(members)
    for name, own in zip(
        model.species, species_entries(model) & ~model.traced.states.mask(model.traced.derived), strict=True
    ):
        if model.history is None and own.any() and not start[:, own].any(axis=1).all():
            raise InputError(
                f"the species {name!r} starts at 0, so it can never be a resident; give it a positive start with y0="
            )


def is_continuous(model: Model, members: Member, zero: np.ndarray) -> bool:
    """Whether every member's rates are continuous where these entries are zero."""
    equations = model.traced.equations
    return all(equations.at_zero(zero, params).is_continuous for params in [None, *equations.extremes(members.params)])


def continuous_at(model: Model, members: Member, states: np.ndarray) -> np.ndarray:
    """For each of these states, whether the rates are continuous there."""
    can_vanish = model.traced.equations.can_vanish
    if not states.size or is_continuous(model, members, can_vanish):
        return np.ones(states.shape[:-1], bool)
    zeros = ((states == 0) & can_vanish).reshape(-1, len(can_vanish))
    first, copies = distinct_rows(zeros)
    return np.array([is_continuous(model, members, zero) for zero in zeros[first]])[copies].reshape(states.shape[:-1])


def repels_all(found: Visit, sets: np.ndarray) -> np.ndarray:
    """Whether all species outside the `sets` fail to invade. The search has shown that of those it lost."""
    count = found.rate.shape[-1]
    return (found.left >= 0) & (mask_of(signs_of(found.rate, found.error) < 0) | sets == (1 << count) - 1)


def _with_all_totals(model: Model, members: Member, absent: np.ndarray) -> Member:
    """A sub-community is a limit of the whole community, and so has the whole of each conserved total."""
    held = counters(model.traced.equations)
    if not absent.any() or not residents.conserved_totals(model, held).by_default:
        return members
    method, batch = residents.communities(model, Question.INVASION, members, absent)
    start = each(start_with_all_totals, method, batch, repeated(held, len(members.valid)))
    return members._replace(start=model.traced.states.split(start))


def visit(
    model: Model,
    members: Member,
    sets: np.ndarray,
    wide: bool,
    other_start: np.ndarray | None = None,
    find: Find = residents.find_attractors,
) -> Visit:
    """One row for each member and its set."""
    entries = species_entries(model)
    missing = ~members_of(sets, len(entries))
    absent = missing[0] @ entries if (sets == sets[0]).all() else missing @ entries
    method, batch = residents.communities(
        model, Question.INVASION, _with_all_totals(model, members, absent), absent, other_start
    )
    invaders = np.flatnonzero(missing.any(axis=0))
    trials, status = invade(dataclasses.replace(method, wide=wide), batch, list(entries[invaders]), find)
    rate, error = np.full((2, *missing.shape), np.nan)
    for i, growth in zip(invaders, trials.growths, strict=True):
        rate[:, i], error[:, i] = growth.rate, growth.error
    left = np.where(status == Status.OK, mask_of(trials.persisting @ entries.T), -1)
    return Visit(status, trials.kind, left, rate, error, trials.state, trials.period)


def attractors(model: Model, members: Member, sets: np.ndarray, starts: int | None, wide: bool) -> Visit:
    """Each row's distinct attractors along a second axis, that of its own start first."""
    own = visit(model, members, sets, wide)
    found = Visit(*(np.repeat(field[:, None], MOST_ATTRACTORS, axis=1) for field in own))
    found.left[:, 1:], found.rate[:, 1:], found.error[:, 1:] = -1, np.nan, np.nan
    costly, rows = kind_of(model).is_costly, np.flatnonzero(own.status == Status.OK)
    count = (_COSTLY_STARTS if costly else _STARTS) if starts is None else checked_count(starts)

    def search(rows: np.ndarray, members: Member, found: Visit) -> None:
        if not rows.size or not count:
            return
        other_start = scattered(model, count, flat_start(members)[rows], _usual(own)[rows])
        again = np.repeat(rows, count)
        others = visit(model, take(members, again), sets[again], wide, other_start.reshape(len(again), -1))
        for k in range(count):
            _keep_new(found, rows, take(others, slice(k, None, count)))

    if starts is None:
        probes = _COSTLY_PROBES if costly else _PROBES if len(rows) < LONG_BLOCK else _LONG_BLOCK_PROBES
        rough, probed = roughly(members), Visit(*map(np.copy, found))
        search(sampled_rows(rows, own.rate[rows], probes), rough, probed)
        if not (probed.left[:, 1] >= 0).any():
            return found
    search(rows, members, found)
    return found


def roughly(members: Member) -> Member:
    loose: Any = np.maximum(members.rtol, _PROBE_RTOL)
    return members._replace(rtol=loose)


def _usual(own: Visit) -> np.ndarray:
    """The state reached, to the nearest power of ten, so that equal residents get equal starts and one search."""
    with np.errstate(divide="ignore"):
        return np.sign(own.state) * 10 ** np.round(np.log10(np.abs(own.state)))


def _keep_new(found: Visit, rows: np.ndarray, other: Visit) -> None:
    known, new = take(found, rows), take(other, np.s_[:, None])
    apart = lambda a, b, floor: np.abs(a - b) > _SAME * (np.abs(a) + np.abs(b)) + floor
    both = lambda kind: (known.kind == kind) & (new.kind == kind)
    with np.errstate(invalid="ignore"):  # a rate may be infinite
        differs = (known.left != new.left) | apart(known.rate, new.rate, 2 * (known.error + new.error)).any(axis=-1)
    differs |= both(Kind.CYCLE) & apart(known.period, new.period, 0)
    floor = 1e-9 * np.nan_to_num(np.abs(known.state)).max(axis=-1, keepdims=True)
    differs |= both(Kind.POINT) & apart(known.state, new.state, floor).any(axis=-1)
    slots = (known.left >= 0).sum(axis=1)
    # When no place is left, one with other signs still displaces the last, so that disagreement is never lost.
    dissents = (signs_of(known.rate, known.error) != signs_of(new.rate, new.error)).any(axis=-1).all(axis=1)
    keep = (other.left >= 0) & differs.all(axis=1) & ((slots < MOST_ATTRACTORS) | dissents)
    for field, values in zip(found, other, strict=True):
        field[rows[keep], np.minimum(slots[keep], MOST_ATTRACTORS - 1)] = values[keep]


def survey(model: Model, members: Member, starts: int | None, wide: bool) -> tuple[Survey, Visit]:
    """The sub-communities that decide an outcome; and by cell and species, the attractors of all the others."""
    count = len(model.species)
    exact = count > 2 and _is_plain_lotka_volterra(model)
    sets = _rivals(count) if exact else outcomes.communities(count)
    result, by_rival = _follow(model, members, sets, starts, wide, whole_graph=count > 2 and not exact)
    if count == 2:  # its signs are not needed, so it may fail; but a species that cannot invade it has a threshold
        with chunks.part_of(len(members.valid)):
            empty = visit(model, members, none := np.zeros(len(members.valid), int), wide)
        _note_uninvadable(model, members, result, np.arange(len(none)), none, take(empty, np.s_[:, None]))
    return _with_exact_rates(model, members, result) if exact else result, by_rival


def whole_survey(model: Model, members: Member, starts: int | None) -> tuple[Survey, Visit | None]:
    """As `survey`, but of every sub-community, however few the species."""
    if _is_plain_lotka_volterra(model):
        return _with_exact_rates(model, members, _blank_survey(len(members.valid), len(model.species))), None
    return _follow(model, members, range((1 << len(model.species)) - 1), starts, False, whole_graph=True)


def _rivals(count: int) -> list[int]:
    return [(1 << count) - 1 ^ 1 << i for i in range(count)]


def _blank_survey(cells: int, count: int) -> Survey:
    codes = lambda *more: np.zeros((cells, 1 << count, *more), np.int8)
    flags = codes() > 0, codes() > 0, np.zeros(cells, bool)
    return Survey(codes(), codes(count) * np.nan, codes(count), codes(), *flags, exact=False)


def _follow(
    model: Model, members: Member, wanted: Sequence[int], starts: int | None, wide: bool, *, whole_graph: bool
) -> tuple[Survey, Visit]:
    """A survey of the `wanted` sets, and the attractors of those that lack one species."""
    count, cells = len(model.species), len(members.valid)
    result, rivals = _blank_survey(cells, count), _rivals(count)
    step, visits = max(_ROWS_AT_ONCE // cells, 1) if count > 2 else 1, dict[int, Any]()
    for group in (wanted[i : i + step] for i in range(0, len(wanted), step)):
        cell, sets = np.tile(np.arange(cells), len(group)), np.repeat(group, cells)
        rows = members if len(group) == 1 else take(members, cell)
        with chunks.part_of(cells * max(len(wanted) // 8, 1)):  # a few cells do not repay compiling for vectors
            found = attractors(model, rows, sets, starts, wide)
            judged = _judge(model, rows, sets, found, wide, whole_graph=whole_graph)
        for name, values in judged._asdict().items():
            getattr(result, name)[cell, sets] = values
        _note_uninvadable(model, members, result, cell, sets, found)
        visits |= {s: take(found, sets == s) for s in group if s in rivals}
    return result, Visit(*(np.stack(fields, axis=1) for fields in zip(*(visits[s] for s in rivals), strict=True)))


def _note_uninvadable(
    model: Model, members: Member, result: Survey, cell: np.ndarray, sets: np.ndarray, found: Visit
) -> None:
    """Where the rates are not continuous, an invasion rate holds for one direction only, and shows nothing."""
    row, slot = np.nonzero(found.left >= 0)
    ends = take(found, (row, slot))
    usable, repels = continuous_at(model, members, ends.state), repels_all(ends, sets[row])
    result.uninvadable[cell[row[usable & repels]], ends.left[usable & repels]] = True
    result.tied[cell[row[usable & ~repels & ~(ends.rate > ends.error).any(axis=-1)]]] = True


def _is_plain_lotka_volterra(model: Model) -> bool:
    equations = model.traced.equations
    is_allowed = kind_of(model).allows(equations, Shortcut.LOTKA_VOLTERRA)
    return is_allowed and len(model.species) == equations.states.size and is_lotka_volterra(equations)


def _with_exact_rates(model: Model, members: Member, result: Survey) -> Survey:
    r, a = each(lotka_volterra.coefficients, first_method(model, members, Question.INVASION), members)
    order, finite = species_entries(model).argmax(axis=1), np.isfinite(a).all(axis=(1, 2)) & np.isfinite(r).all(axis=1)
    roles, rates, signs = lotka_volterra.communities(np.nan_to_num(r[:, order]), np.nan_to_num(a[:, order][..., order]))
    roles[~finite] = Role.UNKNOWN
    cause = np.where(finite, Status.BLOW_UP, Status.NOT_FINITE)[:, None]
    statuses, repels = np.where(roles == Role.UNKNOWN, cause, result.statuses), outcomes.repels_all(signs)
    invaded = mask_of(signs > 0) & ~np.arange(roles.shape[1]) != 0
    tied = ((roles != Role.NONE) & ~repels & ~invaded).any(axis=1)
    return Survey(roles, rates, signs, statuses, result.split, (roles == Role.ATTRACTOR) & repels, tied, exact=True)


def _judge(model: Model, members: Member, sets: np.ndarray, found: Visit, wide: bool, *, whole_graph: bool) -> _Judged:
    """Each row's part of a survey. For a whole graph, a set counts if any start or equilibrium keeps all of it."""
    complete, answered, rows = found.left == sets[:, None], found.left >= 0, np.arange(len(sets))
    chosen = complete.argmax(axis=1) * whole_graph
    rates, signs = found.rate[rows, chosen], signs_of(found.rate, found.error)
    own = signs[rows, chosen]
    alike = answered & (found.left == found.left[rows, chosen, None])
    dissent = ((signs != own[:, None]) & alike[:, :, None]).any(axis=1)
    roles = np.select([~answered[:, 0], complete[rows, chosen]], [Role.UNKNOWN, Role.ATTRACTOR], Role.NONE)
    own = np.where(dissent, UNDECIDED_SIGN, own)
    lost = np.flatnonzero((roles == Role.NONE) & (np.bitwise_count(sets) > 1) & whole_graph)
    if model.traced.equations.forced:  # between two attractors lies an unstable cycle, which is not searched for
        roles[lost[(found.left[lost, 1] >= 0)]] = Role.UNKNOWN
    elif lost.size:
        point = visit(model, take(members, lost), sets[lost], wide, find=residents.find_equilibria)
        point, lost = take((point, lost), point.left == sets[lost])
        roles[lost], rates[lost], own[lost] = Role.UNSTABLE, point.rate, signs_of(point.rate, point.error)
    return _Judged(roles, rates, own, found.status[:, 0], disagree(np.where(alike[:, :, None], signs, 0)).any(axis=-1))


def disagree(signs: np.ndarray) -> Any:
    """Given signs by (..., attractor, species), whether each species invades one attractor and not another."""
    return (signs > 0).any(axis=-2) & (signs < 0).any(axis=-2)
