"""The period, means, extremes and Lyapunov exponent of an attractor that has been found."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxeco.dynamics.attractors import averages, cycles
from jaxeco.dynamics.attractors.records import Search, loop_frame
from jaxeco.dynamics.community import Community, frame_of
from jaxeco.dynamics.equilibria import newton
from jaxeco.dynamics.equilibria.stability import spectrum
from jaxeco.integrate.loops import run_until, survey_until
from jaxeco.integrate.step_control import directional
from jaxeco.integrate.stepper import Cursor, Flow, Frame, Method, Place, code
from jaxeco.kinds.delay.stepper import flow_of
from jaxeco.numerics import eigen, precision
from jaxeco.numerics.nan_safe import without_derivative
from jaxeco.status import Status

MOST_STEPS = 1 << 20
_FLOQUET_PIECES = 64


class Summary(NamedTuple):
    period: Array
    mean: Float[Array, " n"]
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    lyapunov: Array


def failure(flow: Flow, cursor: Cursor, arrived: Array) -> Array:
    """Why a measuring run did not reach its end, or `OK`."""
    status = flow.verdict(cursor)
    tired = jnp.where(flow.is_stiff(cursor), Status.STIFF, Status.MAX_STEPS)
    return code(jnp.where((status == Status.OK) & ~arrived, tired, status))


def _survey(
    method: Method, frame: Frame, search: Search, place: Place, duration: Array, active: Array
) -> tuple[Place, Summary, Array]:
    flow = flow_of(method, frame, tally=lax.stop_gradient(0.1 * duration * search.chart.typical))
    passage = survey_until(flow, flow.launch(place), place.t + duration, MOST_STEPS, active)
    ends = [method.equations.decode(z, frame.sign) for z in (passage.low, passage.high)]
    mean = jnp.where(frame.sign == 0, 0, passage.cursor.z[-1] / duration)
    summary = Summary(duration, mean, jnp.minimum(*ends), jnp.maximum(*ends), search.exponent)
    return flow.place(passage.cursor, place.span), summary, failure(flow, passage.cursor, passage.arrived)


def of_point(method: Method, active: Array, community: Community, search: Search) -> tuple[Summary, Array]:
    y = method.equations.decode(search.place.x[-1], search.presence.sign)
    return Summary(jnp.full((), jnp.nan), y, y, y, search.exponent), code(Status.OK)


def follow_point(method: Method, active: Array, community: Community, search: Search) -> Summary:
    frame = frame_of(method, community, search.presence)
    z = newton.follow(flow_of(method, frame), search.chart, search.place.x[-1])
    y, counted = method.equations.decode(z, frame.sign), search.started_live
    return Summary(jnp.nan * z[0], y, y, y, spectrum(method, frame, search.chart, z, counted, follow=1).leading)


def _floquet_exponent(
    method: Method, frame: Frame, search: Search, place: Place, period: Array, active: Array
) -> Array:
    """The largest exponent of a forced cycle, counting the decline of species that have died out.

    Displacements are rescaled along the way: over a long year they may shrink below any tolerance.
    """
    flow, duration = flow_of(method, frame._replace(live=search.started_live)), period / _FLOQUET_PIECES
    dead = search.started_live & ~frame.live
    size = search.chart.size(method.equations, lax.stop_gradient(place.x))

    def piece(carry: tuple[Place, Array], _: None) -> tuple[tuple[Place, Array], Array]:
        here, directions = carry

        def onward(x: Array) -> tuple[Array, Place]:
            end = flow.place(run_until(flow, flow.launch(here._replace(x=x)), here.t + duration, MOST_STEPS, active))
            return end.x, end

        _, image, there = directional(onward, here.x, directions * size)
        image = jnp.where(dead, 0, image / size)
        stretch = lax.stop_gradient(jnp.abs(image).max()) + precision.tiny()
        return (there, image / stretch), jnp.log(stretch)

    basis = (jnp.eye(flow.layout.size) * frame.live)[:, None, :]
    (end, image), stretches = lax.scan(piece, (place, basis), length=_FLOQUET_PIECES)
    matrix = image[:, -1].T
    multipliers = eigen.eigenvalues(matrix)
    top, scale = jnp.argmax(jnp.abs(multipliers)), jnp.max(jnp.abs(multipliers))
    characteristic = lambda root: root * jnp.eye(len(matrix)) - matrix
    largest = eigen.follow_root(characteristic, multipliers, top, scale)
    living = jnp.where(scale > 0, jnp.log(jnp.abs(largest)) + stretches.sum(), -jnp.inf)
    dying = jnp.max(jnp.where(dead, end.x[-1] - place.x[-1], -jnp.inf))
    return jnp.where(living > dying, living, dying) / period


def _of_lap(
    method: Method, frame: Frame, search: Search, place: Place, period: Array, active: Array
) -> tuple[Summary, Array]:
    _, summary, status = _survey(method, frame, search, place, period, active)
    if method.equations.forced and method.equations.delays is None:
        summary = summary._replace(lyapunov=_floquet_exponent(method, frame, search, place, period, active))
    elif method.equations.forced:  # the search's own value, which has no derivative
        summary = summary._replace(lyapunov=without_derivative(search.exponent, ravel_pytree(frame.params)[0]))
    return summary, status


def of_cycle(method: Method, active: Array, community: Community, search: Search) -> tuple[Summary, Array]:
    frame = loop_frame(method, community, search, search.loop.amplitude)
    return _of_lap(method, frame, search, search.place, search.loop.period, active)


def follow_cycle(method: Method, active: Array, community: Community, search: Search) -> Summary:
    place, period = cycles.follow(method, community, search, active)
    frame = loop_frame(method, community, search, search.loop.amplitude)
    summary, status = _of_lap(method, frame, search, place, period, active)
    return jax.tree.map(lambda value: value * jnp.where(status == Status.OK, 1, jnp.nan), summary)


def of_aperiodic(method: Method, active: Array, community: Community, search: Search) -> tuple[Summary, Array]:
    """Benettin's method: carry one displacement along, and rescale it after each piece."""
    frame, duration = frame_of(method, community, search.presence), averages.piece_duration(search)
    size = jnp.where(method.equations.is_log, 1, search.chart.typical)

    def piece(carry: tuple[Place, Array, Array], _: None) -> tuple[tuple[Place, Array, Array], Summary]:
        place, direction, status = carry

        def onward(x: Array) -> tuple[Array, tuple[Place, Summary, Array]]:
            result = _survey(method, frame, search, place._replace(x=x), duration, active & (status == Status.OK))
            return result[0].x, result

        _, image, (place, summary, fate) = directional(onward, place.x, (direction * size)[None])
        stretch = jnp.linalg.norm(image[0] / size)
        status = jnp.where(status == Status.OK, fate, status)
        return (place, image[0] / size / stretch, status), summary._replace(lyapunov=jnp.log(stretch) / duration)

    direction = jnp.broadcast_to(jnp.cos(2.4 * jnp.arange(size.size)) * frame.live, search.place.x.shape)
    (_, _, status), pieces = lax.scan(piece, (search.place, direction, code(Status.OK)), length=averages.PIECES)
    mean, lyapunov = (averages.smooth_average(values)[0] for values in (pieces.mean, pieces.lyapunov))
    return Summary(jnp.full((), jnp.nan), mean, pieces.low.min(axis=0), pieces.high.max(axis=0), lyapunov), status


