"""Follow a community under noise, for ever longer epochs, until each state is stationary or plainly dying out.

An epoch is cut into blocks. If it is stationary, and a block far outlasts its memory, the blocks' means vary much less
than the samples do. That must hold for every combination of the states, since noise that all share can hide a slow
change in their ratios.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.dynamics.attractors.records import Phase, Search
from jaxeco.dynamics.attractors.return_map import whole_laps
from jaxeco.dynamics.attractors.summaries import MOST_STEPS, failure
from jaxeco.dynamics.community import Community
from jaxeco.dynamics.scales import log_size
from jaxeco.dynamics.stochastic.averaging import STANDARD_ERRORS
from jaxeco.dynamics.stochastic.runs import Purpose, constants_for
from jaxeco.integrate.extinction import DEAD
from jaxeco.integrate.loops import run_until
from jaxeco.integrate.records import SolverState
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.numerics import linear, precision
from jaxeco.numerics.batched import in_lanes, int32, select
from jaxeco.status import Kind, Status

_BLOCKS = 16
_FIRST_BLOCK, _MEMORIES_PER_BLOCK = 64, 8  # in base steps, and in the environment's memory
_FEWEST_SAMPLES = 16  # in a block
_MORE_EPOCHS = 2  # than a search without noise is allowed, whose epochs are longer
# The share of the variance that may lie between blocks. A trend or a random walk gives over 0.9, and chance about 0.1.
_BETWEEN_BLOCKS = 0.3
_POWER_ITERATIONS = 12
_LEAST_CHANGE = 1e-6  # relative: a state that changes by less, or by less than the steps' error, is at rest
_DEEP = 40  # e-folds below its peak, from which a species that keeps falling does not come back


def _dying(stepper: Stepper, z: Float[Array, "blocks samples n"], log_peak: Array) -> Bool[Array, " n"]:
    equations = stepper.equations
    highest = log_size(equations, z).max(axis=1)
    falls = -jnp.diff(highest, axis=0)
    is_falling = falls.mean(axis=0) > STANDARD_ERRORS * falls.std(axis=0, ddof=1) / np.sqrt(len(falls))
    has_vanished = highest[-1] < jnp.where(equations.is_log, DEAD / 2, np.log(precision.trace()))
    is_deep = highest[_BLOCKS // 2 :].max(axis=0) < log_peak - _DEEP
    return (
        stepper.constants.live
        & (equations.is_abundance | equations.can_vanish)
        & ((is_deep & is_falling) | has_vanished)
    )


def _is_stationary(values: Float[Array, "blocks samples n"], counted: Array, least: Array) -> Array:
    """By the largest share of any combination's variance that lies between the blocks."""
    values = jnp.where(counted, values - values.mean(axis=(0, 1)), 0)
    size = jnp.sqrt(jnp.mean(values**2, axis=(0, 1)) + least**2)
    samples, means = (values / size).reshape(-1, len(size)), values.mean(axis=1) / size
    total = samples.T @ samples / len(samples) + jnp.diag((least / size) ** 2 + 1e3 * precision.eps())
    shares = linear.solve(total, means.T @ means / len(means))

    def iterate(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        image = shares @ last[0]
        norm = jnp.abs(image).max() + precision.tiny()
        return image / norm, norm

    start = jnp.asarray(linear.irregular(len(size))), jnp.zeros(())
    return lax.fori_loop(0, _POWER_ITERATIONS, iterate, start)[1] < _BETWEEN_BLOCKS


@in_lanes
def run_epoch(method: Method, active: Array, community: Community, search: Search) -> Search:
    """The first epoch only lets the start be forgotten. The search's `recurrence` is left holding one block."""
    equations, number = method.equations, search.epoch.number + 1
    stepper = method.stepper(constants_for(method, community, search.presence, Purpose.SEARCH + number))
    count = max(_FEWEST_SAMPLES, 2 * equations.states.size)
    shortest = jnp.maximum(
        _FIRST_BLOCK * community.member.sampling.base_step, _MEMORIES_PER_BLOCK * stepper.memory(search.latest.z)
    )
    spacing = whole_laps(stepper, shortest / count) * 2.0 ** jnp.maximum(number - 1, 0)

    def sample(old: SolverState, k: Array) -> tuple[SolverState, Array]:
        is_on_time = old.t >= k * spacing
        state = run_until(stepper, old, (k + 1) * spacing, old.steps + MOST_STEPS // _BLOCKS, active & is_on_time)
        return state, stepper.flat(state.z)

    state, z = lax.scan(sample, stepper.start(search.latest), jnp.arange(_BLOCKS * count))
    block, low, high = count * spacing, z.min(axis=0), z.max(axis=0)
    scales, mean = search.scales.after(equations, low, high), equations.decode(z, search.presence.sign).mean(axis=0)
    # Here `section_scales` holds each state's peak over the whole search.
    ever = scales._replace(log_peak=jnp.maximum(scales.log_peak, search.section_scales.log_peak))
    z = z.reshape(_BLOCKS, count, -1)
    dying = _dying(stepper, z, ever.log_peak) & ~scales.signed
    values = jnp.where(equations.is_abundance, log_size(equations, z), z / ever.typical)
    least = jnp.maximum(3 * stepper.constants.rtol, _LEAST_CHANGE)

    latest = stepper.restart(state)._replace(t=jnp.zeros(()), noise=None)
    advanced = search._replace(
        latest=select(stepper.can_restart(latest), latest, search.latest),
        scales=scales,
        section_scales=ever,
        epoch=search.epoch._replace(number=number, low=low, high=high, duration=_BLOCKS * block),
        recurrence=search.recurrence._replace(period=block, last_leg=spacing, steps=int32(state.steps // _BLOCKS + 1)),
        candidate=search.candidate._replace(z=jnp.where(search.presence.live, equations.encode(mean)[0], latest.z)),
        elapsed=search.elapsed + _BLOCKS * block,
    )
    is_found = (number > 0) & stepper.can_restart(latest) & _is_stationary(values, stepper.free & ~dying, least)
    onward = select(number >= search.last_epoch + _MORE_EPOCHS, advanced.failed(Status.NOT_CONVERGED), advanced)
    found = advanced.with_extinct(equations, dying).found(equations, Kind.STOCHASTIC)
    status = failure(stepper, state, state.t >= _BLOCKS * count * spacing)
    return select(status == Status.OK, select(is_found, found, onward), advanced.failed(status))


PHASES = {Phase.TRANSIENT: run_epoch}
