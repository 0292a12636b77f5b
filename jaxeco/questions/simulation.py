"""`simulate`: the states at given times."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxeco.dynamics.trajectories.stepping import Outputs, Run, environment_size, partial_trajectory, trajectory
from jaxeco.errors import InputError
from jaxeco.execution import dispatch, each, with_derivatives
from jaxeco.execution.chunks import Kernel
from jaxeco.execution.interception import interceptable
from jaxeco.execution.memory import require_memory
from jaxeco.integrate.stepper import Method, Shortcut
from jaxeco.kinds import Question
from jaxeco.numerics.batched import PerMember, array_module, blank, is_traced, repeated, without_derivatives
from jaxeco.questions.escalation import first_method, tolerance, with_retries
from jaxeco.questions.results import ByState, Trajectory, by_state, shaped
from jaxeco.status import Status
from jaxeco.symbolic.layout import Layout
from jaxeco.system import Model
from jaxeco.system.domains import Domain, whole_number
from jaxeco.system.members import Overrides, gather, numbers, with_replicates
from jaxeco.system.model import with_sampling, with_solver
from jaxeco.system.solvers import SolverChoice, checked_solver

if TYPE_CHECKING:  # diffrax takes half a second to import
    from diffrax import AbstractAdjoint

RTOL = 1e-8
MAX_STEPS = 1_000_000
# Members on course for more steps than this are set aside and run together, so that none holds up a chunk.
_FIRST_ROUND_STEPS = 1 << 16


@interceptable
def simulate(
    model: Model,
    params: Overrides = None,
    *,
    t: ArrayLike,
    y0: Overrides = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: SolverChoice = None,
    adjoint: "AbstractAdjoint | None" = None,
    max_steps: int = MAX_STEPS,
    keep_partial: bool = False,
    seed: int | None = None,
    replicates: int | None = None,
) -> Trajectory:
    """The states at the times `t`, starting from the starting values at `t[0]`.

    Args:
        model: the model.
        params: values that override the defaults, by name. Extra leading axes make a batch.
        t: the output times, in increasing order.
        y0: starting values that override the model's, by name.
        rtol: the relative error allowed per step; 1e-8 by default.
        atol: an absolute error allowed as well, for states not stepped in logs; none by default.
        solver: an adaptive diffrax solver, such as `diffrax.Kvaerno5()`, or its name, in place of the batched loop.
        adjoint: a diffrax adjoint, for reverse derivatives with respect to very many parameters.
        max_steps: a member that needs more gets `Status.MAX_STEPS`.
        keep_partial: give a member that fails its outputs up to the time that it `reached`, and NaN only after that.
        seed: for the random numbers of a model with noise; 0 by default.
        replicates: how many independent runs of each member, along one more axis after the batch axes.

    Examples:
        >>> import jaxeco as je
        >>> decay = je.Model(lambda t, y, p: {"N": -p.d * y.N}, {"N": 1.0}, {"d": 1.0})
        >>> je.simulate(decay, {"d": [1, 100]}, t=[0, 10]).log_y["N"][:, -1].round(6).tolist()
        [-10.0, -1000.0]
    """
    model = with_sampling(model, seed)
    members, shape = with_replicates(*gather(model, params, y0, rtol=tolerance(rtol, RTOL), atol=atol), replicates)
    times, count, layout = checked_times(model, t), math.prod(shape), model.traced.states
    max_steps = whole_number(max_steps, "max_steps", 1, 10**9)
    method = first_method(with_solver(model, solver), members, Question.TRAJECTORY)
    if adjoint is not None:
        _check_adjoint(method, adjoint)
        method = dataclasses.replace(method, solver=method.solver or checked_solver("Dopri8"))
    require_memory(
        4 * count * times.size * layout.size * times.dtype.itemsize, f"{count:,} runs of {times.size:,} times"
    )
    runs = Run(members, *repeated((times, np.int32(max_steps), np.bool_(False)), count))
    check_series(model, times)
    if keep_partial or method.solver is None or not method.allows(Shortcut.DIFFEQSOLVE):
        outputs, status = with_retries(partial(_ask, partial_trajectory if keep_partial else trajectory), method, runs)
    elif adjoint is None:
        outputs, status = _ask(_Diffeqsolve(None, max_steps), method, runs)
    else:
        outputs, status = each(_Diffeqsolve(adjoint, max_steps), method, runs)
    y, log_y = by_state(layout, outputs.y, shape), by_state(layout, outputs.log_y, shape)
    drift = by_state(Layout(tuple(model.traced.derived), ((),) * len(model.traced.derived)), outputs.drift, shape)
    times = times if is_traced(times) else jax.device_put(times)
    return Trajectory(
        shaped(status, shape),
        times,
        y,
        log_y,
        drift,
        shaped(outputs.reached, shape),
        _drawn(model, outputs.environment, shape),
        model.discrete,
    )


def _drawn(model: Model, values: PerMember, shape: tuple[int, ...]) -> ByState:
    """The state of a Markov environment is an integer, and -1 in a run that failed."""
    if (noise := model.traced.equations.noise) is None:
        return ByState()
    xp, layout = array_module(values), noise.environment.layout
    leaves = dict(zip(layout.names, layout.split(values), strict=True))
    leaves |= {name: xp.nan_to_num(leaves[name], nan=-1).astype("int32") for name in noise.environment.whole_numbers}
    return ByState((name, shaped(leaf, shape)) for name, leaf in leaves.items())


@dataclass(frozen=True)
class _Diffeqsolve:
    """A kernel that hands the run to diffrax."""

    adjoint: "AbstractAdjoint | None"
    max_steps: int

    def __call__(self, method: Method, active: Array, run: Run) -> tuple[Outputs, PerMember]:
        from jaxeco.dynamics.trajectories import diffeqsolve

        return diffeqsolve.solve(method, self.adjoint, self.max_steps, active, run)


@dataclass(frozen=True)
class _OutputsOf:
    """The same kernel without its status, which has no derivative."""

    kernel: Kernel

    @property
    def in_lanes(self) -> bool:
        return getattr(self.kernel, "in_lanes", False)

    def __call__(self, method: Method, active: Array, run: Run) -> Outputs:
        return self.kernel(method, active, run)[0]


def _ask(kernel: Kernel, method: Method, runs: Run) -> tuple[Outputs, PerMember]:
    plain = without_derivatives(runs)
    in_one_round = is_traced(plain) or kernel is not trajectory
    outputs, status = each(kernel, method, plain) if in_one_round else _short_runs_first(method, plain)
    return with_derivatives(outputs, [(Status.OK, _OutputsOf(kernel))], status, method, runs), status


def _short_runs_first(method: Method, runs: Run) -> tuple[Outputs, PerMember]:
    count, equations = len(runs.most_steps), method.equations
    may_be_long: PerMember = np.asarray(runs.most_steps) > _FIRST_ROUND_STEPS
    first_steps: PerMember = np.minimum(runs.most_steps, _FIRST_ROUND_STEPS)
    states = blank(*runs.times.shape, equations.states.size)
    nothing = (
        Outputs(
            states,
            states,
            blank(count, equations.form.derived.sum()),
            blank(count),
            blank(*runs.times.shape, environment_size(equations)),
        ),
        np.zeros(count, np.int32),
    )
    first_round = runs._replace(most_steps=first_steps, impatient=may_be_long)
    answers = dispatch([(True, trajectory)], np.ones(count, bool), method, (first_round,), nothing)
    is_long = may_be_long & (answers[1] == Status.MAX_STEPS)
    return dispatch([(True, trajectory)], is_long, method, (runs,), answers) if is_long.any() else answers


def checked_times(model: Model, t: ArrayLike) -> Array:
    times = numbers(t, "t", Domain())
    if times.ndim != 1 or not times.size:
        raise InputError(f"t must list the output times, as in np.linspace(0, 100, 201); it has shape {times.shape}")
    if not is_traced(times) and (back := np.flatnonzero(np.diff(times) < 0)).size:
        i = back[0]
        raise InputError(f"t must be in increasing order, but t[{i + 1}] = {times[i + 1]:g} follows {times[i]:g}")
    if model.discrete and not is_traced(times) and (between := times[times % 1 != 0]).size:
        raise InputError(f"{model.name} is a map, so t must be whole numbers, as in np.arange(101); not {between[0]:g}")
    return times


def check_series(model: Model, times: np.ndarray | Array) -> None:
    """A series may be read at other times than `t`, so what counts is whether the rates exist at the two ends."""
    equations = model.traced.equations
    for series in [] if equations.events is None or is_traced(times) else equations.events.series:
        outside = [t for t in (times[0], times[-1]) if not series.times[0] <= t <= series.times[-1]]
        if series.period is not None or not outside:
            continue
        defaults: Any = (
            tuple(model.traced.starts.values()),
            (*model.params.values(), *model.traced.environment.values()),
        )
        rates = equations.rates(outside[0], *defaults)
        if not is_traced(rates) and any(np.isnan(rate).any() for rate in rates):
            raise InputError(
                f"the run reaches t = {outside[0]:g}, but a series that the rates read covers {series.times[0]:g} to "
                f"{series.times[-1]:g}; shorten the run, extend the series, or give it a period"
            )


def _check_adjoint(method: Method, adjoint: object) -> None:
    import diffrax

    if not isinstance(adjoint, diffrax.AbstractAdjoint):
        raise InputError(
            f"adjoint must be a diffrax adjoint, such as diffrax.RecursiveCheckpointAdjoint(), not {adjoint!r:.60}"
        )
    # A model with switches is differentiated forwards instead, since an adjoint would leave out their share.
    if method.equations.events or method.equations.noise or Shortcut.DIFFEQSOLVE not in method.kind.shortcuts:
        raise InputError(
            "diffrax's adjoints cannot follow delays, pulses, series, extinction, maps or noise; leave adjoint= out, "
            "and grad works all the same"
        )
