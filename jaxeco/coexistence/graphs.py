"""The invasion graph of Hofbauer & Schreiber (2022), from the signs of invasion rates.

A set of species is a bit mask. A vertex is a community short of the full pool, and an edge leads from S to T
if every species gained invades S and every species lost fails to invade T.
"""

import graphlib
from enum import IntEnum

import numpy as np
from jaxtyping import Bool, Int

UNDECIDED_SIGN = 0


class Role(IntEnum):
    """What a set of species does when left to itself."""

    NONE = 0  # it loses some of them
    ATTRACTOR = 1
    UNSTABLE = 2  # it has an equilibrium, which does not attract
    UNKNOWN = 3


def members_of(sets: np.ndarray, count: int) -> Bool[np.ndarray, "... count"]:
    return (np.asarray(sets)[..., None] >> np.arange(count) & 1).astype(bool)


def mask_of(members: Bool[np.ndarray, "... count"]) -> np.ndarray:
    return (members @ (1 << np.arange(members.shape[-1]))).astype(np.int16)


def signs_of(rate: np.ndarray, error: np.ndarray) -> np.ndarray:
    return np.where(np.abs(rate) > error, np.sign(rate), UNDECIDED_SIGN).astype(np.int8)


class SignGraph:
    """`roles` and `signs` have a row for each set, the full pool included."""

    def __init__(self, roles: Int[np.ndarray, " sets"], signs: Int[np.ndarray, "sets species"]) -> None:
        self.roles, self.everyone = roles, len(roles) - 1
        self.vertices = s = np.flatnonzero(np.isin(roles[:-1], (Role.ATTRACTOR, Role.UNSTABLE))).astype(np.int16)
        self.invaders, self.repelled = mask_of(signs[s] > 0) & ~s, mask_of(signs[s] < 0) & ~s
        gained, lost = s & ~s[:, None], s[:, None] & ~s
        is_barred = (gained & ~self.invaders[:, None]) | (lost & ~self.repelled)
        self.edges = (is_barred == 0) & (s != s[:, None])
        self.uninvadable: list[int] = s[(s | self.repelled) == self.everyone].tolist()

    def _inside(self, pool: int) -> np.ndarray:
        """Which vertices are sub-communities of the pool."""
        return ((self.vertices & ~pool) == 0) & (self.vertices != pool)

    def is_decided(self, pool: int) -> bool:
        """Whether every community within the pool is known, with the sign of each absentee's rate."""
        unknown = np.flatnonzero(self.roles == Role.UNKNOWN)
        has_unknown_sign = (pool & ~(self.vertices | self.invaders | self.repelled)) != 0
        return not ((unknown & ~pool) == 0).any() and not (has_unknown_sign & self._inside(pool)).any()

    def _core(self, pool: int) -> np.ndarray:
        """The vertices left when those that no edge leaves are removed, again and again."""
        left = np.flatnonzero(self._inside(pool))
        while not (onward := self.edges[np.ix_(left, left)].any(axis=1)).all():
            left = left[onward]
        return left

    def is_acyclic(self, pool: int) -> bool:
        return not self._core(pool).size

    def cycle(self) -> list[int]:
        """The communities of one cycle in their order, or none."""
        core = self._core(self.everyone)
        # Each vertex leads on to the largest that it can, which keeps a cycle from skipping its own communities.
        sizes = np.bitwise_count(self.vertices[core]) + 1
        following = {i: [core[np.argmax(self.edges[i, core] * sizes)]] for i in core}
        try:
            graphlib.TopologicalSorter(following).prepare()
        except graphlib.CycleError as error:
            return self.vertices[error.args[1][:0:-1]].tolist()
        return []

    def is_permanent(self, pool: int) -> bool | None:
        """Whether the species of the pool persist from any positive start; None if signs cannot tell."""
        repels_the_rest = (pool & ~(self.vertices | self.repelled)) == 0
        if (self._inside(pool) & repels_the_rest).any():
            return False
        return True if self.is_decided(pool) and self.is_acyclic(pool) else None

    def end_states(self) -> list[int]:
        return [s for s in [*self.uninvadable, self.everyone] if self.is_permanent(s)]
