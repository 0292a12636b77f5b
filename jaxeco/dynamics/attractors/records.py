"""`Search`: all that is known of one member's attractor, from the first step to the verdict."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxeco.dynamics.community import Presence
from jaxeco.dynamics.scales import Scales
from jaxeco.integrate.records import InitialCondition
from jaxeco.numerics.batched import int32
from jaxeco.status import Kind, Status
from jaxeco.system.equations import Equations


class Phase(IntEnum):
    """What a member needs next."""

    TRANSIENT = 0  # follow the orbit for an epoch
    EQUILIBRIUM = 1  # look for one nearby
    STABILITY = 2  # find whether it attracts
    SHOOTING = 3  # Newton's method on the return map
    EXACT_STABILITY = 4  # the same two again, if their rough methods were tried and could not tell
    EXACT_SHOOTING = 5
    DONE = 6


class Recurrence(NamedTuple):
    """The last time that the orbit came back near where it had been."""

    period: Array
    last_leg: Array  # the time between its last two crossings of the section
    residual: Array  # how far it missed, scaled
    amplitude: Array  # scaled, and at most 1
    steps: Array
    is_constant: Array  # a forced orbit that does not move


class Epoch(NamedTuple):
    """What one stretch of the transient showed."""

    number: Array
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    oscillations: Array
    duration: Array
    recurred: Array  # it ended at a recurrence, and shooting is worth trying from there
    stationary: Array  # it oscillated throughout, within the same bounds as the epoch before
    stiff: Array
    faded: Bool[Array, " n"]  # fell far below the epoch before


class Candidate(NamedTuple):
    """An equilibrium that the orbit may be heading for."""

    z: Float[Array, " n"]
    extinct: Bool[Array, " n"]
    distance: Array  # scaled
    vanished: Array  # how many entries shrank to nothing without being driven out
    from_cycle: Array  # shooting shrank a closed orbit onto it
    repels: Array
    collapsing: Bool[Array, " n"]  # of the `extinct`, those that vanish together and keep their ratios


class Search(NamedTuple):
    phase: Array
    status: Array
    kind: Array
    latest: InitialCondition  # where the orbit has got to; once done, a point of the attractor
    presence: Presence
    started_live: Bool[Array, " n"]
    unbounded: Bool[Array, " n"]  # grows for ever, and is held at a huge value to which the rest are insensitive
    scales: Scales
    section_scales: Scales  # those that defined the section during the last epoch
    epoch: Epoch
    recurrence: Recurrence
    candidate: Candidate
    last_epoch: Array
    allowed_miss: Array  # the share of its amplitude by which an orbit may miss itself and still count as recurring
    elapsed: Array
    undisturbed: Array  # `latest` is where the start is after `elapsed`
    error_bound: Float[Array, " n"]  # of each coordinate, once done
    exponent: Array  # the largest Lyapunov exponent of a point or cycle

    def next(self, phase: Phase) -> "Search":
        return self._replace(phase=int32(phase))

    def concluded(self, kind: ArrayLike, status: ArrayLike = Status.OK) -> "Search":
        return self._replace(phase=int32(Phase.DONE), kind=int32(kind), status=int32(status))

    def found(self, equations: Equations, kind: Kind) -> "Search":
        """Entries that have underflowed together no longer move, but they are not part of the attractor."""
        lost = equations.underflowed(equations.decode(self.latest.z, self.presence.sign))
        return (self if lost is None else self.with_extinct(equations, lost)).concluded(kind)

    def failed(self, status: ArrayLike) -> "Search":
        return self.concluded(jnp.where(status == Status.BLOW_UP, Kind.UNBOUNDED, Kind.UNDECIDED), status)

    def at_point(self, z: Array) -> "Search":
        """As if the state had always been `z`."""
        return self._replace(latest=self.latest._replace(rows=jnp.broadcast_to(z, self.latest.rows.shape)))

    def with_extinct(self, equations: Equations, extinct: Array) -> "Search":
        latest = self.latest._replace(rows=jnp.where(extinct & ~equations.is_log, 0, self.latest.rows))
        return self._replace(latest=latest, presence=self.presence.without(equations, extinct))
