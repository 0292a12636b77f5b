"""A member with some species left out: who takes part, and the constants and the start of its runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxeco.dynamics.time_dependence import rates_over_time
from jaxeco.integrate import conservation
from jaxeco.integrate.records import Chance, History, InitialCondition, RunConstants
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.numerics.batched import int32
from jaxeco.system.equations import Equations
from jaxeco.system.members import Member

STEPS_PER_PERIOD = 16  # at least, so that a run at rest does not leap over a season
_LONGEST_STEP = 1e6  # in time scales: a pure decay in logs would allow any step at all

# Of an interval between draws of noise, in time scales per fourth root of rtol. By default both give about 0.2, at
# which a stationary variance is off by a third of a percent.
_REACH, _LONG_RUN_REACH, _LONGEST_REACH = 20.0, 40.0, 1.0


class Community(NamedTuple):
    member: Member
    absent: Bool[Array, " n"]
    isolated: Bool[Array, " n"]  # see `Dependence`
    reads: Bool[Array, " params"]
    other_start: Float[Array, " n"]  # and constant history, or NaN; conserved totals stay those of the member's own

    def history(self, method: Method, held: ArrayLike = False, at: ArrayLike = 0.0) -> History:
        """The past at time zero, with the `held` entries `at` the given values."""
        moved = ~jnp.isnan(self.other_start) & ~self.absent
        values = jnp.where(held, at, jnp.where(moved, self.other_start, 0))
        return method.kind.history(method.equations, self.member, 0.0, self.absent | held | moved, values)

    def own_start(self, method: Method) -> Float[Array, " n"]:
        """The member's starting densities without the absent species, whatever `other_start` is."""
        return method.kind.history(method.equations, self.member, 0.0, self.absent).start

    @property
    def has_other_start(self) -> Array:
        return ~jnp.isnan(self.other_start).all()


class Presence(NamedTuple):
    """Which entries take part in the dynamics, and from what start."""

    sign: Float[Array, " n"]
    live: Bool[Array, " n"]
    time_scale: Array  # the shortest turnover time
    history: History

    def without(self, equations: Equations, extinct: Array) -> "Presence":
        """A log that has died out is held at zero. Any other state is set to zero and stays there by itself."""
        extinct = extinct & equations.is_log
        return self._replace(sign=jnp.where(extinct, 0, self.sign), live=self.live & ~extinct)


def initial_condition(method: Method, history: History, like: InitialCondition | None = None) -> InitialCondition:
    return method.kind.initial_condition(method, method.equations.encode(history.start)[0], jnp.zeros(()), like)


def chance_of(equations: Equations, member: Member, reach: float = _REACH) -> Chance | None:
    """The bias of a grid goes with the square of its step, and so with the root of `rtol`."""
    if equations.noise is None:
        return None
    seed, replicate, base_step = member.sampling[:3]
    return Chance(
        seed, replicate, int32(0), base_step, int32(-1), jnp.minimum(reach * member.rtol**0.25, _LONGEST_REACH)
    )


def run_constants(
    method: Method, community: Community, presence: Presence, longest_step: ArrayLike = _LONGEST_STEP
) -> RunConstants:
    """`longest_step` is in time scales, and gives way to the period of any forcing."""
    equations, member, stabilisation = method.equations, community.member, None
    if equations.forced:
        longest = lax.stop_gradient(equations.period(member.params) / STEPS_PER_PERIOD)
    else:
        longest = longest_step * presence.time_scale
    if method.conserves:
        start, present = community.own_start(method), ~community.absent
        stabilisation = conservation.stabilisation(equations, member.params, start, present, presence.time_scale)
    tolerances, longest = (method.kind.step_tolerance(equations, member.rtol), member.atol), jnp.asarray(longest)
    return RunConstants(
        member.params,
        presence.sign,
        presence.live,
        *tolerances,
        longest,
        stabilisation,
        presence.history,
        chance=chance_of(equations, member, _LONG_RUN_REACH),
    )


def stepper_of(method: Method, community: Community, presence: Presence) -> Stepper:
    return method.stepper(run_constants(method, community, presence))


def other_start_with_totals(method: Method, active: Array, community: Community) -> Float[Array, " n"]:
    """`other_start`, moved so that it has the member's conserved totals. Left to the run, that would be stiff."""
    start, other = community.own_start(method), community.other_start
    moved = conservation.with_totals(method.equations, community.member.params, start, ~community.absent, other)
    return jnp.where(jnp.isnan(other), jnp.nan, moved)


def start_with_all_totals(method: Method, active: Array, community: Community, held: Array) -> Float[Array, " n"]:
    """The start without the absent species, whose share of each conserved total goes to the other states.

    The `held` entries take no part. A pool that starts empty is used if need be.
    """
    equations, params = method.equations, community.member.params
    start = jnp.where(held, 0, equations.states.join(community.member.start))
    left = jnp.where(community.absent, 0, start)
    pools = ~community.absent & ~equations.is_abundance & (start == 0)
    tries = jnp.stack([left, jnp.where(pools, jnp.abs(start).max(), left)])
    moved = jax.vmap(lambda other: conservation.with_totals(equations, params, start, ~held, other))(tries)
    kept = jax.vmap(lambda other: conservation.has_totals(equations, params, start, ~held, other))(moved)
    return jnp.select(list(kept), list(moved), left)


def presence_at_start(method: Method, community: Community) -> Presence:
    """A species that starts at zero, and has no inflow, is as absent as one declared so."""
    equations, member, history = method.equations, community.member, community.history(method)
    z, sign = equations.encode(history.start)
    live = ~community.absent & (sign != 0)
    stepper = method.stepper(RunConstants(member.params, sign, live, member.rtol, member.atol, jnp.asarray(jnp.inf)))
    has_inflow = jnp.any(rates_over_time(stepper, z)[0] != 0, axis=0) | stepper.changed_by_pulses(z)
    if equations.noise is not None:
        has_inflow |= equations.noise.own_orders <= 0
    stays_empty = (history.start == 0) & ~history.scripted & ~has_inflow
    for species in equations.groups:
        live &= ~(species & jnp.all(stays_empty | ~species))
    time_scale_at = lambda z: stepper.time_scale(jnp.zeros(()), stepper.layout.split(z))
    time_scale = time_scale_at(z)
    if method.conserves:  # It sets the stabilisation, which an almost empty pool in `other_start` would make stiff.
        time_scale = jnp.maximum(time_scale, time_scale_at(equations.encode(community.own_start(method))[0]))
    return Presence(sign, live, time_scale, history)
