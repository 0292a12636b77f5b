"""One member's states at given times, by `diffrax.diffeqsolve` with any solver and adjoint."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxeco.dynamics.trajectories.stepping import Path, Run, begin, path_of
from jaxeco.integrate import diffrax_step, runge_kutta
from jaxeco.integrate.stepper import Cursor, Flow, Method, Trial, code
from jaxeco.numerics import precision
from jaxeco.status import Status

_RESULTS = diffrax.RESULTS


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """The batched loop's error control, so that both paths mean the same by `rtol` and `atol`."""

    rtol: Array
    atol: Array
    norm: Callable[..., Array]
    first: Array
    times: Array
    judge: Callable[..., Any]

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def _end(self, t: Array, h: Array) -> Array:
        """Steps end on the output times, since a solver's interpolant is less accurate than its steps."""
        following = jnp.minimum(jnp.searchsorted(self.times, t, side="right"), self.times.size - 1)
        return jnp.minimum(lax.stop_gradient(t + h), self.times[following])

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        return self._end(t0, self.first), self.first

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        keep, h, status = self.judge(t0, t1 - t0, y0, y1_candidate, y_error, controller_state)
        t = jnp.where(keep, t1, t0)
        result = _RESULTS.where(status == Status.OK, _RESULTS.successful, _RESULTS.dt_min_reached)
        result = _RESULTS.where(status == Status.NOT_FINITE, _RESULTS.nonfinite, result)
        return keep, t, self._end(t, h), jnp.asarray(False), h, result


def solve(method: Method, adjoint: Any, most_steps: int, active: Array, run: Run) -> tuple[Path, Array]:
    adjoint = diffrax.ForwardMode() if adjoint is None else adjoint
    flow, place = begin(method, run)
    start = flow.launch(place)
    active = active & run.member.valid & jnp.all(jnp.diff(run.times) >= 0)
    times = jnp.where(active, run.times, 0)

    # A custom adjoint sees derivatives only in `args`, so the controller gets a copy that has none.
    frozen = Flow(method, lax.stop_gradient(flow.frame))
    layout, first = flow.layout, start.first
    rate = lambda t, z, frame: layout.join(Flow(method, frame).rate(t, layout.split(z)))

    def cursor_at(t: Array, z: Array, h: Array) -> Cursor:
        leaves = layout.split(z)
        return Cursor(t, leaves, frozen.rate(t, leaves), h, first, code(1), code(Status.OK))

    def judge(t: Array, h: Array, old: Array, new: Array, error: Array, natural: Array) -> tuple[Array, ...]:
        if not isinstance(adjoint, diffrax.ForwardMode):
            t, h, old, new, error = lax.stop_gradient((t, h, old, new, error))
        cursor, z = cursor_at(t, old, natural), layout.split(new)
        step = runge_kutta.Step(z, z, (layout.split(error),), None)
        ratio = frozen.ratio(step, frozen.tolerance(cursor, z, h))
        after = frozen.commit(cursor, Trial(h, z, z, ratio, None), ratio <= 1, jnp.asarray(True))
        return ratio <= 1, after.h, after.status

    rtol, z0 = frozen.frame.rtol, flow.flat(start.z)
    # An implicit solver measures its stages, which are rates, against these.
    gross = lax.stop_gradient(flow.flat(flow.turnover(start.t, start.z)))
    controller = _Controller(rtol, rtol, jnp.linalg.norm, first, times, eqx.Partial(judge))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rate),
        diffrax_step.with_root_tolerance(method.solver, rtol, 1e-4 * rtol * _stage_scale(frozen, z0, gross, first)),
        times[0],
        times[-1],
        None,
        z0,
        flow.frame,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=most_steps + times.size,
        throw=False,
    )
    assert solution.ys is not None and solution.ts is not None
    end = cursor_at(*lax.stop_gradient((solution.ts[1][0], solution.ys[1][0])), first)
    status = jnp.where(active, _status(frozen, end, solution), Status.INVALID_INPUT)
    # diffrax fills the outputs that it did not reach with inf.
    z = jnp.where(status == Status.OK, solution.ys[0], 0)
    return path_of(flow, z, end, status), code(status)


def _stage_scale(flow: Flow, z: Array, gross: Array, first: Array) -> Array:
    size = jnp.maximum(jnp.abs(lax.stop_gradient(z)), gross * first)
    return jnp.where(flow.equations.is_log, 1, size) + precision.trace()


def _status(flow: Flow, end: Cursor, solution: Any) -> Array:
    result = solution.result
    status = jnp.where(result == _RESULTS.successful, Status.OK, Status.STEP_TOO_SMALL)
    status = jnp.where(result == _RESULTS.nonfinite, Status.NOT_FINITE, status)
    mean_step = (end.t - solution.t0) / jnp.maximum(solution.stats["num_accepted_steps"], 1)
    tired = jnp.where(flow.is_stiff(end._replace(h=mean_step)), Status.STIFF, Status.MAX_STEPS)
    return flow.verdict(end._replace(status=jnp.where(result == _RESULTS.max_steps_reached, tired, status)))
