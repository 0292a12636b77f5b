"""When each of some species first falls below a threshold, dips between the output times included."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeco.dynamics.trajectories.stepping import Run, set_up
from jaxeco.integrate.loops import running
from jaxeco.integrate.records import SolverState
from jaxeco.integrate.stepper import Method
from jaxeco.numerics.batched import as_stepping_loop, int32, while_any
from jaxeco.status import Status


class _Watching(NamedTuple):
    state: SolverState
    output: Array  # the number of the next output time
    fallen_by: Int[Array, " species"]  # the number of the first one by which each has; one past the last if none


@dataclass(frozen=True)
class FirstPassage:
    """A kernel for the `fallen_by` of these groups of entries, and a status."""

    groups: tuple[tuple[bool, ...], ...]
    in_lanes = True

    def __call__(
        self, method: Method, active: Array, run: Run, thresholds: Float[Array, " species"]
    ) -> tuple[Array, Array]:
        (stepper, initial), groups, times = set_up(method, run), np.array(self.groups), run.times
        active &= run.is_valid

        def step(old: _Watching, on: Array) -> _Watching:
            until = times[jnp.minimum(old.output, times.size - 1)]
            state, trial, taken = stepper.advance(old.state, on & (old.state.t < until), until)
            falls = taken & (stepper.lowest_totals(old.state, trial, state, groups) < jnp.log(thresholds))
            fallen_by = jnp.where(falls, jnp.minimum(old.fallen_by, old.output), old.fallen_by)
            return _Watching(state, old.output + (on & (state.t >= until)), fallen_by)

        is_open = lambda last: (last.output < times.size) & (last.fallen_by == times.size).any()
        going = lambda last: active & running(last.state, run.most_steps + times.size) & is_open(last)
        totals = groups.astype(times.dtype) @ method.equations.decode(initial.z, stepper.constants.sign)
        start = _Watching(stepper.start(initial), int32(1), int32(jnp.where(totals < thresholds, 0, times.size)))
        end = as_stepping_loop(lambda: while_any(going, step, start))
        failure = stepper.final_status(end.state)
        status = jnp.where(is_open(end), jnp.where(failure == Status.OK, Status.MAX_STEPS, failure), Status.OK)
        return end.fallen_by, int32(jnp.where(active, status, Status.INVALID_INPUT))
