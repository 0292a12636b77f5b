"""The period, means, extremes and Lyapunov exponent of an attractor that has been found."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxeco.dynamics.attractors import averages, shooting
from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.attractors.return_map import cycle_constants
from jaxeco.dynamics.community import Community, run_constants, stepper_of
from jaxeco.dynamics.equilibria import newton
from jaxeco.dynamics.equilibria.stability import spectrum
from jaxeco.integrate.loops import passage_until, run_until
from jaxeco.integrate.records import InitialCondition, RunConstants, SolverState
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.kinds.held import unwanted_directions
from jaxeco.numerics import eigen, precision
from jaxeco.numerics.batched import directional, int32, nan_unless, select, while_any
from jaxeco.numerics.linear import irregular
from jaxeco.numerics.nan_safe import without_derivative
from jaxeco.status import Status

MOST_STEPS = 1 << 20
_FLOQUET_PIECES = 64  # of a period, after each of which the displacements are rescaled


class Summary(NamedTuple):
    period: Array
    mean: Float[Array, " n"]
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    lyapunov: Array
    error: Float[Array, " n"]  # of the means


class _Displaced(NamedTuple):
    """A point of an orbit, with the scaled displacements that are carried along it."""

    initial: InitialCondition
    directions: Array
    status: Array


def failure(stepper: Stepper, state: SolverState, arrived: Array) -> Array:
    """Why a measuring run did not reach its end, or `OK`."""
    status = stepper.final_status(state)
    out_of_steps = jnp.where(stepper.is_stiff(state), Status.STIFF, Status.MAX_STEPS)
    return int32(jnp.where((status == Status.OK) & ~arrived, out_of_steps, status))


def _error(method: Method, search: Search, mean: Array) -> Array:
    """Of the means of a point or a cycle, from how far that may be from the true one."""
    size = jnp.where(method.equations.is_log, jnp.abs(mean), 1)
    return lax.stop_gradient(jnp.where(search.presence.live, search.error_bound * size, 0))


def _measure(
    method: Method, constants: RunConstants, search: Search, initial: InitialCondition, duration: Array, active: Array
) -> tuple[InitialCondition, Summary, Array]:
    """Where a run of this duration ends, its means and extremes, and its status."""
    stepper = method.stepper(constants, integral_sizes=lax.stop_gradient(0.1 * duration * search.scales.typical))
    passage = passage_until(stepper, stepper.start(initial), initial.t + duration, MOST_STEPS, active)
    ends = [method.equations.decode(z, constants.sign) for z in (passage.low, passage.high)]
    mean = jnp.where(constants.sign == 0, 0, passage.state.z[-1] / duration)
    summary = Summary(
        duration, mean, jnp.minimum(*ends), jnp.maximum(*ends), search.exponent, _error(method, search, mean)
    )
    return stepper.restart(passage.state, like=initial), summary, failure(stepper, passage.state, passage.arrived)


def of_point(method: Method, active: Array, community: Community, search: Search) -> tuple[Summary, Array]:
    y = method.equations.decode(search.latest.z, search.presence.sign)
    exponent = search.exponent
    if not method.kind.shooting.is_complete:  # the search may have been a rough one
        stepper = stepper_of(method, community, search.presence)
        exact = spectrum(stepper, search.scales, search.latest.z, search.started_live).leading
        exponent = jnp.where(jnp.isnan(exponent), exact, exponent)
    return Summary(jnp.full((), jnp.nan), y, y, y, exponent, _error(method, search, y)), int32(Status.OK)


def of_point_with_derivatives(method: Method, active: Array, community: Community, search: Search) -> Summary:
    stepper = stepper_of(method, community, search.presence)
    z = newton.with_derivatives(stepper, search.scales, search.latest.z)
    y = method.equations.decode(z, search.presence.sign)
    roots = spectrum(stepper, search.scales, z, search.started_live, differentiated=1)
    return Summary(jnp.nan * z[0], y, y, y, roots.leading, _error(method, search, y))


def _floquet_exponent(
    method: Method, constants: RunConstants, search: Search, initial: InitialCondition, period: Array, active: Array
) -> Array:
    """The largest exponent of a forced cycle, counting the decline of species that have died out.

    Displacements are rescaled along the way: over a long year they may shrink below any tolerance.
    """
    stepper, duration = method.stepper(constants._replace(live=search.started_live)), period / _FLOQUET_PIECES
    extinct = search.started_live & ~constants.live
    size = search.scales.size(method.equations, lax.stop_gradient(initial.rows))

    def piece(here: _Displaced, number: Array) -> tuple[_Displaced, Array]:
        def onward(rows: Array) -> tuple[Array, InitialCondition]:
            start = stepper.start(here.initial._replace(rows=rows))
            end = stepper.restart(run_until(stepper, start, initial.t + number * duration, MOST_STEPS, active))
            return end.rows, end

        _, image, there = directional(onward, here.initial.rows, here.directions * size)
        image = jnp.where(extinct, 0, image / size)
        stretch = lax.stop_gradient(jnp.abs(image).max()) + precision.tiny()
        return _Displaced(there, image / stretch, here.status), jnp.log(stretch)

    basis = method.stepper(constants).first_directions(initial)
    if method.conserves:
        basis -= basis @ unwanted_directions(stepper, initial.z, size[-1])
    end, log_stretches = lax.scan(piece, _Displaced(initial, basis, int32(Status.OK)), 1 + jnp.arange(_FLOQUET_PIECES))
    monodromy = end.directions.reshape(len(basis), -1).T
    multipliers = eigen.eigenvalues(monodromy)
    top, scale = jnp.argmax(jnp.abs(multipliers)), jnp.max(jnp.abs(multipliers))
    largest = eigen.root_with_derivatives(
        lambda root: root * jnp.eye(len(monodromy)) - monodromy, multipliers, top, scale
    )
    of_living = jnp.where(scale > 0, jnp.log(jnp.abs(largest)) + log_stretches.sum(), -jnp.inf)
    of_extinct = jnp.max(jnp.where(extinct, end.initial.z - initial.z, -jnp.inf))
    return jnp.where(of_living > of_extinct, of_living, of_extinct) / period


def _of_lap(
    method: Method, community: Community, search: Search, initial: InitialCondition, period: Array, active: Array
) -> tuple[Summary, Array]:
    constants = cycle_constants(method, community, search, search.recurrence.amplitude)
    _, summary, status = _measure(method, constants, search, initial, period, active)
    if not method.equations.is_strobed:  # the largest exponent is the zero along the cycle
        return summary, status
    if method.kind.shooting.is_complete:
        return summary._replace(lyapunov=_floquet_exponent(method, constants, search, initial, period, active)), status
    return summary._replace(lyapunov=without_derivative(search.exponent, ravel_pytree(constants.params)[0])), status


def of_cycle(method: Method, active: Array, community: Community, search: Search) -> tuple[Summary, Array]:
    return _of_lap(method, community, search, search.latest, search.recurrence.period, active)


def of_cycle_with_derivatives(method: Method, active: Array, community: Community, search: Search) -> Summary:
    initial, period = shooting.cycle_with_derivatives(method, community, search, active)
    summary, status = _of_lap(method, community, search, initial, period, active)
    return jax.tree.map(lambda value: value * nan_unless(status == Status.OK), summary)


class _WithinPiece(NamedTuple):
    here: _Displaced
    so_far: Summary  # with the means and exponents of its parts added up
    done: Array


def of_long_run(
    method: Method, constants: RunConstants, search: Search, pieces: averages.Pieces, active: Array
) -> tuple[Summary, Array]:
    """Benettin's method: carry one displacement along, and rescale it after each part of a piece."""
    size, zero = jnp.where(method.equations.is_log, 1, search.scales.typical), jnp.zeros(())

    def part(old: _WithinPiece, on: Array) -> _WithinPiece:
        def onward(rows: Array) -> tuple[Array, tuple[InitialCondition, Summary, Array]]:
            end, summary, status = _measure(
                method, constants, search, old.here.initial._replace(rows=rows), pieces.part, on
            )
            return end.rows, (end, summary, status)

        _, (image,), (there, new, status) = directional(
            onward, old.here.initial.rows, (old.here.directions * size)[None]
        )
        stretch = jnp.abs(image / size).max()
        directions = jnp.where(stretch > 0, image / size / stretch, old.here.directions)
        so_far = old.so_far._replace(
            mean=old.so_far.mean + new.mean,
            low=jnp.minimum(old.so_far.low, new.low),
            high=jnp.maximum(old.so_far.high, new.high),
            lyapunov=old.so_far.lyapunov + jnp.log(stretch + precision.tiny()) / pieces.part,
        )
        return select(on, _WithinPiece(_Displaced(there, directions, status), so_far, old.done + 1), old)

    def piece(here: _Displaced, _: None) -> tuple[_Displaced, Summary]:
        nothing = Summary(zero, 0 * size, jnp.inf * size, -jnp.inf * size, zero, 0 * size)
        going = lambda last: active & (last.here.status == Status.OK) & (last.done < pieces.parts)
        return while_any(going, part, _WithinPiece(here, nothing, int32(0)))[:2]

    stepper, direction = method.stepper(constants), irregular(size.size) * constants.live
    initial = search.latest._replace(noise=stepper.start(search.latest).noise)
    start = _Displaced(initial, jnp.broadcast_to(direction, initial.rows.shape), int32(Status.OK))
    end, found = lax.scan(piece, start, length=averages.PIECES)
    (mean, error), (lyapunov, _) = (
        averages.smooth_average(each / pieces.parts) for each in (found.mean, found.lyapunov)
    )
    lyapunov = jnp.where(constants.live.any(), lyapunov, -jnp.inf)
    error += constants.rtol * jnp.abs(mean)
    return Summary(zero + jnp.nan, mean, found.low.min(axis=0), found.high.max(axis=0), lyapunov, error), end.status


