"""A run's derivatives by many parameters, from the reverse derivative of each step.

Forward derivatives repeat the rates for every parameter, so a matrix of n species costs n^4 a step. Taken backwards,
a step repeats them once for each state, which is n^3, and one product of matrices then carries the derivatives on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeco.dynamics.trajectories.stepping import Outputs, Run, outputs_of, set_up
from jaxeco.integrate import runge_kutta
from jaxeco.integrate.loops import running
from jaxeco.integrate.records import AddedRates, SolverState
from jaxeco.integrate.stepper import Method, Shortcut, Stepper
from jaxeco.numerics.batched import directional, int32
from jaxeco.numerics.linear import irregular
from jaxeco.status import Status

# With fewer parameters than this, or than this many for each state, forward derivatives are as quick.
_FEWEST_PARAMETERS, _FEWEST_PER_STATE = 20, 3


def is_smooth_flow(method: Method) -> bool:
    """Whether a run is nothing but Runge-Kutta steps of the present state's rates."""
    return method.allows(Shortcut.DIFFEQSOLVE) and not method.equations.may_run_out.any()


def pays(method: Method, slots: int) -> bool:
    """Whether `run_with_derivatives` applies, and is quicker than forward derivatives by this many entries."""
    states = method.equations.states.size
    are_many = slots - states >= max(_FEWEST_PARAMETERS, _FEWEST_PER_STATE * states)
    return are_many and method.solver is None and is_smooth_flow(method)


class _Carried(NamedTuple):
    state: SolverState
    derivatives: Float[Array, "n entries"]  # of the coordinates, by the parameters and then the starting values


class DifferentiatedRun(NamedTuple):
    stepper: Stepper
    end: SolverState
    z: Float[Array, "t n"]
    derivatives: Float[Array, "t n entries"]
    status: Array

    def outputs(self, z: Array) -> Outputs:
        return outputs_of(self.stepper, z, self.end, self.status)


def run_with_derivatives(method: Method, run: Run, added_rates: AddedRates, probe: Array) -> DifferentiatedRun:
    """`probe` has a typical change of each entry. The steps keep the derivative along a mix of those accurate."""
    equations, member = method.equations, run.member
    stepper, initial = set_up(method, run, added_rates)
    most_steps, probe = run.most_steps + run.times.size, probe * irregular(probe.size, phase=1)

    def to_output(progress: _Carried, until: Array) -> tuple[_Carried, tuple[Array, Array]]:
        is_short = lambda progress: run.is_valid & running(progress.state, most_steps) & (progress.state.t < until)
        progress = lax.while_loop(is_short, lambda progress: _step(stepper, progress, until, probe), progress)
        return progress, (stepper.flat(progress.state.z), progress.derivatives)

    by_start = jax.jacfwd(lambda x: equations.encode(x)[0])(equations.states.join(member.start))
    first = _Carried(stepper.start(initial), jnp.pad(by_start, ((0, 0), (equations.params.size, 0))))
    (end, _), (z, derivatives) = lax.scan(to_output, first, run.times)
    failure = stepper.final_status(end)
    out_of_steps = jnp.where(stepper.is_stiff(end), Status.STIFF, Status.MAX_STEPS)
    status = jnp.where((failure == Status.OK) & (end.t < run.times[-1]), out_of_steps, failure)
    return DifferentiatedRun(stepper, end, z, derivatives, int32(jnp.where(run.is_valid, status, Status.INVALID_INPUT)))


def _step(stepper: Stepper, old: _Carried, until: Array, probe: Array) -> _Carried:
    states, params, state = stepper.layout, stepper.equations.params, old.state
    point = stepper.flat(state.z), params.join(stepper.constants.params)

    def rate_with(p: Array) -> runge_kutta.Rate:
        own = stepper.with_constants(params=params.split(p))
        return lambda t, z: own.rate_at(state, t, z)

    def attempt(point: tuple[Array, Array]) -> tuple[tuple[()], tuple[SolverState, Array, Array]]:
        z, own = states.split(point[0]), stepper.with_constants(params=params.split(point[1]))
        new, trial, take = own.advance(state._replace(z=z, dz=own.rate_at(state, state.t, z)), jnp.asarray(True), until)
        return (), (new, trial.h, take)

    _, _, (new, h, take) = directional(attempt, point, ((old.derivatives @ probe)[None], probe[None, : params.size]))

    def stepped(z: Array, p: Array) -> Array:
        return states.join(
            runge_kutta.rolled_step(runge_kutta.dopri8(), rate_with(p), state.t, states.split(z), None, h).z
        )

    def carried_on() -> Array:
        by_state, by_params = jax.jacrev(stepped, (0, 1))(*point)
        return by_state @ old.derivatives + jnp.pad(by_params, ((0, 0), (0, states.size)))

    return _Carried(new, lax.cond(take, carried_on, lambda: old.derivatives))
