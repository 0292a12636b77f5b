"""Pulses that act when a function of the state rises through zero.

A step ends there. The next has no length, but carries the derivative of that moment, and the pulse acts after it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxeco.integrate.adaptive import AdaptiveStepper
from jaxeco.integrate.crossings import Margin, share_to_take
from jaxeco.integrate.events import after_pulse
from jaxeco.integrate.records import InitialCondition, SolverState, TrialStep
from jaxeco.integrate.saltation import common_time
from jaxeco.numerics import precision
from jaxeco.numerics.batched import int32, select, select_lazily
from jaxeco.numerics.nan_safe import gained
from jaxeco.status import Status
from jaxeco.symbolic.layout import Leaves
from jaxeco.system.events import Events

_TIME_ERROR, _STATE_ERROR = 0.1, 1e-3  # in tolerances, of a step and of the state: how near a threshold counts as on it
_PILED_UP = 10  # tolerances of a step: two acts of one pulse that are closer cannot be told apart
_REFUSED = 1.01  # an error ratio
_ALMOST_ALL = 1 - 1e-6
_NEAR = 0.1  # of the usual step: from this near, the slope shows where the threshold is
_TIMES_TRIED = np.array([0.37, 2.7, 19.7])  # no simple multiples of one another


class _Readiness(NamedTuple):
    """The `triggers` of a solver's state."""

    armed: Bool[Array, " pulses"]  # has been below its threshold since it last acted
    due: Bool[Array, " pulses"]  # has reached it, or been lifted over it by a jump
    slope: Float[Array, " pulses"]  # with which it has just reached it, or 0
    last_time: Float[Array, " pulses"]
    excess: Float[Array, " pulses"]  # by how much it overshot then, until it is clearly below again
    longest_h: Array
    acts: Array  # so far


class _Encounter(NamedTuple):
    """The `triggers` of a trial step."""

    armed: Bool[Array, " pulses"]  # at its start
    rises: Bool[Array, " pulses"]  # to its threshold
    share: Array  # of the step, to try instead if it went too far


class _Reading(NamedTuple):
    level: Float[Array, " pulses"]
    slope: Float[Array, " pulses"]
    tolerance: Float[Array, " pulses"]

    @property
    def is_below(self) -> Array:
        return (self.level < -self.tolerance) | ((self.level <= self.tolerance) & (self.slope < 0))


