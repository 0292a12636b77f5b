"""From the signs of invasion rates, and the attractors that are known, to who persists.

An outcome is a code: the surviving species as a bit mask (0 for none, all ones for coexistence), then
`priority`, `undecided` and `alternative_states`.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxeco.coexistence.graphs import UNDECIDED_SIGN, Role, SignGraph, mask_of
from jaxeco.numerics.batched import distinct_rows


class Codes(NamedTuple):
    everyone: int
    priority: int
    undecided: int
    alternative_states: int

    @classmethod
    def of(cls, species: int) -> "Codes":
        return cls(*range((1 << species) - 1, (1 << species) + 3))


def names(species: Sequence[str]) -> list[str]:
    """The meaning of each code, as single words, which is what CF's `flag_meanings` allows."""
    words = [re.sub(r"\s+", "_", name) for name in species]

    def name(mask: int) -> str:
        members = [word for i, word in enumerate(words) if mask >> i & 1]
        if len(members) <= 1:
            return f"{members[0]}_wins" if members else "none"
        return "coexistence" if len(members) == len(words) else "+".join(members)

    return [*map(name, range(1 << len(words))), "priority", "undecided", "alternative_states"]


def communities(count: int) -> list[int]:
    """The resident sets, as masks, on which every absentee's rate is needed."""
    return {1: [0, 1], 2: [1, 2]}.get(count) or list(range((1 << count) - 1))


def repels_all(signs: Int[np.ndarray, "cells sets species"]) -> Bool[np.ndarray, "cells sets"]:
    """Whether every species that a set lacks fails to invade it."""
    sets = np.arange(signs.shape[1])
    return (mask_of(signs < 0) | sets) == sets[-1]


def reconcile(
    by_signs: Int[np.ndarray, " cells"],
    ends: Bool[np.ndarray, "cells sets"],
    complete: Bool[np.ndarray, " cells"],
    *,
    trust_signs: bool,
) -> Int[np.ndarray, " cells"]:
    """The outcome, given what the signs say and the sets that are known to be left on some attractor.

    Several such `ends` are a priority effect if none of them contains another. A single one that the signs do not
    name is the outcome only where the search for others was `complete`.
    """
    codes, count, first = Codes.of(ends.shape[1].bit_length() - 1), ends.sum(axis=1), ends.argmax(axis=1)
    outcome = np.where((count == 1) & complete, first, codes.undecided)
    if trust_signs:
        unopposed = (count == 0) | ((count == 1) & ((first == by_signs) | (by_signs == codes.priority)))
        outcome = np.where(unopposed & (by_signs != codes.undecided), by_signs, outcome)
    several = np.flatnonzero(count > 1)
    if several.size:
        rows, copies = distinct_rows(ends[several])
        nested = np.array([_any_nested(np.flatnonzero(ends[several[row]])) for row in rows])
        outcome[several] = np.where(nested[copies], codes.alternative_states, codes.priority)
    return outcome.astype(np.int16)


def _any_nested(sets: np.ndarray) -> bool:
    return bool(np.sum((sets[:, None] & ~sets) == 0) > len(sets))


def classify(
    roles: Int[np.ndarray, "cells sets"], signs: Int[np.ndarray, "cells sets species"]
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's outcome by the signs alone, and whether its invasion graph has a cycle."""
    first, copies = distinct_rows(roles, signs)
    count, codes, cyclic = signs.shape[-1], [], []
    for i in first:
        graph = SignGraph(roles[i], signs[i]) if count > 2 else None
        codes.append(_of_few(roles[i], signs[i]) if graph is None else _of_many(graph))
        cyclic.append(graph is not None and not graph.is_acyclic(graph.everyone))
    return np.array(codes, np.int16)[copies], np.array(cyclic)[copies]


def _of_few(roles: np.ndarray, signs: np.ndarray) -> int:
    """For one species or two, which need no graph."""
    undecided, lives = len(roles) + 1, roles == Role.ATTRACTOR
    if (roles == Role.UNKNOWN).any():
        return undecided
    if len(roles) == 2:
        return {1: 1, -1: int(lives[1]), UNDECIDED_SIGN: undecided}[signs[0, 0]]
    return _of_pair(signs[2, 0], signs[1, 1], lives[1], lives[2])


def _of_many(graph: SignGraph) -> int:
    priority, undecided = graph.everyone + 1, graph.everyone + 2
    attracting = [s for s in graph.uninvadable if graph.roles[s] == Role.ATTRACTOR or graph.is_permanent(s)]
    if len(attracting) > 1:
        return priority
    if not graph.is_decided(graph.everyone) or not graph.is_acyclic(graph.everyone):
        return undecided
    if not graph.uninvadable:
        return graph.everyone
    # Beside a saddle that nothing invades lies some other attractor, which these signs do not name.
    return attracting[0] if graph.uninvadable == attracting else undecided


def _of_pair(first: int, second: int, first_lives_alone: bool, second_lives_alone: bool) -> int:
    none, first_wins, second_wins, coexistence, priority, undecided = range(6)
    if UNDECIDED_SIGN in (first, second):
        return undecided
    if first > 0 and second > 0:
        return coexistence
    if first > 0:
        return first_wins if first_lives_alone else undecided
    if second > 0:
        return second_wins if second_lives_alone else undecided
    return [[none, second_wins], [first_wins, priority]][bool(first_lives_alone)][bool(second_lives_alone)]
