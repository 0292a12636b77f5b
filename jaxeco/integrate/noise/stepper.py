"""`WithNoise`: environments and white noise, in front of any kind of model.

The noise changes at set moments, and between them the kind takes its own steps. In continuous time, Gaussian noise
acts at a *tick* in the middle of each interval of a grid. That is Strang's splitting, whose bias falls with the square
of the interval. A switching environment changes at its own exact times.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxeco.integrate import runge_kutta
from jaxeco.integrate.adaptive import AdaptiveStepper
from jaxeco.integrate.noise import brownian
from jaxeco.integrate.noise.environments import Spell
from jaxeco.integrate.noise.processes import Processes
from jaxeco.integrate.noise.ticks import TickGrid, level_needed
from jaxeco.integrate.noise.white import WhiteNoise
from jaxeco.integrate.records import InitialCondition, RunConstants, SolverState, TrialStep
from jaxeco.integrate.stepper import Method, Question, Shortcut, Stepper
from jaxeco.numerics.batched import int32, select, select_lazily
from jaxeco.status import Status
from jaxeco.symbolic.layout import Leaves
from jaxeco.symbolic.past import Past
from jaxeco.system.equations import Equations
from jaxeco.system.schedules import slack

_FINER_FOR_OUTPUTS = 10  # levels, to which the path is filled in at an output between two points of the grid
_FEWEST_TICKS_BETWEEN_LOOKS = 16  # at the rates, to see whether the grid still suits them
_UNANSWERED = {Question.EQUILIBRIUM: "; use attractor, or make it without noise", Question.NICHES: ""}


class _Drawn(NamedTuple):
    """The `noise` of a solver's state."""

    origin: Array
    grid: TickGrid
    scores: Leaves  # of the Gaussian variables
    spells: tuple[Spell, ...]
    # Sums since the start, whose means are zero: of the kicks to an invader's log, and of each variable's excess.
    kicks: Array
    excesses: Leaves


