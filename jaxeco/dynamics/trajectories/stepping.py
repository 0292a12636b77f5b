"""One member's states at given times, by the batched loop."""

from itertools import compress
from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeco.dynamics.community import STEPS_PER_PERIOD, chance_of
from jaxeco.integrate.extinction import DEAD
from jaxeco.integrate.loops import running
from jaxeco.integrate.records import AddedRates, InitialCondition, RunConstants, SolverState
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.numerics import accelerator, precision
from jaxeco.numerics.batched import as_stepping_loop, in_lanes, int32, is_within_directional, nan_unless, while_any
from jaxeco.numerics.nan_safe import without_derivative
from jaxeco.status import Status
from jaxeco.system.equations import Equations
from jaxeco.system.members import Member
from jaxeco.system.noise.sources import Markov

_STRETCH = 4096  # steps between looks at a run's pace
STEPS_BETWEEN_TESTS = 16  # on an accelerator, where the test of a loop may be a round trip to the host
_STEPS_WRITTEN_OUT = 4  # of those, if they are quick to compile; they then share the launches that count them
_FEWEST_STEPS = 64  # of a run whose rates read the time


class Run(NamedTuple):
    member: Member
    times: Float[Array, " t"]
    most_steps: Array
    impatient: Array  # give up as soon as the pace shows that `most_steps` will not do

    @property
    def is_valid(self) -> Array:
        return self.member.valid & jnp.all(jnp.diff(self.times) >= 0)


class Outputs(NamedTuple):
    y: Float[Array, "t n"]
    log_y: Float[Array, "t n"]
    drift: Float[Array, " derived"]
    reached: Array  # the time at which the run ended
    environment: Float[Array, "t variables"]


class _Recording(NamedTuple):
    state: SolverState
    stored: Array  # how many outputs
    z: Float[Array, "t+1 n"]  # and after each, the environment; the spare last row takes what is not wanted


def _longest_step(equations: Equations, member: Member, span: Array) -> Array:
    """A cap on the step, so that a run at rest does not leap over a season or a pulse."""
    if equations.forced:
        return lax.stop_gradient(jnp.minimum(equations.period(member.params) / STEPS_PER_PERIOD, span))
    return lax.stop_gradient(span / _FEWEST_STEPS if equations.reads_time else span)


def environment_size(equations: Equations) -> int:
    return 0 if equations.noise is None else equations.noise.environment.layout.size


def set_up(method: Method, run: Run, added_rates: AddedRates | None = None) -> tuple[Stepper, InitialCondition]:
    equations, events, member, times = method.equations, method.equations.events, run.member, run.times
    history = method.kind.history(equations, member, times[0])
    z, sign = equations.encode(history.start)
    constants = RunConstants(
        member.params,
        sign,
        jnp.ones(z.shape, bool),
        method.kind.step_tolerance(equations, member.rtol),
        member.atol,
        _longest_step(equations, member, times[-1] - times[0]),
        history=history,
        added_rates=added_rates,
        extinction_thresholds=None if events is None else events.extinction_thresholds(member.params),
        chance=chance_of(equations, member),
    )
    return method.stepper(constants), method.kind.initial_condition(method, z, times[0])


def outputs_of(
    stepper: Stepper, z: Float[Array, "t n"], end: SolverState, status: Array, kept: Array | int = 0
) -> Outputs:
    """Densities and their logs. A failure makes them NaN, and their derivatives with them, but for the first `kept`."""
    is_log, sign, noise = stepper.equations.is_log, stepper.constants.sign, stepper.equations.noise
    if noise is not None:  # a run does not change smoothly with the chances of switching
        for chances in compress(stepper.constants.params, noise.named_by(Markov)):
            z = without_derivative(z, chances)
    z, environment = z[:, : len(sign)], z[:, len(sign) :]
    y = stepper.equations.decode(z, sign)
    log_y = z + jnp.log(sign) if is_log.all() else jnp.where(is_log, z, 0) + jnp.log(jnp.where(is_log, sign, z))
    if stepper.equations.events is not None or stepper.equations.is_discrete or stepper.equations.may_run_out.any():
        log_y = jnp.where(is_log & (z < DEAD / 2), -jnp.inf, log_y)
    ok = nan_unless((status == Status.OK) | (jnp.arange(len(z)) < kept))[:, None]
    reached = lax.stop_gradient(end.t) * nan_unless(status != Status.INVALID_INPUT)
    return Outputs(y * ok, log_y * ok, stepper.drift(end) * nan_unless(status == Status.OK), reached, environment * ok)


@in_lanes
def partial_trajectory(method: Method, active: Array, run: Run) -> tuple[Outputs, Array]:
    """With the outputs before any failure."""
    return trajectory(method, active, run, partial=True)


