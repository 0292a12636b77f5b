"""One member's states at given times, by `diffrax.diffeqsolve` with any solver and adjoint."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxeco.dynamics.trajectories.stepping import Outputs, Run, outputs_of, set_up
from jaxeco.integrate import diffrax_step, runge_kutta
from jaxeco.integrate.adaptive import AdaptiveStepper
from jaxeco.integrate.records import RunConstants, SolverState, TrialStep
from jaxeco.integrate.stepper import Method
from jaxeco.numerics import precision
from jaxeco.numerics.batched import int32
from jaxeco.status import Status

_RESULTS = diffrax.RESULTS
_STAGE_TOLERANCE = 1e-4  # of a step's, so that solving an implicit stage adds nothing to its error


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """The batched loop's error control, so that both paths mean the same by `rtol` and `atol`.

    The arguments of its methods are diffrax's. Its state is the length of step that the error allows.
    """

    rtol: Array
    atol: Array
    norm: Callable[..., Array]
    first_h: Array
    times: Array
    judge: Callable[..., tuple[Array, Array, Array]]

    def wrap(self, direction: object) -> "_Controller":
        return self

    def _end(self, t: Array, h: Array) -> Array:
        """Steps end on the output times, since a solver's interpolant is less accurate than its steps."""
        following = jnp.minimum(jnp.searchsorted(self.times, t, side="right"), self.times.size - 1)
        return jnp.minimum(lax.stop_gradient(t + h), self.times[following])

    def init(self, terms: object, t0: Any, *others: object) -> tuple[Array, Array]:  # type: ignore[override]
        return self._end(t0, self.first_h), self.first_h

    def adapt_step_size(  # type: ignore[override]
        self, t0: Array, t1: Array, y0: Array, y1: Array, args: object, error: Array, order: object, allowed_h: Array
    ) -> tuple[Array, Array, Array, Array, Array, diffrax.RESULTS]:
        keep, h, status = self.judge(t0, t1 - t0, y0, y1, error, allowed_h)
        t = jnp.where(keep, t1, t0)
        result = _RESULTS.where(status == Status.OK, _RESULTS.successful, _RESULTS.dt_min_reached)
        result = _RESULTS.where(status == Status.NOT_FINITE, _RESULTS.nonfinite, result)
        return keep, t, self._end(t, h), jnp.asarray(False), h, result


def _adaptive(method: Method, constants: RunConstants) -> AdaptiveStepper:
    stepper = method.stepper(constants)
    assert isinstance(stepper, AdaptiveStepper)
    return stepper


def solve(
    method: Method, adjoint: diffrax.AbstractAdjoint | None, most_steps: int, active: Array, run: Run
) -> tuple[Outputs, Array]:
    assert method.solver is not None
    adjoint = diffrax.ForwardMode() if adjoint is None else adjoint
    stepper, initial = set_up(method, run)
    start, active, layout = stepper.start(initial), active & run.is_valid, stepper.layout
    times, z0 = jnp.where(active, run.times, 0), stepper.flat(start.z)
    # A custom adjoint sees derivatives only in `args`, so the controller gets a copy that has none.
    plain = _adaptive(method, lax.stop_gradient(stepper.constants))

    def state_at(t: Array, z: Array, h: Array) -> SolverState:
        leaves = layout.split(z)
        return SolverState(t, leaves, plain.rate(t, leaves), h, start.first_h, int32(1), int32(Status.OK))

    def judge(t: Array, h: Array, old: Array, new: Array, error: Array, allowed_h: Array) -> tuple[Array, Array, Array]:
        if not isinstance(adjoint, diffrax.ForwardMode):
            t, h, old, new, error = lax.stop_gradient((t, h, old, new, error))
        state, z = state_at(t, old, allowed_h), layout.split(new)
        ratio = plain.error_ratio(runge_kutta.Step(z, z, (layout.split(error),), None), plain.tolerance(state, z, h))
        trial = TrialStep(h, z, z, ratio, None)
        after = plain.commit(state, trial, trial.is_accurate, jnp.asarray(True))
        return trial.is_accurate, after.h, after.status

    rtol = plain.constants.rtol
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, z, constants: layout.join(_adaptive(method, constants).rate(t, layout.split(z)))),
        diffrax_step.with_root_tolerance(method.solver, rtol, _STAGE_TOLERANCE * rtol * _stage_scale(plain, start)),
        times[0],
        times[-1],
        None,
        z0,
        stepper.constants,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=_Controller(rtol, rtol, jnp.linalg.norm, start.first_h, times, eqx.Partial(judge)),
        adjoint=adjoint,
        max_steps=most_steps + times.size,
        throw=False,
    )
    assert solution.ys is not None and solution.ts is not None
    end = state_at(*lax.stop_gradient((solution.ts[1][0], solution.ys[1][0])), start.first_h)
    status = jnp.where(active, _status(plain, end, solution), Status.INVALID_INPUT)
    z = jnp.where(status == Status.OK, solution.ys[0], 0)  # diffrax fills the outputs that it did not reach with inf
    return outputs_of(stepper, z, end, status), int32(status)


def _stage_scale(plain: AdaptiveStepper, start: SolverState) -> Array:
    """What an implicit solver measures its stages against."""
    t, z = lax.stop_gradient((start.t, start.z))
    size = jnp.maximum(jnp.abs(plain.flat(z)), plain.flat(plain.turnover(t, z)) * start.first_h)
    return jnp.where(plain.equations.is_log, 1, size) + precision.trace()


def _status(plain: AdaptiveStepper, end: SolverState, solution: diffrax.Solution) -> Array:
    result = solution.result
    status = jnp.where(result == _RESULTS.successful, Status.OK, Status.STEP_TOO_SMALL)
    status = jnp.where(result == _RESULTS.nonfinite, Status.NOT_FINITE, status)
    mean_step = (end.t - solution.t0) / jnp.maximum(solution.stats["num_accepted_steps"], 1)
    out_of_steps = jnp.where(plain.is_stiff(end._replace(h=mean_step)), Status.STIFF, Status.MAX_STEPS)
    return plain.final_status(
        end._replace(status=jnp.where(result == _RESULTS.max_steps_reached, out_of_steps, status))
    )