class WithTriggers(AdaptiveStepper):
    """Goes in front of a kind, and leaves the steps between the pulses to it."""

    @property
    def _events(self) -> Events:
        assert self.equations.events is not None
        return self.equations.events

    def _conditions(self, t: Array, z: Array) -> Float[Array, " pulses"]:
        x = self.layout.split(self.equations.decode(z, self.constants.sign))
        return self._events.conditions_at(t, x, self.constants.params)

    def _read(self, t: Array, z: Leaves, dz: Leaves, h: Array) -> _Reading:
        t, flat, rates = lax.stop_gradient((t, self.flat(z), self.flat(dz)))
        by_time, by_state = jax.jacfwd(self._conditions, (0, 1))(t, flat)
        slope, rtol, rounding = by_time + by_state @ rates, self.constants.rtol, 16 * precision.eps()
        size = jnp.abs(by_state) @ jnp.where(self.equations.is_log, 1, jnp.abs(flat))
        tolerance = (
            jnp.abs(slope) * (_TIME_ERROR * rtol * h + rounding * jnp.abs(t)) + (_STATE_ERROR * rtol + rounding) * size
        )
        return lax.stop_gradient(_Reading(self._conditions(t, flat), slope, tolerance))

    def _read_at(self, state: SolverState) -> _Reading:
        return self._read(state.t, state.z, state.dz, state.h)

    def start(self, initial: InitialCondition) -> SolverState:
        state = super().start(initial)
        armed = self._read_at(state).is_below
        never, zero = jnp.full(armed.shape, -jnp.inf), jnp.zeros(armed.shape)
        return state._replace(
            triggers=_Readiness(armed, armed & False, zero, never, zero, jnp.full((), jnp.inf), int32(0))
        )

    def jumps_made(self, state: SolverState) -> Array:
        others = super().jumps_made(state)
        return state.triggers.acts + (0 if others is None else others)

    def next_h(self, state: SolverState, until: ArrayLike = jnp.inf) -> Array:
        h, own = super().next_h(state, until), state.triggers
        levels, rises = self._conditions(state.t, self.flat(state.z)), own.slope > 0
        wait = common_time(-jnp.where(rises, levels, 0) / jnp.where(rises, own.slope, 1), rises)
        return jnp.where(own.due.any(), gained(wait, jnp.ones_like(h)), jnp.where(own.longest_h < h, own.longest_h, h))

    def attempt(self, state: SolverState, h: Array) -> TrialStep:
        trial, due = super().attempt(state, h), state.triggers.due
        before, after = self._read_at(state), self._read(state.t + trial.h, trial.z, trial.dz, state.h)
        armed = state.triggers.armed | before.is_below
        # One that is not armed may fall below its threshold, but must be seen there before it rises again.
        side, is_watched = jnp.where(armed, -1, 1), ~due & (armed | ~after.is_below)
        start, end = (Margin(side * each.level, side * each.slope) for each in (before, after))
        tolerance = jnp.maximum(after.tolerance, -2 * start.level)
        shares = share_to_take(start, end, lax.stop_gradient(trial.h), tolerance, _ALMOST_ALL)
        share = jnp.where(trial.is_accurate, jnp.min(jnp.where(is_watched, shares, 1)), 1)

        rises = armed & ~due & (after.level >= -tolerance) & (after.slope > 0) & (share == 1)
        if trial.curve is not None:  # An extreme just before a pulse has the derivative of that moment's state.
            moment = jnp.zeros_like(trial.curve).at[0].set(ravel_pytree(trial.z)[0])
            corners = due.any() | (jnp.zeros(moment.shape[1], bool) if trial.corners is None else trial.corners)
            trial = trial._replace(curve=jnp.where(due.any(), moment, trial.curve), corners=corners)
        ratio = jnp.where(share < 1, _REFUSED, trial.error_ratio)
        return trial._replace(error_ratio=ratio, triggers=_Encounter(armed, rises, share))

    def commit(
        self, state: SolverState, trial: TrialStep, take: Array, active: Array, until: ArrayLike = jnp.inf
    ) -> SolverState:
        moved, old, verdict = super().commit(state, trial, take, active, until), state.triggers, trial.triggers
        is_aimed, acts = active & (verdict.share < 1), take & old.due
        moved = moved._replace(h=jnp.where(is_aimed, state.h, moved.h))

        def after_pulses() -> tuple[Leaves, Leaves]:
            z = self.flat(moved.z)
            for effect, chosen in zip(self._events.triggered_effects, acts, strict=True):
                z = jnp.where(chosen, after_pulse(self, effect, moved.t, z), z)
            leaves = (*self.layout.split(z), *moved.z[len(self.layout.names) :])
            return leaves, self.rate_at(moved, moved.t, leaves)

        z, dz = select_lazily(acts.any(), after_pulses, (moved.z, moved.dz))
        now, t = self._read(moved.t, z, dz, moved.h), lax.stop_gradient(moved.t)
        rises = take & verdict.rises
        excess = jnp.where(now.level < -now.tolerance, 0, jnp.where(rises, jnp.maximum(now.level, 0), old.excess))
        has_stopped = acts & (now.level <= now.tolerance + excess) & (now.slope <= 0)
        armed = (verdict.armed & ~acts) | now.is_below | has_stopped
        waits = jnp.where(armed & (now.slope > 0) & (now.level < 0), -now.level / now.slope, jnp.inf)
        longest_h = jnp.where(waits.min() < _NEAR * moved.h, waits.min(), jnp.inf)
        longest_h = jnp.where(is_aimed, verdict.share * lax.stop_gradient(trial.h), longest_h)
        slope = jnp.where(rises, jnp.maximum(now.slope, precision.trace()), jnp.where(take, 0, old.slope))
        new = _Readiness(
            armed,
            (old.due & ~acts) | rises,
            slope,
            jnp.where(acts, t, old.last_time),
            excess,
            longest_h,
            old.acts + acts.any(),
        )
        instant = precision.eps() ** 0.5 * (jnp.abs(t) + state.first_h) + _PILED_UP * self.constants.rtol * state.h
        pile_up = jnp.any(acts & (t - old.last_time <= instant))
        status = int32(jnp.where(pile_up, Status.EVENTS_PILE_UP, moved.status))
        return self.after_jump(moved._replace(z=z, dz=dz, status=status, triggers=select(active, new, old)), acts.any())

    def after_jump(self, state: SolverState, jumped: Array) -> SolverState:
        state, old = super().after_jump(state, jumped), state.triggers
        now = self._read_at(state)
        due = old.due | (jumped & old.armed & (now.level > 2 * (now.tolerance + old.excess)))
        return state._replace(triggers=old._replace(due=due, longest_h=jnp.where(jumped, jnp.inf, old.longest_h)))

    # The long run

    @property
    def is_autonomous_flow(self) -> bool:
        return False

    def may_settle_on(self, z: Array, point: Array, is_near: Array) -> Array:
        zero = jnp.zeros(())
        return is_near & ~jnp.any((self._conditions(zero, z) <= 0) & (self._conditions(zero, point) > 0))

    def repeats(self, z: Array, period: ArrayLike | None) -> Array | bool:
        repeats = super().repeats(z, period)
        if not self._events.triggers_read_time:
            return repeats
        if period is None:
            return False
        effects = lambda t: [after_pulse(self, effect, t, z) for effect in self._events.triggered_effects]
        values = jax.vmap(lambda t: jnp.concatenate([self._conditions(t, z), *effects(t)]))
        early, late = values(period * _TIMES_TRIED), values(period * (_TIMES_TRIED + 1))
        return repeats & jnp.all(jnp.abs(late - early) <= precision.eps() ** 0.5 * jnp.abs(early).max(axis=0))