def of_aperiodic(method: Method, active: Array, community: Community, search: Search) -> tuple[Summary, Array]:
    pieces = averages.pieces_of(method.equations, community.member.sampling, search)
    return of_long_run(method, run_constants(method, community, search.presence), search, pieces, active)


def of_aperiodic_with_derivatives(method: Method, active: Array, community: Community, search: Search) -> Summary:
    """No derivative with respect to what the residents read; zero with respect to the rest."""
    zero = without_derivative(0.0, split_by_readers(method, community, search)[1])
    zeros = jnp.broadcast_to(zero, search.latest.z.shape)
    return Summary(zero, zeros, zeros, zeros, zero, zeros)


def split_by_readers(method: Method, community: Community, search: Search) -> tuple[Community, Array]:
    """The community with no derivatives in the values that the residents read, and those values.

    Through chaos a tangent grows without bound, and says nothing about how averages respond.
    """
    member, constants = community.member, lax.stop_gradient(run_constants(method, community, search.presence))

    def mix_of_rates(params: tuple[Array, ...]) -> Array:
        stepper = method.stepper(constants._replace(params=params, stabilisation=None))
        some_time = search.recurrence.last_leg * 0.37
        rates = jnp.stack([stepper.steady_rates(z, some_time)[0] for z in (search.epoch.low, search.epoch.high)])
        return jnp.sum(rates * irregular(rates.size).reshape(rates.shape))

    # The graph tells which names are read. Within an array, an entry is read if the rates respond to it.
    slopes, pulsed = jax.grad(mix_of_rates)(constants.params), method.equations.pulsed
    is_read = [community.reads[i] & ((slope != 0) | (not slope.shape) | pulsed) for i, slope in enumerate(slopes)]
    params = tuple(jnp.where(flag, lax.stop_gradient(p), p) for flag, p in zip(is_read, member.params, strict=True))
    read = [jnp.where(flag, p, 0).ravel() for flag, p in zip(is_read, member.params, strict=True)]
    totals = method.equations.states.join(member.start) * method.conserves
    held = member._replace(params=params, start=lax.stop_gradient(member.start))
    return community._replace(member=held), jnp.concatenate([*read, totals])
