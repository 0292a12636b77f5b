"""The first witness of an outcome: which sub-communities there are, and which species invade each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxeco.coexistence import lotka_volterra, outcomes
from jaxeco.coexistence.graphs import UNDECIDED_SIGN, Role, mask_of
from jaxeco.execution import chunks, each
from jaxeco.integrate.stepper import Shortcut
from jaxeco.kinds import Question, kind_of
from jaxeco.numerics.batched import take
from jaxeco.questions import residents
from jaxeco.questions.escalation import first_method
from jaxeco.status import Status
from jaxeco.studies.communities.continuity import continuous_at
from jaxeco.studies.communities.fates import Fate, fate, fates
from jaxeco.studies.communities.pool import species_entries
from jaxeco.system import Model
from jaxeco.system.degree import is_lotka_volterra
from jaxeco.system.members import Member

_ROWS_AT_ONCE = 512  # sets are batched together until there are this many pairs of a cell and a set
_SETS_PER_BATCH = 8  # about; it only decides whether a few cells repay compiling for vectors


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

    @classmethod
    def empty(cls, cells: int, species: int) -> "Survey":
        codes = lambda *more: np.zeros((cells, 1 << species, *more), np.int8)
        flags = codes() > 0, codes() > 0, np.zeros(cells, bool)
        return cls(codes(), codes(species) * np.nan, codes(species), codes(), *flags, exact=False)


def survey(model: Model, members: Member, starts: int | None, wide: bool) -> tuple[Survey, Fate]:
    """The sub-communities that decide an outcome; and by cell and species, the attractors of all the others."""
    count, cells = len(model.species), len(members.valid)
    exact = count > 2 and _is_plain_lotka_volterra(model)
    sets = _lacking_one(count) if exact else outcomes.communities(count)
    result, rivals = _of_sets(model, members, sets, starts, wide, whole_graph=count > 2 and not exact)
    if count == 2:  # The empty set's signs are not needed, so it may fail; but it may be an end that nothing invades.
        nobody = np.zeros(cells, int)
        with chunks.part_of(cells):
            empty = fate(model, members, nobody, wide)
        _note_uninvadable(model, members, result, np.arange(cells), nobody, take(empty, np.s_[:, None]))
    return _with_exact_rates(model, members, result) if exact else result, rivals


def whole_survey(model: Model, members: Member, starts: int | None) -> tuple[Survey, Fate | None]:
    """As `survey`, but of every sub-community, however few the species."""
    if _is_plain_lotka_volterra(model):
        return _with_exact_rates(model, members, Survey.empty(len(members.valid), len(model.species))), None
    return _of_sets(model, members, range((1 << len(model.species)) - 1), starts, False, whole_graph=True)


def _lacking_one(count: int) -> list[int]:
    everyone = (1 << count) - 1
    return [everyone ^ (1 << i) for i in range(count)]


def _of_sets(
    model: Model, members: Member, wanted: Sequence[int], starts: int | None, wide: bool, *, whole_graph: bool
) -> tuple[Survey, Fate]:
    """A survey of the `wanted` sets, and the attractors of those that lack one species."""
    count, cells = len(model.species), len(members.valid)
    result, lacking_one, rivals = Survey.empty(cells, count), _lacking_one(count), dict[int, Fate]()
    together = max(_ROWS_AT_ONCE // cells, 1) if count > 2 else 1
    for group in (wanted[i : i + together] for i in range(0, len(wanted), together)):
        cell, sets = np.tile(np.arange(cells), len(group)), np.repeat(group, cells)
        rows = members if len(group) == 1 else take(members, cell)
        with chunks.part_of(cells * max(len(wanted) // _SETS_PER_BATCH, 1)):
            found = fates(model, rows, sets, starts, wide)
            _note_roles(result, cell, sets, found, whole_graph=whole_graph)
            if whole_graph:
                _note_unstable(model, rows, result, cell, sets, found, wide)
        _note_uninvadable(model, members, result, cell, sets, found)
        rivals |= {s: take(found, sets == s) for s in group if s in lacking_one}
    return result, Fate(*(np.stack(fields, axis=1) for fields in zip(*(rivals[s] for s in lacking_one), strict=True)))


def _note_roles(result: Survey, cell: np.ndarray, sets: np.ndarray, found: Fate, *, whole_graph: bool) -> None:
    """A set is judged from its own start. For a whole graph, it counts if any start keeps all of it."""
    keeps_all, rows = found.left == sets[:, None], np.arange(len(sets))
    chosen = keeps_all.argmax(axis=1) * whole_graph
    signs, own_signs = found.signs, found.signs[rows, chosen]
    same_species = (found.answered & (found.left == found.left[rows, chosen, None]))[:, :, None]
    differs = ((signs != own_signs[:, None]) & same_species).any(axis=1)
    roles = [Role.UNKNOWN, Role.ATTRACTOR]
    result.roles[cell, sets] = np.select([~found.answered[:, 0], keeps_all[rows, chosen]], roles, Role.NONE)
    result.rates[cell, sets], result.statuses[cell, sets] = found.rate[rows, chosen], found.status[:, 0]
    result.signs[cell, sets] = np.where(differs, UNDECIDED_SIGN, own_signs)
    result.split[cell, sets] = disagree(np.where(same_species, signs, 0)).any(axis=-1)


def _note_unstable(
    model: Model, members: Member, result: Survey, cell: np.ndarray, sets: np.ndarray, found: Fate, wide: bool
) -> None:
    """A set of several species that loses some from every start is still a vertex if it has an equilibrium."""
    rows = np.flatnonzero((result.roles[cell, sets] == Role.NONE) & (np.bitwise_count(sets) > 1))
    # Between two attractors there may lie an unstable cycle or law, which is not searched for.
    if model.traced.equations.forced or model.traced.equations.noise:
        rows = rows[found.answered[rows, 1]]
        result.roles[cell[rows], sets[rows]] = Role.UNKNOWN
    elif rows.size:
        point = fate(model, take(members, rows), sets[rows], wide, find=residents.find_equilibria)
        point, rows = take((point, rows), point.left == sets[rows])
        here = cell[rows], sets[rows]
        result.roles[here], result.rates[here], result.signs[here] = Role.UNSTABLE, point.rate, point.signs


def _note_uninvadable(
    model: Model, members: Member, result: Survey, cell: np.ndarray, sets: np.ndarray, found: Fate
) -> None:
    row, attractor = np.nonzero(found.answered)
    ends = take(found, (row, attractor))
    rates_hold, repels = continuous_at(model, members, ends.state), ends.repels_all(sets[row])
    is_invaded = (ends.signs > 0).any(axis=-1)
    result.uninvadable[cell[row[rates_hold & repels]], ends.left[rates_hold & repels]] = True
    result.tied[cell[row[rates_hold & ~repels & ~is_invaded]]] = True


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
    invaded = (mask_of(signs > 0) & ~np.arange(roles.shape[1])) != 0
    tied = ((roles != Role.NONE) & ~repels & ~invaded).any(axis=1)
    return Survey(roles, rates, signs, statuses, result.split, (roles == Role.ATTRACTOR) & repels, tied, exact=True)


def disagree(signs: np.ndarray) -> np.ndarray:
    """Given signs by (..., attractor, species), whether each species invades one attractor and not another."""
    return np.logical_and((signs > 0).any(axis=-2), (signs < 0).any(axis=-2))
