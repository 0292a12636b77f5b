"""A member with some species left out: its frame, its start, and the yardsticks for comparing its states."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.dynamics import conservation
from jaxeco.integrate.stepper import Flow, Frame, Method, Place
from jaxeco.kinds.delay.history import History, history_of
from jaxeco.kinds.delay.stepper import DelayFlow, flow_of
from jaxeco.numerics import precision
from jaxeco.system.equations import Equations
from jaxeco.system.members import Member


class Community(NamedTuple):
    member: Member
    absent: Bool[Array, " n"]
    isolated: Bool[Array, " n"]  # see `Dependence`
    reads: Bool[Array, " params"]
    elsewhere: Float[Array, " n"]  # another start and constant history, or NaN; conserved totals stay the member's

    def history(self, equations: Equations, held: Any = False, at: Any = 0.0) -> History:
        """The past at time zero, with the `held` entries `at` the given values."""
        moved = ~jnp.isnan(self.elsewhere) & ~self.absent
        values = jnp.where(held, at, jnp.where(moved, self.elsewhere, 0))
        return history_of(equations, self.member, 0.0, self.absent | held | moved, values)


class Presence(NamedTuple):
    """Which entries take part in the dynamics."""

    sign: Float[Array, " n"]
    live: Bool[Array, " n"]
    tempo: Array  # the shortest turnover time at the start
    history: History

    def without(self, equations: Equations, gone: Array) -> "Presence":
        """A log that has died out is held at zero. Any other state is set to zero and stays there by itself."""
        gone = gone & equations.is_log
        return self._replace(sign=jnp.where(gone, 0, self.sign), live=self.live & ~gone)


def starting_place(method: Method, history: History) -> Place:
    z, zero = method.equations.encode(history.start)[0], jnp.zeros(())
    if method.equations.delays is None:
        return Place(z[None], zero)
    return Place(jnp.tile(z, (7 * method.segments + 1, 1)), zero, zero + 1, jnp.asarray(True))


def frame_of(method: Method, community: Community, presence: Presence, longest: Any = 1e6) -> Frame:
    """`longest` caps the step, in units of the tempo: a pure decay in logs would allow any step at all."""
    equations, member = method.equations, community.member
    cap = lax.stop_gradient(equations.period(member.params) / 16) if equations.forced else longest * presence.tempo
    pull = None
    if method.conserves:
        start = history_of(equations, member, 0.0, community.absent).start
        pull = conservation.pull(equations, member.params, start, ~community.absent, presence.tempo)
    return Frame(
        member.params, presence.sign, presence.live, member.rtol, member.atol, jnp.asarray(cap), pull, presence.history
    )


def level_elsewhere(method: Method, active: Array, community: Community) -> Float[Array, " n"]:
    """`elsewhere`, moved so that it has the member's conserved totals. Left to the pull, that would be stiff."""
    equations, member = method.equations, community.member
    start = history_of(equations, member, 0.0, community.absent).start
    moved = conservation.with_totals(equations, member.params, start, ~community.absent, community.elsewhere)
    return jnp.where(jnp.isnan(community.elsewhere), jnp.nan, moved)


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


def at_start(method: Method, community: Community) -> Presence:
    """A species that starts at zero, and has no inflow, is as absent as one declared so."""
    equations, member = method.equations, community.member
    history = community.history(equations)
    start = history.start
    z, sign = equations.encode(start)
    live = ~community.absent & (sign != 0)
    flow = flow_of(method, Frame(member.params, sign, live, member.rtol, member.atol, jnp.asarray(jnp.inf)))
    idle = (start == 0) & ~history.scripted & jnp.all(flow_over_time(flow, z)[0] == 0, axis=0) & ~flow.fed(z)
    for group in equations.groups:
        live &= ~(group & jnp.all(idle | ~group))
    tempo_at = lambda z: flow.time_scale(jnp.zeros(()), flow.layout.split(z))
    tempo = tempo_at(z)
    if method.conserves:  # the tempo sets the pull, which an almost empty pool elsewhere would make stiff
        own = history_of(equations, member, 0.0, community.absent).start
        tempo = jnp.maximum(tempo, tempo_at(equations.encode(own)[0]))
    return Presence(sign, live, tempo, history)


