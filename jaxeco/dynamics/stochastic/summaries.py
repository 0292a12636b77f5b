"""The means of a stationary law, with the extremes and the Lyapunov exponent of a run on it."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxeco.dynamics.attractors import averages
from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.attractors.return_map import whole_steps
from jaxeco.dynamics.attractors.summaries import MOST_STEPS, Summary, failure, of_long_run
from jaxeco.dynamics.community import Community
from jaxeco.dynamics.stochastic import averaging
from jaxeco.dynamics.stochastic.averaging import Observation
from jaxeco.dynamics.stochastic.runs import Purpose, clocks, constants_for
from jaxeco.integrate.loops import run_until
from jaxeco.integrate.records import SolverState
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.numerics.batched import int32
from jaxeco.numerics.nan_safe import without_derivative
from jaxeco.status import Status
from jaxeco.symbolic.graph import ancestors, parameter_nodes, state_nodes
from jaxeco.system.equations import Equations
from jaxeco.system.noise.sources import Markov

_STEPS_FOR_MEANS, _COSTLY_STEPS_FOR_MEANS = 1 << 20, 1 << 17
_STEPS_PER_RESCALING = 64  # of the displacement that shows the Lyapunov exponent
# Runs part if they draw apart by more than this many e-folds in a block. A neutral direction gives far less.
_PARTING = 1e-2


def _of_one_run(method: Method, active: Array, community: Community, search: Search) -> tuple[Summary, Array]:
    constants = constants_for(method, community, search.presence, Purpose.PARTNER)
    part = whole_steps(method.equations, search.recurrence.period * _STEPS_PER_RESCALING / search.recurrence.steps)
    return of_long_run(method, constants, search, averages.Pieces(part, int32(2)), active)


def _moves_a_jump(equations: Equations) -> np.ndarray:
    """By parameter: whether a run's values jump as it changes, since noise carries a state across a switch."""
    noise = equations.noise
    assert noise is not None
    states_jump = equations.is_discrete or noise.diffusion is not None
    is_continuous = [not isinstance(source, Markov) for source in noise.environment.sources.values()]
    moved = np.full(len(equations.params.names), bool(states_jump and equations.events and equations.events.conditions))
    for graph in (equations.graph, *noise.graphs):
        params = parameter_nodes(graph)
        drawn = {node for node, flag in zip(noise.environment_in(tuple(params)), is_continuous, strict=True) if flag}
        for read in (set(ancestors([node])) for node in graph.nodes if node.can_jump):
            reads_state = any(node.op == "past" or node in state_nodes(graph) for node in read)
            if read & drawn or (reads_state and states_jump):
                moved |= (
                    reads_state | np.array([node in read for node in params]) | (noise.named_by() & bool(read & drawn))
                )
    return moved


def lacking_derivatives(method: Method, active: Array, community: Community, search: Search) -> Array:
    """The values in which a long-run average has no derivative that a run can show."""
    equations, params = method.equations, community.member.params
    exponent = _of_one_run(method, active, lax.stop_gradient(community), search)[0].lyapunov
    is_chaotic = exponent * search.recurrence.period > _PARTING
    rival_clocks = found if len(found := clocks(equations)) > 1 else []
    never = _moves_a_jump(equations) | np.array([name in rival_clocks for name in equations.params.names])
    flags = never | (is_chaotic & community.reads)
    return jnp.concatenate([jnp.where(flags[i], value, 0).ravel() for i, value in enumerate(params)])


def _observe(stepper: Stepper, state: SolverState, start: Array, end: Array, on: Array) -> Observation:
    state = state._replace(z=(*state.z[:-1], jnp.where(on, 0, state.z[-1])), steps=jnp.where(on, 1, state.steps))
    state = run_until(stepper, state, end, MOST_STEPS, on)
    means = jnp.where(stepper.constants.sign == 0, 0, state.z[-1] / (end - start))
    return Observation(state, means, stepper.switching_score(state), _status(stepper, state, end))


def _status(stepper: Stepper, state: SolverState, end: Array) -> Array:
    return failure(stepper, state, state.t >= end)


def _means(
    method: Method, active: Array, community: Community, search: Search, *, with_bias: bool
) -> tuple[Array, Array, Array]:
    constants = constants_for(method, community, search.presence, Purpose.AVERAGE)
    stepper = method.stepper(constants, integral_sizes=search.recurrence.period * search.scales.typical)
    steps = _COSTLY_STEPS_FOR_MEANS if stepper.is_costly else _STEPS_FOR_MEANS
    plan, own = (
        averaging.plan_for(stepper, search, community.member.sampling, steps),
        stepper.with_fixed_grid(search.candidate.z),
    )
    found = averaging.average(partial(_observe, own), own.start(search.latest), search.latest.z.size, plan, active)
    error = found.error + constants.rtol * jnp.abs(found.mean)
    if with_bias and method.kind.has_grid(method.equations):
        finer = stepper.with_fixed_grid(search.candidate.z, finer=1)
        error += averaging.bias_of_grid(found, plan, partial(_observe, finer), finer.start(search.latest), active)
    return found.mean, error, found.status


def of_stationary_law(method: Method, active: Array, community: Community, search: Search) -> tuple[Summary, Array]:
    summary, status = _of_one_run(method, active, community, search)
    mean, error, of_means = _means(method, active, community, search, with_bias=True)
    return summary._replace(mean=mean, error=error), jnp.where(status == Status.OK, of_means, status)


def of_stationary_law_with_derivatives(method: Method, active: Array, community: Community, search: Search) -> Summary:
    """Only the means have any."""
    mean, error, _ = _means(method, active, community, search, with_bias=False)
    none = without_derivative(0.0, jnp.concatenate([value.ravel() for value in community.member.params]))
    mean = without_derivative(mean, lacking_derivatives(method, active, community, search))
    return Summary(none, mean, none + 0 * error, none + 0 * error, none, lax.stop_gradient(error))
