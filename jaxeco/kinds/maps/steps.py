"""The steps of a map, which keeps as many earlier states as its lags need."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxeco.integrate.extinction import DEAD
from jaxeco.integrate.records import History, InitialCondition, RunConstants, SolverState, TrialStep
from jaxeco.integrate.stepper import Method, Options, Stepper
from jaxeco.kinds.delay import history
from jaxeco.numerics import precision
from jaxeco.numerics.batched import int32, select, select_lazily
from jaxeco.status import Status
from jaxeco.symbolic.layout import Leaves
from jaxeco.symbolic.past import Past
from jaxeco.system.equations import Equations
from jaxeco.system.maps import LONGEST_LAG, Lags, MapEquations
from jaxeco.system.members import Member


@dataclass(frozen=True)
class MapOptions(Options):
    long_run: bool
    memory: int = 1  # in the longest lags of the model's defaults

    def stronger(self, status: Status) -> Self | None:
        is_short = status == Status.HISTORY_EXCEEDED and self.memory < LONGEST_LAG
        return dataclasses.replace(self, memory=4 * self.memory) if is_short else None


class _EarlierStates(NamedTuple):
    """The `extra` of a solver's state."""

    rows: Float[Array, "lags n"]  # coordinates, oldest first
    origin: Array  # before this time lies the history; minus infinity for a run that goes on from another


def _depth(method: Method) -> int:
    assert isinstance(method.equations.form, Lags) and isinstance(method.options, MapOptions)
    return min(method.equations.form.longest * method.options.memory, LONGEST_LAG)