class WithNoise(Stepper):
    """Goes in front of a kind and its events, and hands them the present environment as parameters."""

    def __init__(self, method: Method, constants: RunConstants, *, integral_sizes: Array | None = None) -> None:
        super().__init__(method, constants._replace(stabilisation=None), integral_sizes=integral_sizes)
        assert self.equations.noise is not None
        self._noise, self._has_grid = self.equations.noise, self.has_grid(self.equations)
        if isinstance(self, AdaptiveStepper) and self._has_grid and not self.interpolates and method.solver is None:
            self.tableau = runge_kutta.three_eighths()  # the ticks keep the steps short
            self.order = self.tableau.order
        self._processes = None if constants.chance is None else Processes(self.equations, constants)

    @classmethod
    def refusal(cls, equations: Equations, question: Question) -> str | None:
        if question in _UNANSWERED:
            return f"is a model with noise, for which jaxeco has no {question.value}{_UNANSWERED[question]}"
        if question in (Question.INVASION, Question.MECHANISMS) and equations.has_noise_at_zero:
            return (
                "has white noise that does not shrink in proportion to a species, which therefore has no growth rate "
                "when rare; write the noise as a multiple of the state, or use extinction_risk"
            )
        return super().refusal(equations, question)

    @classmethod
    def allows(cls, equations: Equations, shortcut: Shortcut) -> bool:
        assert equations.noise is not None
        keeps_totals = shortcut == Shortcut.CONSERVED_TOTALS and equations.noise.diffusion is None
        return (shortcut == Shortcut.UNROLLED_STEPS or keeps_totals) and super().allows(equations, shortcut)

    @classmethod
    def has_grid(cls, equations: Equations) -> bool:
        return equations.noise is not None and equations.noise.has_gaussian and not equations.is_discrete

    @classmethod
    def step_tolerance(cls, equations: Equations, rtol: Array) -> Array:
        """No step need be far more exact than the grid, or than an average."""
        return rtol if equations.is_discrete else rtol ** (0.5 if cls.has_grid(equations) else 0.75)

    @property
    def processes(self) -> Processes:
        assert self._processes is not None
        return self._processes

    def without_derivatives(self) -> Self:
        plain = super().without_derivatives()
        return plain._changed(_processes=self._processes and Processes(self.equations, plain.constants))

    # The environment as parameters

    def params_at(self, state: SolverState) -> Leaves:
        return self._seeing(state.noise).constants.params

    def _in_environment(self, values: Leaves) -> Self:
        params = self._noise.with_environment(self.constants.params, values)
        return self._changed(constants=self.constants._replace(params=params))

    def _seeing(self, draws: _Drawn | None) -> Self:
        if draws is None:  # a run that is only being started
            return self
        return self._in_environment(self.processes.values(draws.scores, draws.spells))

    def rate_at(self, state: SolverState, t: Array, z: Leaves) -> Leaves:
        return super(WithNoise, self._seeing(state.noise)).rate_at(state, t, z)  # type: ignore[safe-super]

    def past_at(self, state: SolverState, z: Leaves, *more: object) -> Past | None:
        return super(WithNoise, self._seeing(state.noise)).past_at(state, z, *more)

    def final_status(self, state: SolverState) -> Array:
        return super(WithNoise, self._seeing(state.noise)).final_status(state)  # type: ignore[safe-super]

    # Starting and stopping

    def start(self, initial: InitialCondition) -> SolverState:
        processes, zero, draws = self.processes, jnp.zeros(()), initial.noise
        if draws is None:
            origin = lax.stop_gradient(initial.t)
            scores, spells = processes.first(origin)
            excesses = tuple(map(jnp.zeros_like, processes.values(scores, spells)))
            draws = _Drawn(origin, TickGrid.starting(zero, processes.chance.level), scores, spells, zero, excesses)
            if self._has_grid:
                needed = level_needed(self._seeing(draws), processes.timescale, initial.t, initial.z)
                draws = draws._replace(grid=TickGrid.starting(needed, processes.chance.level))
        state = super(WithNoise, self._seeing(draws)).start(initial)._replace(noise=draws)  # type: ignore[safe-super]
        return state._replace(
            status=jnp.where(processes.is_valid(draws.scores, draws.spells), state.status, Status.INVALID_INPUT)
        )

    def restart(self, state: SolverState, like: InitialCondition | None = None) -> InitialCondition:
        return super(WithNoise, self._seeing(state.noise)).restart(state, like)._replace(noise=state.noise)

    def with_fixed_grid(self, z: Array, finer: int = 0) -> Self:
        if not self._has_grid:
            return self
        needed = level_needed(self._in_environment(self.processes.means), self.processes.timescale, jnp.zeros(()), z)
        chance = self.processes.chance._replace(level=TickGrid.starting(needed, int32(-1)).level + finer)
        constants = self.constants._replace(chance=chance)
        return self._changed(constants=constants, _processes=Processes(self.equations, constants))

    # Stepping

    def _tick_time(self, draws: _Drawn) -> Array:
        if self.equations.is_discrete:
            return draws.origin + draws.grid.cell + 1
        return draws.origin + self.processes.chance.base_step * draws.grid.middle

    def advance(self, state: SolverState, active: Array, until: ArrayLike) -> tuple[SolverState, TrialStep, Array]:
        draws, seeing, processes = state.noise, self._seeing(state.noise), self.processes
        for change in [spell.end for spell in draws.spells] + [self._tick_time(draws)] * self._noise.has_gaussian:
            until = jnp.where(change < until, change, until)
        moved, trial, taken = super(WithNoise, seeing).advance(state, active, until)
        is_due = lambda time: taken & (self.equations.is_discrete or time <= moved.t + slack(moved.t))

        excesses = processes.excesses(draws.scores, draws.spells)
        new = draws._replace(
            excesses=select(taken, jax.tree.map(lambda a, b: a + trial.h * b, draws.excesses, excesses), draws.excesses)
        )
        switches = [taken & (spell.end <= moved.t + slack(moved.t)) for spell in draws.spells]
        new = new._replace(spells=processes.after_switches(draws.origin, draws.spells, switches))
        has_switched, ticks = jnp.array([False, *switches]).any(), jnp.asarray(False)
        z, lowest = self.flat(moved.z), None
        if self._noise.has_gaussian:
            ticks = is_due(self._tick_time(draws))
            kicked, ticked = seeing._tick(moved, new, ticks)
            lowest = seeing._dips_of_mortal(draws, moved, kicked, ticks)
            z, new = select(ticks, (kicked, ticked), (z, new))
        moved = moved._replace(noise=new)
        if not self.equations.is_discrete:
            has_jumped = has_switched | (ticks & (self._noise.diffusion is not None))
            moved = self._seeing(new).displaced(moved, z, lowest, changed=ticks | has_switched, jumped=has_jumped)
        return self._checked(moved, taken), trial, taken

    def _tick(self, state: SolverState, draws: _Drawn, on: Array) -> tuple[Array, _Drawn]:
        """The coordinates and the draws after the noise of one interval."""
        processes, grid, z = self.processes, draws.grid, self.flat(state.z)
        h = processes.chance.base_step * grid.length
        normal = processes.normal(grid, on)
        draws = draws._replace(scores=processes.after_tick(draws.scores, normal, h))
        if self._noise.diffusion is not None:
            kicked = WhiteNoise(self).over_interval(state.t, z, processes.white_rises(normal), h)
            z, draws = kicked, draws._replace(kicks=draws.kicks + self._kick_to_invader(z, kicked))
        if not self._has_grid:
            return z, draws._replace(grid=grid._replace(cell=grid.cell + 1))
        looks = on & (processes.chance.level < 0) & (grid.ticks % max(_FEWEST_TICKS_BETWEEN_LOOKS, 2 * z.size) == 0)
        needed = select_lazily(looks, lambda: level_needed(self, processes.timescale, state.t, z), grid.needed)
        return z, draws._replace(grid=grid._replace(needed=needed).following(adapts=processes.chance.level < 0))

    def _kick_to_invader(self, z: Array, kicked: Array) -> Array:
        """Relative to its total, and linear in the noise if it has stages."""
        is_log, constants = self.equations.is_log, self.constants
        if not self.method.invader_stages:
            return jnp.sum(jnp.where(is_log & (constants.sign == 0), kicked - z, 0))
        stages = np.array(self.method.invader_stages)
        x = self.equations.decode(z, constants.sign)[stages]
        return jnp.sum((kicked - z)[stages] * jnp.where(is_log[stages], x, 1)) / x.sum()

    def _checked(self, state: SolverState, on: Array) -> SolverState:
        guarded, z = self.equations.must_stay_positive, self.flat(state.z)
        status = (
            jnp.where(on & jnp.any(guarded & (z < 0)), Status.BELOW_ZERO, state.status)
            if guarded.any()
            else state.status
        )
        return state._replace(status=int32(jnp.where(on & jnp.isnan(z).any(), Status.NOT_FINITE, status)))

    # Between the points of the grid

    def z_at(self, state: SolverState, t: Array) -> Float[Array, " n"]:
        """With the white noise up to `t`, in place of that up to the nearest point of the grid."""
        z, draws = super().z_at(state, t), state.noise  # type: ignore[safe-super]
        if self._noise.diffusion is None:
            return z
        base, grid = self.processes.chance.base_step, draws.grid
        place = lax.stop_gradient((t - draws.origin) / base)
        is_between = (state.t >= t) & (place != grid.start)

        def filled_in() -> Array:
            level = jnp.minimum(grid.level + _FINER_FOR_OUTPUTS, brownian.DEEPEST)
            rises = self.processes.white_rises(self.processes.rise_from(grid, place, level, is_between)) * jnp.sqrt(
                base
            )
            white = WhiteNoise(self._seeing(draws))
            new = white.kicked(t, z, rises, base * (place - grid.start), base * grid.length)
            is_dead = ~self.equations.is_log & self.equations.must_stay_positive & ((z == 0) | (new < 0))
            return jnp.where(is_dead, z, new)

        return select_lazily(is_between, filled_in, z)

    def _dips(self, draws: _Drawn, state: SolverState, kicked: Array, groups: np.ndarray) -> Array:
        """The log of each group's least total over the interval whose tick is at the `state`."""
        h = self.processes.chance.base_step * draws.grid.length
        drift = self.flat(state.dz) * h / 2
        ends = jnp.stack([self.flat(state.z) - drift, kicked + drift])
        uniform = self.processes.for_dips(draws.grid, len(groups))
        return lax.stop_gradient(WhiteNoise(self).lowest_totals(state.t, ends, h, groups, uniform))

    def _dips_of_mortal(self, draws: _Drawn, state: SolverState, kicked: Array, ticks: Array) -> Array | None:
        events, can_die = self.equations.events, self.constants.extinction_thresholds is not None
        if self._noise.diffusion is None or events is None or not (can_die and events.mortal.size):
            return None
        return jnp.where(ticks, self._dips(draws, state, kicked, events.mortal), jnp.inf)

    def lowest_totals(self, old: SolverState, trial: TrialStep, new: SolverState, groups: np.ndarray) -> Array:
        if self._noise.diffusion is None:
            return super().lowest_totals(old, trial, new, groups)
        at_tick = new._replace(z=trial.z, dz=trial.dz)
        dips = self._seeing(old.noise)._dips(old.noise, at_tick, self.flat(new.z), groups)
        is_quiet = ~(groups & self._noise.diffusion.noisy).any(axis=1)
        dips = jnp.where(new.noise.grid.ticks != old.noise.grid.ticks, dips, jnp.inf)
        return jnp.where(is_quiet, super().lowest_totals(old, trial, new, groups), dips)

    # Averages

    def memory(self, z: Array) -> Array:
        return lax.stop_gradient(jnp.maximum(self.processes.memory, super().memory(z)))

    def switching_score(self, state: SolverState) -> Array:
        return sum((spell.score for spell in state.noise.spells), jnp.zeros(()))

    def known_noise(self, state: SolverState) -> Float[Array, " 1+variables"]:
        return jnp.concatenate([state.noise.kicks[None], *(x.ravel() for x in state.noise.excesses)])

    def effects_of_environment(self, z: Array, weights: Array) -> Float[Array, " variables"]:
        def rate(values: Leaves) -> Array:
            rates = self._in_environment(values).steady_rates(z)[0]
            return jnp.sum(jnp.where(weights != 0, weights * rates, 0))

        slopes = jax.jacfwd(rate)(self.processes.means) if self.processes.means else ()
        return jnp.nan_to_num(jnp.concatenate([jnp.zeros(0), *(x.ravel() for x in slopes)]), posinf=0, neginf=0)