def follow_aperiodic(method: Method, active: Array, community: Community, search: Search) -> Summary:
    """No derivative with respect to what the residents read; zero with respect to the rest."""
    zero = without_derivative(0.0, split_by_readers(method, community, search)[1])
    zeros = jnp.broadcast_to(zero, search.doubt.shape)
    return Summary(zero, zeros, zeros, zeros, zero)


def split_by_readers(method: Method, community: Community, search: Search) -> tuple[Community, Array]:
    """The community with no derivatives in the values that steer the residents, and those values.

    Through chaos a tangent grows without bound, and says nothing about how averages respond.
    """
    member, frame = community.member, lax.stop_gradient(frame_of(method, community, search.presence))

    def probe(params: tuple[Array, ...]) -> Array:
        flow = flow_of(method, frame._replace(params=params, pull=None))
        rates = [flow.steady(z, search.loop.gap * 0.37)[0] for z in (search.epoch.low, search.epoch.high)]
        return jnp.sum(jnp.stack(rates) * jnp.cos(jnp.arange(2.0 * search.doubt.size)).reshape(2, -1))

    # The graph tells which names are read. Within an array, an entry is read if the rates respond to it.
    slopes = jax.grad(probe)(frame.params)
    read = [
        community.reads[i] & ((slope != 0) | (not slope.shape) | method.equations.pulsed)
        for i, slope in enumerate(slopes)
    ]
    params = tuple(jnp.where(flag, lax.stop_gradient(p), p) for flag, p in zip(read, member.params, strict=True))
    steering = [jnp.where(flag, p, 0).ravel() for flag, p in zip(read, member.params, strict=True)]
    start = method.equations.states.join(member.start) * method.conserves
    held = member._replace(params=params, start=lax.stop_gradient(member.start))
    return community._replace(member=held), jnp.concatenate([*steering, start])
