"""`AdaptiveStepper`: Runge-Kutta steps under error control, which the kinds of differential equation share."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxeco.integrate import runge_kutta, saltation
from jaxeco.integrate.brief_visits import may_hide_visit
from jaxeco.integrate.records import InitialCondition, RunConstants, SolverState, TrialStep
from jaxeco.integrate.step_control import error_ratio, halving_ratio, step_factor
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.numerics import precision
from jaxeco.numerics.batched import int32, select
from jaxeco.numerics.linear import irregular
from jaxeco.status import Status
from jaxeco.symbolic.layout import Leaves
from jaxeco.symbolic.past import Past

_FIRST_STEP = 0.1  # of the time scale
_STRETCH = 1.01  # by which a step may be lengthened to end on an output time, and so avoid a sliver of a step
_CUT_SHORT = 0.9  # a step below this share of what the error allowed was shortened for another reason
# A step that has shrunk to a few roundings of the time, or near t = 0 to this share of a rounding of the first
# step, makes no progress.
_FEWEST_ROUNDINGS, _LEAST_SHARE_OF_FIRST = 16, 1e-8
# Within these factors of the smallest number, a state has lost its digits, and its sign.
_UNDERFLOW_ERROR, _UNDERFLOW_SIGN = 1e8, 1e12
# The explicit steps are stable up to h |lambda| of about 5, and accurate ones stay far below this.
_STIFF_STEP = 1.5
_POWER_ITERATIONS = 12


class AdaptiveStepper(Stepper):
    sides: Array | None = None  # on which the comparisons of the states are held; see `Surfaces`
    _along: Array | None = None  # the sides beyond the surface on which the state slides; see `WithSliding`

    def __init__(self, method: Method, constants: RunConstants, *, integral_sizes: Array | None = None) -> None:
        super().__init__(method, constants, integral_sizes=integral_sizes)
        self.tableau = runge_kutta.dopri8() if integral_sizes is None else runge_kutta.dop853()
        self.order, self.is_implicit = self.tableau.order, False
        if method.solver is not None:
            from jaxeco.integrate import diffrax_step

            self.order = diffrax_step.error_order(method.solver)
            self.is_implicit = diffrax_step.is_implicit(method.solver)

    # Rates

    def rate(self, t: ArrayLike, z: Leaves, past: Past | None = None) -> Leaves:
        """The rates of the coordinates. Without `past`, the state has always been what it is now."""
        equations, constants, layout, x = self.equations, self.constants, self.layout, self.densities(z)
        shortfalls = equations.shortfalls(self.states_of(z), self.sign)
        rates = equations.field(t, x, constants.params, past, shortfalls=shortfalls, sides=self.sides)
        if constants.added_rates is not None:
            rates = tuple(map(jnp.add, rates, layout.split(constants.added_rates(jnp.asarray(t), x, constants.params))))
        if constants.stabilisation is not None:
            rates = tuple(
                map(jnp.subtract, rates, layout.split(constants.stabilisation.rate(equations, layout.join(x))))
            )
        lost = equations.underflowed(layout.join(x))
        moving = self.live if lost is None else layout.split(layout.join(self.live) & ~lost)
        rates = tuple(jnp.where(live, rate, 0) for rate, live in zip(rates, moving, strict=True))
        return rates if self.integral_sizes is None else (*rates, layout.join(x))

    def rate_at(self, state: SolverState, t: Array, z: Leaves) -> Leaves:
        return self.rate(t, z, self.past_at(state, z))

    def rate_when_steady(self, t: ArrayLike, z: Leaves, past: Past | None = None) -> Float[Array, " n"]:
        """What must vanish at an equilibrium, and decides whether it attracts."""
        return self.flat(self.rate(t, z, past))

    def turnover(self, t: ArrayLike, z: Leaves, past: Past | None = None) -> Leaves:
        return self.equations.turnover(t, self.densities(z), self.constants.params, past)

    def time_scale(self, t: Array, z: Leaves) -> Array:
        """1 if nothing turns over."""
        flat, turnover = self.flat(z), self.flat(self.turnover(t, z))
        relative = jnp.where(self.equations.is_log, turnover, turnover / jnp.where(flat == 0, jnp.inf, jnp.abs(flat)))
        quickest = jnp.max(jnp.where(self.free & jnp.isfinite(relative), relative, 0))
        return lax.stop_gradient(jnp.where(quickest > 0, 1 / quickest, 1))

    # The solver's state

    def start(self, initial: InitialCondition) -> SolverState:
        z = self.layout.split(initial.z)
        z = z if self.integral_sizes is None else (*z, jnp.zeros(self.layout.size))
        h = jnp.minimum(_FIRST_STEP * self.time_scale(initial.t, z), self.constants.longest_step)
        return SolverState(initial.t, z, self.rate(initial.t, z), h, h, int32(0), int32(Status.OK))

    def z_at(self, state: SolverState, t: Array) -> Float[Array, " n"]:
        # The second term is zero, but carries the derivative.
        return self.flat(state.z) + jnp.nan_to_num(self.flat(state.dz)) * (t - state.t)

    def rescale(self, state: SolverState, entries: Array, factor: Array) -> SolverState:
        shift, scale = self.shift_and_scale(entries, factor)
        z, dz = self.flat(state.z) * scale + shift, self.flat(state.dz) * scale
        return state._replace(z=self.layout.split(z), dz=self.layout.split(dz))

    # One step

    def next_h(self, state: SolverState, until: ArrayLike = jnp.inf) -> Array:
        left = until - state.t
        return jnp.where(left <= _STRETCH * state.h, left, jnp.minimum(state.h, lax.stop_gradient(left) / 2))

    def attempt(self, state: SolverState, h: Array) -> TrialStep:
        if not self.equations.switches.nodes:
            return self.smooth_attempt(state, h)
        trial, moved_h = saltation.attempt(self, self.smooth_attempt, state, h)
        trial = self.with_new_derivatives(state, trial, moved_h)
        is_refused = trial.is_accurate & may_hide_visit(self, state, trial, sliding=self._along is not None)
        return trial._replace(error_ratio=jnp.where(is_refused, halving_ratio(self.order), trial.error_ratio))

    def smooth_attempt(self, state: SolverState, h: Array) -> TrialStep:
        """A trial whose derivatives leave out any jump in the rates."""
        step = self.runge_kutta_step(self.rate, state, h, state.dz)
        return TrialStep(h, step.z, step.dz, self.error_ratio(step, self.tolerance(state, step.z, h)), step.curve)

    def with_new_derivatives(self, state: SolverState, trial: TrialStep, moved_h: Array) -> TrialStep:
        """The trial, after its coordinates have been given other derivatives, and its length those of `moved_h`."""
        return trial._replace(dz=self.rate(state.t + trial.h, trial.z))

    def runge_kutta_step(
        self, rate: runge_kutta.Rate, state: SolverState, h: Array, dz: Leaves | None
    ) -> runge_kutta.Step:
        if self.method.solver is not None:
            from jaxeco.integrate import diffrax_step

            tolerance = self.tolerance(state, state.z, h)
            return diffrax_step.step(self.method.solver, rate, state.t, state.z, h, tolerance, self.constants.rtol)
        step = runge_kutta.unrolled_step if self.method.unrolled else runge_kutta.rolled_step
        return step(self.tableau, rate, state.t, state.z, dz, h)

    def error_ratio(self, step: runge_kutta.Step, tolerance: Leaves) -> Array:
        fine, *crude = (error_ratio(error, step.z, tolerance, self.constants.rtol) for error in step.errors)
        if not crude:
            return fine
        blend = fine / jnp.sqrt(1 + 0.01 * (crude[0] / (fine + precision.tiny())) ** 2)  # as in Hairer's DOP853
        return jnp.where(jnp.isfinite(fine + crude[0]), blend, jnp.inf)

    def absolute_tolerance(self) -> Array:
        return self.constants.atol

    def tolerance(self, state: SolverState, new_z: Leaves, h: Array) -> Leaves:
        """The error allowed in each entry: relative, and so free of units, down to what rounding permits."""
        t, z, dz, first_h, new_z, h = lax.stop_gradient((state.t, state.z, state.dz, state.first_h, new_z, h))
        eps, rtol = precision.eps(), self.constants.rtol
        atol = self.layout.split(jnp.broadcast_to(self.absolute_tolerance(), self.layout.size))
        turnover = lax.stop_gradient(self.turnover(state.t, state.z, self.past_at(state, state.z)))
        if self.equations.vanish_together.any():  # a history of absent species may hold 0 / 0
            turnover = jax.tree.map(jnp.nan_to_num, turnover)
        instant = eps * jnp.maximum(jnp.abs(t), first_h)
        allowed = []
        for i, is_log in enumerate(self.equations.logged):
            if is_log:
                size, bound = jnp.ones(()), rtol + 4 * eps * jnp.abs(z[i])
            else:
                size, rounding = jnp.abs(z[i]), 100 * eps * jnp.abs(h) * turnover[i]
                underflow = _UNDERFLOW_ERROR * precision.tiny()
                bound = rtol * jnp.maximum(size, jnp.abs(new_z[i])) + atol[i] + rounding + underflow
            # No step meets a relative bound where an inflow switches on into an empty pool. A state that was
            # changing slowly may cross such a switch unchecked, within an instant; one that is blowing up may not.
            is_instant, is_slow = jnp.abs(h) <= eps**-0.25 * instant, jnp.abs(dz[i]) * instant <= eps**0.5 * size
            allowed.append(jnp.where(is_instant & is_slow, 1 / precision.tiny(), bound))
        if self.integral_sizes is not None:
            allowed.append(rtol * self.integral_sizes + precision.tiny())
        return tuple(allowed)

    def commit(
        self, state: SolverState, trial: TrialStep, take: Array, active: Array, until: ArrayLike = jnp.inf
    ) -> SolverState:
        h = lax.stop_gradient(trial.h)
        wanted = h * step_factor(trial.error_ratio, self.order)
        was_cut_short = trial.is_accurate & (h < _CUT_SHORT * state.h)  # and so says little about the next step
        wanted = jnp.where(was_cut_short, jnp.maximum(wanted, state.h), wanted)
        wanted = jnp.minimum(wanted, self.constants.longest_step)
        t = jnp.where(trial.h >= until - state.t, until, state.t + trial.h)
        t, z, dz = select(take, (t, self._not_below_zero(trial.z), trial.dz), (state.t, state.z, state.dz))

        shortest = precision.eps() * jnp.maximum(_FEWEST_ROUNDINGS * jnp.abs(t), _LEAST_SHARE_OF_FIRST * state.first_h)
        cause = jnp.where(jnp.isfinite(trial.error_ratio), Status.STEP_TOO_SMALL, Status.NOT_FINITE)
        status = jnp.where(~(wanted > shortest), cause, Status.OK)
        for leaf, sign, is_log in zip(z, self.sign, self.equations.logged, strict=False):
            if is_log:
                status = jnp.where(jnp.any((leaf > precision.log_limit()) & (sign != 0)), Status.BLOW_UP, status)
        h, status = select(active, (wanted, int32(status)), (state.h, state.status))
        return state._replace(t=t, z=z, dz=dz, h=h, steps=state.steps + active, status=status)

    def _not_below_zero(self, z: Leaves) -> Leaves:
        """Where it underflows, an abundance has no relative error bound, and could regrow with the wrong sign."""
        unlogged = self.layout.split(self.equations.is_abundance & ~self.equations.is_log)
        crossed = lambda x, own: own & (x < 0) & (x > -_UNDERFLOW_SIGN * precision.tiny())
        kept = (jnp.where(crossed(x, own), 0, x) if own.any() else x for x, own in zip(z, unlogged, strict=False))
        return (*kept, *z[len(unlogged) :])

    # After a run

    def final_status(self, state: SolverState) -> Array:
        """A run that stuck while racing upwards is a blow-up."""
        z, dz, sign = self.flat(state.z), self.flat(state.dz), self.constants.sign
        growth = jnp.where(self.equations.is_log, dz, dz / jnp.where(z == 0, jnp.inf, z))
        racing = growth * jnp.maximum(jnp.abs(state.t), state.first_h) > precision.eps() ** -0.5
        huge = jnp.abs(self.equations.decode(z, sign)) > 1 / precision.trace()
        stuck = (state.status == Status.STEP_TOO_SMALL) | (state.status == Status.NOT_FINITE)
        blown_up = jnp.any((racing | huge) & (sign != 0)) & (state.steps > 0)
        return int32(jnp.where(stuck & blown_up, Status.BLOW_UP, state.status))

    def is_stiff(self, state: SolverState) -> Array:
        """Whether stability, not accuracy, holds the explicit step down. The power method finds the fastest rate."""
        if self.is_implicit:
            return jnp.asarray(False)
        z, t = lax.stop_gradient((self.flat(state.z), state.t))
        size = jnp.where(self.equations.is_log, 1, jnp.abs(z) + precision.trace())
        _, jacobian_times = jax.linearize(lambda z: self.flat(self.rate_at(state, t, self.layout.split(z))), z)

        def iterate(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            vector, _ = last
            image = jacobian_times(vector * size) / size
            norm = jnp.max(jnp.abs(image)) + precision.tiny()
            return image / norm, norm

        _, fastest = lax.fori_loop(0, _POWER_ITERATIONS, iterate, (irregular(z.size, phase=1), jnp.zeros(())))
        return fastest * state.h > _STIFF_STEP