@in_lanes
def trajectory(
    method: Method, active: Array, run: Run, added_rates: AddedRates | None = None, *, partial: bool = False
) -> tuple[Outputs, Array]:
    stepper, initial = set_up(method, run, added_rates)
    times, most_steps, active = run.times, run.most_steps + run.times.size, active & run.is_valid
    if method.equations.is_discrete:
        active &= jnp.all(times % 1 == 0)
    going = lambda recording, limit: active & running(recording.state, limit) & (recording.stored < times.size)

    def stretch(before: _Recording, on: Array) -> _Recording:
        limit = jnp.minimum(before.state.steps + _STRETCH, most_steps)
        onward = _some_steps if accelerator.in_use() else _to_next_output
        after = while_any(
            lambda last: going(last, limit), lambda last, on: onward(stepper, times, limit, last, on), before
        )
        state, pace = after.state, (after.state.t - before.state.t) / _STRETCH
        is_hopeless = (times[-1] - state.t > pace * (most_steps - state.steps)) & (after.stored < times.size)
        is_stiff = stepper.is_stiff(state)
        gives_up = on & is_hopeless & (state.status == Status.OK) & (run.impatient | is_stiff)
        cause = jnp.where(is_stiff & ~run.impatient, Status.STIFF, Status.MAX_STEPS)
        return after._replace(state=state._replace(status=int32(jnp.where(gives_up, cause, state.status))))

    nothing = jnp.zeros((times.size + 1, stepper.layout.size + environment_size(method.equations)), precision.real())
    start = _Recording(stepper.start(initial), int32(0), nothing)
    end = while_any(lambda recording: going(recording, most_steps), stretch, start)
    failure = stepper.final_status(end.state)
    failure = jnp.where(failure == Status.OK, Status.MAX_STEPS, failure)
    status = int32(jnp.where(active, jnp.where(end.stored == times.size, Status.OK, failure), Status.INVALID_INPUT))
    return outputs_of(stepper, end.z[:-1], end.state, status, end.stored if partial else 0), status


def _to_next_output(stepper: Stepper, times: Array, limit: Array, old: _Recording, active: Array) -> _Recording:
    """Step until some member of the batch is at an output time, then store it.

    The store stays outside the inner loop, which XLA can then compile as one kernel.
    """
    until, stop = _next_times(stepper, times, old)
    is_short = lambda state: active & running(state, limit) & (state.t < until)
    going = lambda state: eqxi.unvmap_any(is_short(state)) & ~eqxi.unvmap_any(_is_there(state, until, active))
    step = lambda state: stepper.advance(state, is_short(state), stop)[0]
    state = as_stepping_loop(lambda: lax.while_loop(going, step, old.state))
    return _recorded(stepper, old._replace(state=state), until, active)


def _some_steps(stepper: Stepper, times: Array, limit: Array, first: _Recording, active: Array) -> _Recording:
    """A fixed number of steps, with a store after each: among thousands of members, some are always at an output."""

    def step(_: Array, old: _Recording) -> _Recording:
        until, stop = _next_times(stepper, times, old)
        on = active & running(old.state, limit) & (old.stored < times.size)
        state = stepper.advance(old.state, on & (old.state.t < until), stop)[0]
        return _recorded(stepper, old._replace(state=state), until, on)

    is_plain = stepper.method.unrolled and stepper.equations.noise is None and not is_within_directional()
    written_out = _STEPS_WRITTEN_OUT if is_plain else 1
    return as_stepping_loop(lambda: lax.fori_loop(0, STEPS_BETWEEN_TESTS, step, first, unroll=written_out))


def _next_times(stepper: Stepper, times: Array, recording: _Recording) -> tuple[Array, Array]:
    """That of the next output, and that which no step may pass.

    Steps end exactly on the output times, unless the kind of model interpolates and no output may fall on a pulse.
    """
    until, equations = times[jnp.minimum(recording.stored, times.size - 1)], stepper.equations
    return until, times[-1] if stepper.interpolates and not equations.pulsed and equations.noise is None else until


def _is_there(state: SolverState, until: Array, active: Array) -> Array:
    return active & (state.t >= until) & (state.status == Status.OK)


def _recorded(stepper: Stepper, old: _Recording, until: Array, active: Array) -> _Recording:
    """With the output at `until`, if the run has come that far."""
    state, noise = old.state, stepper.equations.noise
    drawn = () if noise is None else noise.environment_in(stepper.params_at(state))
    row = jnp.where(_is_there(state, until, active), old.stored, len(old.z) - 1)
    output = jnp.concatenate([stepper.z_at(state, until), *map(jnp.ravel, drawn)])
    z = lax.dynamic_update_index_in_dim(old.z, output, row, 0)
    return _Recording(state, old.stored + _is_there(state, until, active), z)