def scattered_times(flow: Flow) -> Array:
    """Over the forcing period, or over many scales if there is none; just one if the rates never read the time."""
    equations = flow.equations
    if equations.forced:
        return equations.period(flow.frame.params) * jnp.asarray((np.arange(1, 9) * 0.618033988749) % 1)
    return jnp.asarray(np.append(0, 0.37 * 7.3 ** np.arange(-2.0, 9)) if equations.reads_time else np.zeros(1))


def flow_over_time(flow: Flow, z: Array, shift: Any = 0.0) -> tuple[Array, Array]:
    """Steady rates and their turnover at scattered times."""
    return jax.vmap(lambda t: flow.steady(z, t))(scattered_times(flow) + shift)


def keeps_time(flow: Flow, z: Array, period: Any) -> Array:
    """Whether the rates at `z` repeat with this period; with None, whether they do not change at all."""
    rates, gross = flow_over_time(flow, z)
    other = rates[:1] if period is None else flow_over_time(flow, z, period)[0]
    changes = jnp.any(jnp.abs(rates - other) > precision.eps() ** 0.5 * gross.max(axis=0))
    if (events := flow.equations.events) is not None:
        for schedule in events.schedules:
            changes |= ~schedule.repeats(period, events.named(flow.frame.params))
    if isinstance(flow, DelayFlow):
        times = flow.longest_lag(z) * np.array([0.37, 2.7, 19.7])
        lags = jax.vmap(lambda t: flow.lags(z, t))
        later = lags(0 * times if period is None else times + period)
        changes |= jnp.any(
            jnp.abs(lags(times) - later) > precision.eps() ** 0.5 * (times[0] + (0 if period is None else period))
        )
    return ~changes


def level(equations: Equations, z: Array) -> Array:
    """The log of each entry's magnitude."""
    return jnp.where(equations.is_log, z, jnp.log(jnp.abs(z) + precision.tiny()))


class Chart(NamedTuple):
    """Yardsticks without units: an entry that keeps its sign is compared with itself, others with their peak."""

    peak: Float[Array, " n"]  # a level
    signed: Bool[Array, " n"]

    @property
    def typical(self) -> Array:
        return jnp.where(self.peak > -precision.log_limit(), jnp.exp(self.peak), 1)

    def size(self, equations: Equations, z: Array) -> Array:
        """The change in each coordinate that counts as 1."""
        return jnp.where(equations.is_log, 1, jnp.where(self.signed | (z == 0), self.typical, jnp.abs(z)))

    def gaps(self, equations: Equations, a: Array, b: Array) -> Array:
        return jnp.abs(a - b) / self.size(equations, jnp.maximum(jnp.abs(a), jnp.abs(b)))

    def weight(self, equations: Equations, z: Array) -> Array:
        """1, falling to 0 as an entry drops below a hundredth of its peak."""
        return jnp.where(self.signed, 1, jnp.exp(jnp.minimum(level(equations, z) - self.peak + np.log(100), 0)))

    def after(self, equations: Equations, low: Array, high: Array) -> "Chart":
        """The chart for what follows a stretch with these extremes."""
        signed = self.signed | (~equations.is_log & (low < 0))
        peak = jnp.maximum(level(equations, low), level(equations, high))
        return Chart(jnp.where(signed, jnp.maximum(peak, self.peak), peak), signed)


def starting_chart(flow: Flow, z: Array, tempo: Array) -> Chart:
    is_log = flow.equations.is_log
    size = jnp.where(is_log | (z != 0), z, jnp.nan_to_num(flow.steady(z)[1]) * tempo)
    return Chart(level(flow.equations, size), ~is_log & (z < 0))
