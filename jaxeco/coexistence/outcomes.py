"""From the signs of invasion rates to who persists.

An outcome is a code: the surviving species as a bit mask (0 for none, all ones for coexistence), then
`priority`, then `undecided`.
"""

import graphlib
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

UNDECIDED_SIGN = 0


def names(species: Sequence[str]) -> list[str]:
    """The meaning of each code, as single words, which is what CF's `flag_meanings` allows."""
    words = [re.sub(r"\s+", "_", name) for name in species]

    def name(mask: int) -> str:
        members = [word for i, word in enumerate(words) if mask >> i & 1]
        if len(members) <= 1:
            return f"{members[0]}_wins" if members else "none"
        return "coexistence" if len(members) == len(words) else "+".join(members)

    return [*map(name, range(1 << len(words))), "priority", "undecided"]


def communities(count: int) -> list[int]:
    """The resident sets, as masks, on which `classify` needs every absentee's rate."""
    return {1: [0, 1], 2: [1, 2]}.get(count) or list(range((1 << count) - 1))


def classify(survivors: Int[np.ndarray, "cells sets"], signs: Int[np.ndarray, "cells sets species"]) -> np.ndarray:
    """Each cell's outcome, given for each of `communities` who was left of it (-1 if that is unknown) and the
    signs of the absentees' rates there."""
    cells, _, count = signs.shape
    table = np.ascontiguousarray(np.concatenate([survivors, signs.reshape(cells, -1)], axis=1), np.int16)
    _, first, inverse = np.unique(table.view(f"V{table.strides[0]}").ravel(), return_index=True, return_inverse=True)
    codes = [
        _outcome(dict(zip(communities(count), zip(survivors[i], signs[i], strict=True), strict=True)), count)
        for i in first
    ]
    return np.array(codes, np.int16)[inverse]


def _outcome(runs: dict[int, tuple[int, np.ndarray]], count: int) -> int:
    everyone = (1 << count) - 1
    priority, undecided = everyone + 1, everyone + 2
    absentees = lambda residents: [i for i in range(count) if not residents >> i & 1]
    if any(left < 0 for left, _ in runs.values()):
        return undecided
    if count == 1:
        return {1: 1, -1: int(runs[1][0]), UNDECIDED_SIGN: undecided}[runs[0][1][0]]
    if count == 2:
        return _of_pair(runs[2][1][0], runs[1][1][1], runs[1][0] == 1, runs[2][0] == 2)

    rates = {residents: signs for residents, (left, signs) in runs.items() if left == residents}
    if any(signs[i] == UNDECIDED_SIGN for residents, signs in rates.items() for i in absentees(residents)):
        return undecided
    ends = [residents for residents, signs in rates.items() if all(signs[i] < 0 for i in absentees(residents))]
    if len(ends) > 1:
        return priority
    if _has_cycle(rates, count):
        return undecided
    return ends[0] if ends else everyone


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


def _has_cycle(rates: dict[int, np.ndarray], count: int) -> bool:
    """Whether the invasion graph of Hofbauer & Schreiber (2022) has a cycle, so that signs cannot decide."""
    invaders = {s: sum(1 << i for i in range(count) if not s >> i & 1 and signs[i] > 0) for s, signs in rates.items()}
    edges = {s: [t for t in rates if t != s and not t & ~s & ~invaders[s] and not s & ~t & invaders[t]] for s in rates}
    try:
        graphlib.TopologicalSorter(edges).prepare()
    except graphlib.CycleError:
        return True
    return False
