"""Steps that end on pulses, on the points of measured series and on extinctions, and the jumps there.

A cursor has always had the events at its own time. Each such step's length carries the derivative of the event's
time, so derivatives with respect to when it happens are right.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.integrate.extinction import Margin, share_to_take
from jaxeco.integrate.stepper import Cursor, Flow, Place, Trial, select
from jaxeco.numerics import precision
from jaxeco.symbolic.graph import Graph
from jaxeco.system.events import Events
from jaxeco.system.schedules import slack

# The log of a species that has died. No growth moves it, and its density is exactly zero.
DEAD = -1e30
# Within this factor of the smallest number, a state's relative error is no longer controlled.
_UNDERFLOWING = 1e20


class Marks(NamedTuple):
    z: Float[Array, " n"]  # just before the events at the cursor's time
    dz: Float[Array, " n"]
    dead: Bool[Array, " species"]


class Eventful(Flow):
    """Extinction, and the beginning of a schedule, belong to a run in the user's own time: one with `floors`."""

    @property
    def events(self) -> Events:
        assert self.equations.events is not None
        return self.equations.events

    @property
    def _mortal(self) -> np.ndarray:
        return self.events.mortal[: 0 if self.frame.floors is None else None]

    def _times_after(self, t: Array) -> list[Array]:
        named, for_ever = self.events.named(self.frame.params), self.frame.floors is None
        return [schedule.after(t, named, for_ever=for_ever) for schedule in self.events.schedules]

    def launch(self, place: Place) -> Cursor:
        cursor = super().launch(place)
        cursor = cursor._replace(marks=Marks(place.x[-1], self.flat(cursor.dz), jnp.zeros(len(self._mortal), bool)))
        if self.frame.floors is None:
            return cursor
        return self._happen(cursor, self._times_after(place.t - slack(place.t) - precision.tiny()), jnp.asarray(True))

    def state_at(self, cursor: Cursor, t: Array) -> Float[Array, " n"]:
        before = cursor._replace(z=self.layout.split(cursor.marks.z), dz=self.layout.split(cursor.marks.dz))
        return super().state_at(before, t)

    def advance(self, cursor: Cursor, active: Array, until: Any) -> tuple[Cursor, Trial, Array]:
        times = self._times_after(cursor.t + slack(cursor.t))
        due = jnp.min(jnp.array([jnp.inf, *times]))
        # An output that falls on a pulse does not hold the pulse still; the end of a forcing period does.
        tied = until if self.frame.floors is None else lax.stop_gradient(until) + (due - lax.stop_gradient(due))
        stop = jnp.where(jnp.abs(due - until) <= slack(until), tied, jnp.minimum(due, until))
        flow = self._without(cursor.marks.dead)
        trial = flow.attempt(cursor, flow.propose(cursor, stop))
        share = self._share_to_take(cursor, trial) if self._mortal.size else 1
        take = active & (trial.ratio <= 1) & (share == 1)
        moved = flow.commit(cursor, trial, take, active, stop)
        h = jnp.where(active & (trial.ratio <= 1) & ~take, lax.stop_gradient(share * trial.h), moved.h)
        return self._happen(moved._replace(h=h), times, take), trial, take

    def _happen(self, cursor: Cursor, times: list[Array], on: Array) -> Cursor:
        """The cursor after any extinctions and pulses at its time, given each schedule's next time."""
        t, z, dz, dead = cursor.t, self.flat(cursor.z), self.flat(cursor.dz), cursor.marks.dead
        if self._mortal.size:
            t, z = self._at_crossing(t, z, dz, dead)
        marks, jumped = Marks(z, dz, dead), jnp.asarray(False)
        z, dying = select(cursor.steps > 0, self._buried(z, dz, dead, falling=True), (z, dead))
        if (used_up := self._used_up(z)) is not None:
            z, jumped = jnp.where(used_up, 0, z), used_up.any()
        for effect, time in zip(self.events.effects, times, strict=False):
            now = time <= t + 2 * slack(t)
            z, jumped = jnp.where(now, self.pulsed(effect, t, z), z), jumped | now
        # A pulse may take a species below its threshold, or bring one back.
        z, dying = select(jumped | (cursor.steps == 0), self._buried(z, dz, dead & False, falling=False), (z, dying))
        jumped |= (dying != dead).any()
        after = cursor._replace(t=t, z=(*self.layout.split(z), *cursor.z[self.count :]))
        rates = self._without(dying).rate_at(after, t, after.z)
        new = t, after.z, select(jumped, rates, cursor.dz), marks._replace(dead=dying)
        t, leaves, rates, marks = select(on, new, (cursor.t, cursor.z, cursor.dz, cursor.marks))
        return self._noted(cursor._replace(t=t, z=leaves, dz=rates, marks=marks), on & jumped)

    def _used_up(self, z: Array) -> Bool[Array, " n"] | None:
        """The entries that have fallen so low, on their way to zero, that following them further only costs steps.

        Their fall is exponential, and can be far quicker than anything else. Where their values are not reported,
        they are given up once they are a negligible share of what a pulse brings.
        """
        equations = self.equations
        falling = self.layout.spread(equations.keeps_sign) & ~equations.is_log & equations.restocked
        if not falling.any():
            return None
        least: Array | float = _UNDERFLOWING * precision.tiny()
        if self.frame.floors is None and self.tally is None:
            empty = self.layout.split(jnp.zeros_like(z))
            brought = [self.events.after(each, jnp.zeros(()), empty, self.frame.params) for each in self.events.effects]
            negligible = precision.eps() ** 1.5 * lax.stop_gradient(jnp.array(brought).max(axis=0))
            least = jnp.fmax(jnp.where(equations.is_depleted, negligible, 0), least)
        return falling & (z != 0) & (jnp.abs(z) < least)

    def _noted(self, cursor: Cursor, jumped: Array) -> Cursor:
        """For a flow with a memory to take note of a jump."""
        return cursor

    def pulsed(self, effect: Graph, t: Any, z: Array) -> Float[Array, " n"]:
        """A log is only ever scaled, by a factor that is found at a density held off zero."""
        equations, params = self.equations, self.frame.params
        lifted = equations.lifted(self.densities(self.layout.split(z)))
        factor = self.events.after(effect, t, lifted, params) / jnp.where(equations.is_log, self.flat(lifted), 1)
        scaled = jnp.where(factor <= 0, DEAD, z + jnp.log(jnp.where(factor <= 0, 1, factor)))
        new = self.events.after(effect, t, self.layout.split(equations.decode(z, self.frame.sign)), params)
        abundance = equations.is_abundance | self.layout.spread(equations.keeps_sign)
        new = jnp.where(equations.is_log, scaled, jnp.where(abundance & (z >= 0) & (new < 0), 0, new))
        return jnp.where(self.frame.live, new, z)

    def fed(self, z: Array) -> Bool[Array, " n"]:
        changed = [self.pulsed(effect, jnp.zeros(()), z) != z for effect in self.events.effects]
        return ~self.equations.is_log & jnp.array([jnp.zeros(z.shape, bool), *changed]).any(axis=0)

    # Extinction

    def _without(self, dead: Array) -> "Eventful":
        if not self._mortal.size:
            return self
        flow = copy.copy(self)
        flow.live = self.layout.split(self.frame.live & ~(dead[:, None] & self._mortal).any(axis=0))
        return flow

    def _margin(self, z: Array, dz: Array) -> Margin:
        assert self.frame.floors is not None
        is_log, floors = self.equations.is_log, self.frame.floors
        size = jnp.where(is_log, 1, jnp.maximum(z, precision.tiny()))
        levels = jnp.where(is_log, jnp.where(self.frame.sign == 0, DEAD, z), jnp.log(size))
        levels = jnp.where(self._mortal, levels, 2 * DEAD)
        level = jax.nn.logsumexp(levels, axis=1) - jnp.log(jnp.where(floors > 0, floors, 1))
        slope = jnp.sum(jnp.where(self._mortal, jax.nn.softmax(levels, axis=1) / size * dz, 0), axis=1)
        return Margin(jnp.where(floors > 0, level, -DEAD), slope)

    @property
    def _nearness(self) -> Array:
        """A species this near its threshold has reached it."""
        return 10 * self.frame.rtol

    def _share_to_take(self, cursor: Cursor, trial: Trial) -> Array:
        before, after = (self._margin(self.flat(each.z), self.flat(each.dz)) for each in (cursor, trial))
        share = share_to_take(*lax.stop_gradient((before, after, trial.h)), ~cursor.marks.dead, self._nearness)
        return jnp.where(trial.h > 1e3 * slack(cursor.t), share, 1)

    def _at_crossing(self, t: Array, z: Array, dz: Array, dead: Array) -> tuple[Array, Array]:
        """The same time and state, but with the derivatives of the moment at which a threshold is crossed."""
        level, slope = self._margin(z, lax.stop_gradient(dz))
        crossing = ~dead & (jnp.abs(level) <= self._nearness) & (slope < 0)
        delays = jnp.where(crossing, -(level - lax.stop_gradient(level)) / lax.stop_gradient(slope), 0)
        delay = delays[jnp.argmax(crossing)]
        return t + delay, z + jnp.nan_to_num(dz) * delay

    def _buried(self, z: Array, dz: Array, dead: Array, *, falling: bool) -> tuple[Array, Array]:
        """The state without the species that are below their thresholds or, if `falling`, on their way through."""
        if not self._mortal.size:
            return z, dead
        level, slope = self._margin(z, dz)
        dead |= jnp.where(falling & (slope < 0), level <= self._nearness, level < -self._nearness)
        gone = (dead[:, None] & self._mortal).any(axis=0)
        return jnp.where(gone, jnp.where(self.equations.is_log, DEAD, 0), z), dead
