"""Delay equations: the same adaptive step, reading the past from the history and a buffer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxeco.integrate import runge_kutta
from jaxeco.integrate.events import Eventful
from jaxeco.integrate.step_control import error_ratio, while_any
from jaxeco.integrate.stepper import Cursor, Flow, Frame, Method, Place, Trial, code, select
from jaxeco.kinds.delay.buffer import Buffer, Piece
from jaxeco.kinds.delay.kinks import Kinks
from jaxeco.numerics import polynomial, precision
from jaxeco.numerics.nan_safe import gained
from jaxeco.status import Status
from jaxeco.symbolic.layout import Leaves
from jaxeco.symbolic.past import Past

_MOST_PASSES = 12  # over a step that is longer than a delay, and so reads itself
# The interpolant's error is judged by how far its slope is from the rates at this point of the step. A
# defect that swings through several zeros integrates to well under this share of its size.
_PROBE, _DEFECT_SHARE = 0.62, 0.2
# The differentiated integrals of a threshold stage would add roots at zero. In a steady state each is tied
# to its integral at this rate per longest delay, which moves those roots far to the left and no others.
TETHER = 20.0


class Memory(NamedTuple):
    buffer: Buffer
    last: Piece  # the last step, with every state
    kinks: Kinks
    origin: Array  # before this time lies the history; minus infinity for a run from a sampled past
    reach: Array  # the longest delay so far


class Reading(NamedTuple):
    """What a trial looked up."""

    lookups: Float[Array, " lookups"]  # at its end
    trouble: Array


class _Pass(NamedTuple):
    trial: Trial
    change: Array  # from the pass before, as a share of the tolerance
    number: Array
    again: Array


def flow_of(method: Method, frame: Frame, *, tally: Array | None = None) -> Flow:
    kinds = (Flow, DelayFlow) if method.equations.events is None else (Eventful, _EventfulDelayFlow)
    return kinds[method.equations.delays is not None](method, frame, tally=tally)


class DelayFlow(Flow):
    def __init__(self, method: Method, frame: Frame, *, tally: Array | None = None) -> None:
        assert method.equations.delays is not None
        # A cumulative hazard is the log of a survival, so its absolute error is what counts.
        atol = frame.atol + frame.rtol * method.equations.delays.hazards
        super().__init__(method, frame._replace(atol=atol), tally=tally)
        self.delays, self.tableau = method.equations.delays, runge_kutta.dop853()
        self.kept = np.flatnonzero(self.delays.remembered)

    @property
    def autonomous_ode(self) -> bool:
        return False

    @property
    def free(self) -> Array:
        return self.frame.live & ~self.delays.derived

    # Reading the past

    def _keep(self, values: Array) -> Array:
        """The remembered entries of the last axis."""
        parts = [part for part in self.layout.slices if self.delays.remembered[part].all()]
        return jnp.concatenate([values[..., part] for part in parts], axis=-1)

    def _widen(self, kept: Array, others: Array | float) -> Array:
        return jnp.where(
            self.delays.remembered, kept[..., np.maximum(np.cumsum(self.delays.remembered) - 1, 0)], others
        )

    def _slack(self, cursor: Cursor) -> Array:
        """Times this close are the same."""
        rounding = 32 * precision.eps() * (jnp.abs(cursor.t) + cursor.memory.reach)
        return lax.stop_gradient(rounding + 0.01 * self.frame.rtol * cursor.h)

    def _recall(self, cursor: Cursor, s: Array, lean: Any, current: Piece | None = None) -> Array:
        """The remembered coordinates at a time after the origin; NaN if it is forgotten. On the boundary of
        two pieces, the sign of `lean` picks one."""
        buffer = cursor.memory.buffer
        z = buffer.find(s + lean).at(jnp.maximum(s, buffer.oldest - 2 * jnp.abs(lean)))
        z = jnp.where(s + jnp.abs(lean) < buffer.forgotten, jnp.nan, z)
        if current is None:
            return jnp.where(buffer.written == 0, self._keep(self.flat(cursor.z)), z)
        inside = current.at(jnp.clip(s, current.start - current.length, current.start + 2 * current.length))
        return jnp.where((s + lean > cursor.t) | (buffer.written == 0), inside, z)

    def _past_densities(self, z: Array, now: Leaves) -> Array:
        """Where ratios matter, a density far down is placed relative to the state's present one."""
        if self.equations.has_ratios:
            seen = jnp.log(jnp.abs(self.flat(self.densities(now))))
            narrowed = jnp.minimum(z - self.flat(now) + seen, jnp.maximum(z, 0.1 * np.log(precision.tiny())))
            x = jnp.where(self.frame.sign == 0, jnp.exp(seen), self.frame.sign * jnp.exp(narrowed))
            return jnp.where(self.equations.is_log, x, z)
        return self.flat(self.densities(self.layout.split(z)))

    def _past(self, cursor: Cursor, now: Leaves, current: Piece | None = None, time: Any = None) -> Past:
        """The past as seen from the cursor, or from `time` within the `current` step.

        Within a step, a look-up stays on its side of the origin until a step has ended there.
        """
        memory, history = cursor.memory, self.frame.history
        assert history is not None
        slack = self._slack(cursor)
        lean = 0.0 if current is None else slack * jnp.where(time - cursor.t <= current.length / 2, 1, -1)

        def one(s: Array, waiting: Array) -> Array:
            z = self._recall(cursor, s, lean, current)
            if current is not None:  # no delay at all must give the stage's own state, not the interpolant's
                z += jnp.where(s >= time - slack, self._keep(self.flat(now)) - current.at(time), 0)
            x = self._past_densities(self._widen(z, self.flat(now)), now)
            before = history.at(
                self.equations, self.frame.params, jnp.where(s < memory.origin, s, memory.kinks.times[0])
            )
            return jnp.where(waiting | (s < memory.origin - 2 * slack), before, x)

        def past(position: int, s: Array) -> Leaves:
            waiting = s <= memory.origin
            if current is not None:
                waiting = (memory.kinks.passed[position : position + s.size] == 0) & (memory.kinks.known > 0)
            return self.layout.split(jax.vmap(one)(s, waiting) if s.size > 1 else one(s[0], waiting[0])[None])

        return past

    def past_at(self, cursor: Cursor, z: Leaves) -> Past:
        return self._past(cursor, z)

    def _lookups(self, t: Array, z: Leaves, past: Past | None) -> Array:
        return self.delays.times(t, self.densities(z), self.frame.params, past)

    def state_at(self, cursor: Cursor, t: Array) -> Float[Array, " n"]:
        return cursor.memory.last.at(t)

    def excess(self, cursor: Cursor) -> Float[Array, " n"]:
        """How far each derived state has drifted from its integral."""
        excess = self.delays.excess(cursor.t, self.densities(cursor.z), self.frame.params, self._past(cursor, cursor.z))
        return jnp.where(self.delays.derived & self.frame.live, excess, 0)

    # Steady states

    def lags(self, z: Array, t: Any = 0.0) -> Float[Array, " lookups"]:
        return t - self._lookups(t, self.layout.split(z), None)

    def longest_lag(self, z: Array) -> Array:
        """Never quite zero, so that it can serve as a unit."""
        return lax.stop_gradient(jnp.fmax(jnp.nanmax(self.lags(z)), 1e-12 * self.frame.longest))

    def steady(self, z: Array, t: Any = 0.0) -> tuple[Array, Array]:
        gross, tether = self.flat(self.turnover(t, self.layout.split(z))), self.tether(z)
        # In a steady state a differentiated integral is zero or implied, and so is its rounding error.
        return self.tethered(z, t, None, tether), gross if tether is None else gross + 2 * tether * jnp.abs(z)

    def tether(self, z: Array) -> Array | None:
        if not self.delays.derived.any():
            return None
        return jnp.where(self.delays.derived & self.frame.live, TETHER / self.longest_lag(z), 0)

    def tethered(self, z: Array, t: Any, earlier: Callable[[Array], Array] | None, tether: Array | None) -> Array:
        """The rates, with derived states tied to their integrals. `earlier(age)` gives the coordinates that
        long ago, if they were not the same as now."""
        leaves, past = self.layout.split(z), None
        if earlier is not None:
            past = lambda _, s: jax.vmap(lambda age: self.densities(self.layout.split(earlier(age))))(t - s)
        rates = self.flat(self.rate(t, leaves, past))
        if tether is None:
            return rates
        excess = self.delays.excess(t, self.densities(leaves), self.frame.params, past)
        return rates - jnp.where(tether > 0, tether * excess, 0)

    # Starting and stopping

    def _curves(self, place: Place) -> Float[Array, "8 segments width"]:
        return polynomial.through(self._keep(place.x)[np.arange(8)[:, None] + 7 * np.arange(self.method.segments)])

    def launch(self, place: Place) -> Cursor:
        cursor, segments = super().launch(place), self.method.segments
        if segments:
            length = jnp.full(segments, place.span / segments)
            pieces = Piece(place.t - length * np.arange(segments, 0, -1), length, self._curves(place).swapaxes(0, 1))
        else:
            pieces = Piece(place.t[None], jnp.ones(1), jnp.zeros((1, 8, len(self.kept))))
        buffer = Buffer.holding(pieces, self.method.memory, code(jnp.where(place.fresh, 0, segments)))
        last = Piece(place.t, jnp.ones(()), jnp.zeros((8, self.layout.size)).at[0].set(place.x[-1]))
        kinks = Kinks.starting(place.t, jnp.zeros(self.delays.count), place.fresh)
        origin = jnp.where(place.fresh, place.t, -jnp.inf)
        cursor = cursor._replace(memory=Memory(buffer, last, kinks, origin, jnp.zeros(())))
        lookups = self._lookups(place.t, cursor.z, self._past(cursor, cursor.z))
        reach = lax.stop_gradient(jnp.maximum(jnp.max(place.t - lookups), 0))
        memory = cursor.memory._replace(kinks=kinks._replace(lookups=lookups), reach=reach)
        status = code(jnp.where(~place.fresh & jnp.isnan(place.x).any(), Status.HISTORY_EXCEEDED, Status.OK))
        return cursor._replace(memory=memory, status=status)

    def _sampled(self, cursor: Cursor, span: Array, fractions: np.ndarray) -> Array:
        """The remembered coordinates at these fractions of each of the segments that make up `span`."""
        ages = span * (1 - (np.arange(self.method.segments)[:, None] + fractions).ravel() / self.method.segments)
        return jax.vmap(lambda age: self._recall(cursor, cursor.t - age, 0.0))(ages)

    def place(self, cursor: Cursor, span: Array | None = None) -> Place:
        """The recent past, sampled on a fixed grid, with derived states put back on their integrals.

        It stays `fresh`, and so is of no use, while the history itself is still within reach.
        """
        memory = cursor.memory
        if span is None:
            wanted = jnp.maximum(1.25 * memory.reach, 1e-3 * cursor.first)
            held = (1 - 1e-9) * (cursor.t - memory.buffer.oldest)
            span = lax.stop_gradient(jnp.clip(held, jnp.minimum(1.001 * memory.reach, wanted), wanted))
        now = self.flat(cursor.z)
        if self.delays.derived.any():  # twice: the durations first, then what hangs on them
            now = lax.fori_loop(0, 2, lambda _, z: z - self.excess(cursor._replace(z=self.layout.split(z))), now)
        x = jnp.concatenate([self._widen(self._sampled(cursor, span, polynomial.NODES[:-1]), now), now[None]])
        return Place(jnp.where(self.frame.live, x, now), cursor.t, span, cursor.t - span < memory.origin)

    def sampling_error(self, cursor: Cursor, place: Place) -> Float[Array, "segments n"]:
        """By how much a run launched from `place` would misread the past, midway along each segment."""
        read = polynomial.evaluate(self._curves(place), 0.5)
        return self._widen(read - self._sampled(cursor, place.span, np.array([0.5])), 0.0)

    def rescale(self, cursor: Cursor, entries: Array, factor: Array) -> Cursor:
        shift, scale = self._rescaling(entries, factor)
        moved = lambda curve, shift, scale: curve * scale + (np.arange(8) == 0)[:, None] * shift
        memory, pieces = cursor.memory, cursor.memory.buffer.pieces
        pieces = pieces._replace(curve=moved(pieces.curve, self._keep(shift), self._keep(scale)))
        last = memory.last._replace(curve=moved(memory.last.curve, shift, scale))
        memory = memory._replace(buffer=memory.buffer._replace(pieces=pieces), last=last)
        return super().rescale(cursor, entries, factor)._replace(memory=memory)

    # One step

    def propose(self, cursor: Cursor, until: Any = jnp.inf) -> Array:
        h = super().propose(cursor, until)
        _, to_kink = cursor.memory.kinks.next(cursor.h, self._slack(cursor))
        return jnp.where(to_kink < h, to_kink, h)

    def ended(self, cursor: Cursor, trial: Trial, length: Array) -> Trial:
        lookups = trial.reading.lookups + gained(length, cursor.memory.kinks.pace)
        return trial._replace(reading=trial.reading._replace(lookups=lookups))

    def plain_attempt(self, cursor: Cursor, h: Array) -> Trial:
        """Repeat the step until it agrees with what it read of itself: once, unless it outlasts a delay.

        Every read of the buffer happens inside this loop. XLA would otherwise copy the buffer on each step.
        """

        def one_pass(old: _Pass, on: Array) -> _Pass:
            trial, change = self._pass(cursor, h, old.trial.curve)
            again = (change > 0.5) & (change < old.change) & (old.number < _MOST_PASSES) & (cursor.status == Status.OK)
            return select(on, _Pass(trial, change, old.number + 1, again), old)

        z, dz, far = ravel_pytree(cursor.z)[0], ravel_pytree(cursor.dz)[0], jnp.full((), jnp.inf)
        line = jnp.concatenate([z[None], jnp.where(h > self._slack(cursor), h, 1) * dz[None], jnp.zeros((6, z.size))])
        guess = Trial(h, cursor.z, cursor.dz, far, line, Reading(cursor.memory.kinks.lookups, code(Status.OK)))
        return while_any(lambda last: last.again, one_pass, _Pass(guess, far, code(1), jnp.asarray(True))).trial

    def _pass(self, cursor: Cursor, h: Array, guess: Any) -> tuple[Trial, Array]:
        """A step that takes itself to follow the curve `guess`, and by how many tolerances it does not."""
        t, slack, memory, rtol = cursor.t, self._slack(cursor), cursor.memory, self.frame.rtol
        unflatten = ravel_pytree(cursor.z)[1]

        def past(curve: Any, time: Array, z: Leaves) -> Past:
            return self._past(cursor, z, Piece(t, jnp.where(h > slack, h, 1), self._keep(curve)), time)

        # The rate at the last step's end belongs to the other side of any kink there, and is not reused.
        step = self._step(lambda time, z: self.rate(time, z, past(guess, time, z)), cursor, h, None)
        assert step.curve is not None
        tolerance, lookups = self.tolerance(cursor, step.z, h), self._lookups(t + h, step.z, past(guess, t + h, step.z))
        change = error_ratio(unflatten(jnp.sum(step.curve - guess, axis=0)), step.z, tolerance, rtol)
        change = jnp.where((h > slack) & jnp.any(lookups > t + 2 * slack), change, 0)

        time, z = t + _PROBE * h, unflatten(polynomial.evaluate(step.curve, _PROBE))
        slope = polynomial.evaluate(polynomial.derivative(step.curve), _PROBE)
        defect = slope - h * ravel_pytree(self.rate(time, z, past(step.curve, time, z)))[0]
        if self.method.implicit:  # a stiff state forgets an error as fast as it makes it
            defect /= 1 + lax.stop_gradient(h) / self.time_scale(t, cursor.z)
        between = error_ratio(unflatten(_DEFECT_SHARE * defect), step.z, tolerance, rtol)
        ratio = jnp.maximum(jnp.maximum(self.ratio(step, tolerance), between), jnp.minimum(change, 100))

        early = 4 * slack + 1e3 * rtol * cursor.h  # what the error of a state-dependent delay could explain
        future = jnp.any(memory.kinks.lookups > t + early) | ((ratio <= 1) & jnp.any(lookups > t + h + early))
        read = jnp.where(ratio < jnp.inf, memory.kinks.lookups, jnp.fmin(memory.kinks.lookups, lookups))
        lost = jnp.any((read > memory.origin - 2 * slack) & (read - slack < memory.buffer.forgotten))
        trouble = jnp.select([future, lost], [Status.FUTURE_LOOKUP, Status.HISTORY_EXCEEDED], Status.OK)
        ratio = jnp.where(memory.kinks.overshot(lookups, slack) | future | lost, jnp.maximum(ratio, 1.01), ratio)
        return Trial(h, step.z, step.dz, ratio, step.curve, Reading(lookups, code(trouble))), change

    def commit(self, cursor: Cursor, trial: Trial, take: Array, active: Array, until: Any = jnp.inf) -> Cursor:
        moved, memory, slack = super().commit(cursor, trial, take, active, until), cursor.memory, self._slack(cursor)
        assert trial.curve is not None
        lookups, trouble = trial.reading
        piece, keep = Piece(cursor.t, trial.h, trial.curve[:, : self.layout.size]), take & (trial.h > slack)
        first, _ = memory.kinks.next(cursor.h, slack)
        memory = Memory(
            memory.buffer.add(piece._replace(curve=self._keep(piece.curve)), keep),
            select(keep, piece, memory.last),
            memory.kinks.after(cursor.t + trial.h, trial.h, lookups, first, slack, active & (trial.ratio < 1e3), take),
            memory.origin,
            lax.stop_gradient(jnp.where(take, jnp.maximum(memory.reach, jnp.max(moved.t - lookups)), memory.reach)),
        )
        status = jnp.where(active & (trouble != Status.OK), trouble, moved.status)
        return moved._replace(memory=memory, status=status)


class _EventfulDelayFlow(Eventful, DelayFlow):
    def _noted(self, cursor: Cursor, jumped: Array) -> Cursor:
        kinks = cursor.memory.kinks.born(cursor.t, code(0), self._slack(cursor), jumped)
        lookups = jnp.where(jumped, self._lookups(cursor.t, cursor.z, self._past(cursor, cursor.z)), kinks.lookups)
        return cursor._replace(memory=cursor.memory._replace(kinks=kinks._replace(lookups=lookups)))