class MapSteps(Stepper):
    """A state's `dz` is the change that its last step made."""

    equations: MapEquations

    def __init__(self, method: Method, constants: RunConstants, *, integral_sizes: Array | None = None) -> None:
        super().__init__(method, constants, integral_sizes=integral_sizes)
        assert isinstance(self.equations.form, Lags) and isinstance(method.options, MapOptions)
        self.lags, self.options, self.depth = self.equations.form, method.options, _depth(method)

    @classmethod
    def first_options(cls, *, may_retry: bool, restarts: bool) -> MapOptions:
        return MapOptions(long_run=restarts)

    # Starting and stopping

    @classmethod
    def history(
        cls, equations: Equations, member: Member, t: ArrayLike, held: ArrayLike = False, at: ArrayLike = 0.0
    ) -> History:
        return history.of_member(equations, member, t, held, at)

    @classmethod
    def initial_condition(
        cls, method: Method, z: Array, t: Array, like: InitialCondition | None = None
    ) -> InitialCondition:
        """With lags, its `extra` says whether the run reads the history instead of the earlier rows."""
        return InitialCondition(jnp.tile(z, (_depth(method) + 1, 1)), t, jnp.asarray(True) if _depth(method) else None)

    def start(self, initial: InitialCondition) -> SolverState:
        z, one = self.layout.split(initial.z), jnp.ones(())
        z = z if self.integral_sizes is None else (*z, jnp.zeros(self.layout.size))
        earlier = (
            _EarlierStates(initial.rows[:-1], jnp.where(initial.extra, initial.t, -jnp.inf)) if self.depth else None
        )
        status = jnp.where(initial.t % 1 == 0, Status.OK, Status.INVALID_INPUT)
        return SolverState(initial.t, z, jax.tree.map(jnp.zeros_like, z), one, one, int32(0), int32(status), earlier)

    def restart(self, state: SolverState, like: InitialCondition | None = None) -> InitialCondition:
        if not self.depth:
            return super().restart(state)
        rows = jnp.concatenate([state.extra.rows, self.flat(state.z)[None]])
        return InitialCondition(rows, state.t, state.t - self.depth < state.extra.origin)

    @classmethod
    def can_restart(cls, initial: InitialCondition) -> Array | bool:
        return True if initial.extra is None else ~initial.extra

    def rescale(self, state: SolverState, entries: Array, factor: Array) -> SolverState:
        shift, scale = self.shift_and_scale(entries, factor)
        earlier = state.extra and state.extra._replace(rows=state.extra.rows * scale + shift)
        return state._replace(z=self.layout.split(self.flat(state.z) * scale + shift), extra=earlier)

    # One step

    def past_at(self, state: SolverState, z: Leaves) -> Past | None:
        if not self.depth:
            return None
        rows, constants = jnp.concatenate([state.extra.rows, self.flat(z)[None]]), self.constants

        def at(s: Array) -> Array:
            row = rows[jnp.clip(self.depth - int32(jnp.round(state.t - s)), 0, self.depth)]
            x = self.flat(self.densities(self.layout.split(row)))
            if constants.history is None or not self.lags.scripted.any():  # the first rows then hold the history
                return x
            return jnp.where(s < state.extra.origin, history.at(self.lags, constants.history, constants.params, s), x)

        return lambda _, s: self.layout.split(jax.vmap(at)(s))

    def following(self, t: ArrayLike, z: Leaves, past: Past | None) -> Float[Array, " n"]:
        """The coordinates one step later."""
        equations, constants, now, x = self.equations, self.constants, self.flat(z), self.densities(z)
        shortfalls = equations.shortfalls(self.states_of(z), self.sign)
        values = self.layout.join(equations.one_step(t, x, constants.params, past, shortfalls))
        new = jnp.where(equations.is_log, now + jnp.maximum(values, DEAD), values)
        if constants.added_rates is not None:
            new += constants.added_rates(jnp.asarray(t), x, constants.params)
        if constants.stabilisation is not None:
            new -= constants.stabilisation.rate(equations, self.layout.join(x))
        lost = equations.underflowed(self.layout.join(x))
        return jnp.where(constants.live if lost is None else constants.live & ~lost, new, now)

    def _past_rounding(self, state: SolverState, new: Array) -> Array:
        """An orbit can be rounded on to a zero that it would only have come near, as that of 4 N (1 - N) is at 1."""
        may_be_caught, now = self.layout.spread(self.equations.keeps_sign) & ~self.equations.is_log, self.flat(state.z)
        if not (self.options.long_run and may_be_caught.any()):
            return new
        is_caught = may_be_caught & (new == 0) & (now != 0)
        nearby = self.layout.split(jnp.where(is_caught, now * (1 - 1e3 * precision.eps()), now))
        beside = select_lazily(
            is_caught.any(), lambda: self.following(state.t, nearby, self.past_at(state, nearby)), new
        )
        return jnp.where(is_caught, beside, new)

    def rate_at(self, state: SolverState, t: Array, z: Leaves) -> Leaves:
        return state.dz

    def z_at(self, state: SolverState, t: Array) -> Float[Array, " n"]:
        return self.flat(state.z)

    def next_h(self, state: SolverState, until: ArrayLike = jnp.inf) -> Array:
        return jnp.ones(())

    def attempt(self, state: SolverState, h: Array) -> TrialStep:
        past, x = self.past_at(state, state.z), self.densities(state.z)
        new = self._past_rounding(state, self.following(state.t, state.z, past))
        z = self.layout.split(new) + (() if self.integral_sizes is None else (state.z[-1] + self.layout.join(x),))
        too_large = jnp.where(self.equations.is_log, new > precision.log_limit(), jnp.isinf(new))
        causes = {
            Status.BLOW_UP: (too_large & (self.constants.sign != 0)).any(),
            Status.NOT_FINITE: jnp.isnan(new).any(),
        }
        if self.depth:
            lags = state.t - self.lags.times(state.t, x, self.constants.params, past)
            causes = {
                Status.INVALID_INPUT: (lags % 1 != 0).any(),
                Status.FUTURE_LOOKUP: (lags < 0).any(),
                Status.HISTORY_EXCEEDED: (lags > self.depth).any(),
            } | causes
        status = int32(Status.OK)
        for cause, holds in reversed(causes.items()):
            status = jnp.where(holds, int32(cause), status)
        ratio = jnp.where(status == Status.OK, 0, jnp.inf)
        return TrialStep(h, z, tuple(map(jnp.subtract, z, state.z)), ratio, None, extra=status)

    def commit(
        self, state: SolverState, trial: TrialStep, take: Array, active: Array, until: ArrayLike = jnp.inf
    ) -> SolverState:
        earlier = state.extra and state.extra._replace(rows=MapSteps.restart(self, state).rows[1:])
        t, z, dz, earlier = select(take, (state.t + 1, trial.z, trial.dz, earlier), (*state[:3], state.extra))
        status = jnp.where(active, trial.extra, state.status)
        return state._replace(t=t, z=z, dz=dz, steps=state.steps + active, status=status, extra=earlier)

    def final_status(self, state: SolverState) -> Array:
        """A log fails where the next value would have the other sign, and any state by overflowing."""
        equations, x = self.equations, self.equations.lifted(self.densities(state.z))
        written = self.layout.join(
            equations.as_written(state.t, x, self.constants.params, self.past_at(state, state.z))
        )
        crosses = jnp.any(equations.is_log & self.constants.live & (written * jnp.sign(self.layout.join(x)) < 0))
        is_huge = jnp.any(jnp.abs(self.layout.join(x)) > 1 / precision.trace())
        cause = jnp.select([is_huge, crosses], [Status.BLOW_UP, Status.BELOW_ZERO], Status.NOT_FINITE)
        return int32(jnp.where(state.status == Status.NOT_FINITE, cause, state.status))
