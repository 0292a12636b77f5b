"""Newton's method on the return map, and a cycle's derivatives by the implicit function theorem."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxeco.dynamics import eigen
from jaxeco.dynamics.community import Chart, Community, level, starting_place
from jaxeco.dynamics.linear import inverse as inverse_of
from jaxeco.dynamics.orbit import Lap, Loop, Search, amplitude_of, closure, lap, loop_frame
from jaxeco.integrate.control import directional
from jaxeco.integrate.flow import Flow, Method, Place, code, select
from jaxeco.integrate.loops import while_any

_MOST_ITERATIONS = 60
# A loop that Newton's method has shrunk below this is taken to be closing in on an equilibrium.
COLLAPSED = 3e-3
_GOING, CONVERGED, FAILED, SHRUNK = range(4)


class Linearised(NamedTuple):
    """The return map near a point, in the chart and within the span of `basis`."""

    end: Place
    lap: Lap
    size: Float[Array, "rows n"]
    basis: Float[Array, "m rows n"]
    image: Float[Array, "m rows n"]
    residual: Float[Array, "rows n"]
    matrix: Float[Array, "m m"]  # the identity less the map's Jacobian

    def project(self, x: Array) -> Array:
        return jnp.tensordot(self.basis, x, 2)


def _same(flow: Flow, loop: Loop) -> Array:
    """Crossings closer than this are one and the same, so that no period is counted twice over."""
    return jnp.maximum(1e-5 * loop.amplitude, 5 * closure(flow))


def _linearise(flow: Flow, search: Search, place: Place, basis: Array, loop: Loop, active: Array) -> Linearised:
    size = search.chart.size(flow.equations, place.x)

    def return_map(x: Array) -> tuple[Array, tuple[Place, Lap]]:
        end, result = lap(
            flow,
            search.section,
            place._replace(x=x),
            loop.period - loop.gap / 2,
            _same(flow, loop),
            16 * loop.steps + 1024,
            active,
        )
        return end.x, (end, result)

    _, image, (end, result) = directional(return_map, place.x, basis * size)
    image, residual = image / size, (end.x - place.x) / size
    # A log that falls is treated in plain density, where the step that removes a dying species is finite.
    fall = jnp.where(flow.equations.is_log, -jnp.expm1(jnp.minimum(residual, 0)), 0)
    matrix = jnp.eye(len(basis)) - jnp.tensordot(basis, image - fall * basis, ((1, 2), (1, 2)))
    return Linearised(end, result, size, basis, image, jnp.where(fall > 0, -fall, residual), matrix)


def _first_basis(flow: Flow, place: Place) -> Array:
    return (jnp.eye(flow.layout.size) * flow.frame.live)[:, None, :]


def _solve(flow: Flow, matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The solution apart from any neutral direction, and whether there is one."""
    left, values, right = jnp.linalg.svd(jnp.nan_to_num(matrix))
    neutral = values < jnp.maximum(300 * flow.frame.rtol, 1e-7)
    return right.T @ jnp.where(neutral, 0, (left.T @ rhs) / values), neutral.any()


class Polished(NamedTuple):
    outcome: Array
    place: Place
    loop: Loop
    distance: Array  # from the cycle, in the chart
    doubt: Array  # the same, allowing for the error of the steps
    multipliers: Complex[Array, " m"]
    doomed: Bool[Array, " n"]
    count: Array
    basis: Float[Array, "m rows n"]


def _corrected(flow: Flow, chart: Chart, linear: Linearised, multipliers: Array, amplitude: Array) -> Place:
    """The lap's end, moved towards the fixed point as the laps themselves would move it, only faster.

    Newton's step is damped so that it leaves a fixed point that repels, and is kept short enough not to
    jump across the middle of the loop.
    """
    equations, end = flow.equations, linear.end.x
    repulsion = jnp.maximum(jnp.max(multipliers.real) - 1, 0)
    step, neutral = _solve(
        flow, linear.matrix + 2 * repulsion * jnp.eye(len(multipliers)), linear.project(linear.residual)
    )
    # A step would slide along a family of cycles, and lose the one that belongs to the start.
    move = jnp.where(neutral, 0, jnp.tensordot(step, linear.image, 1)) * linear.size / chart.size(equations, end)
    weight = jnp.where(move < 0, chart.weight(equations, linear.lap.high), 1)
    move /= jnp.maximum(jnp.max(jnp.abs(move) * weight) / jnp.minimum(0.25 * amplitude, 1), 1)
    move = jnp.where(chart.signed, move, jnp.maximum(move, -0.95))
    shift = jnp.where(move < 0, jnp.log1p(jnp.maximum(move, -0.95)), move)
    return linear.end._replace(x=end + jnp.where(equations.is_log, shift, move * chart.size(equations, end)))


def _iterate(method: Method, community: Community, search: Search, old: Polished, active: Array) -> Polished:
    flow = Flow(method, loop_frame(method, community, search, old.loop.amplitude))
    equations, chart = flow.equations, search.chart
    linear = _linearise(flow, search, old.place, old.basis, old.loop, active)
    result, multipliers = linear.lap, eigen.eigenvalues(jnp.eye(len(old.basis)) - linear.matrix)
    span = amplitude_of(flow, chart, result.low, result.high)
    amplitude = jnp.minimum(span, 1)

    step, neutral = _solve(flow, linear.matrix, linear.project(linear.residual))
    offset = jnp.tensordot(step, linear.basis, 1)
    negligible = level(equations, result.high) < chart.peak + np.log(1e-9)
    doomed = ~chart.signed & negligible & (offset[-1] < -0.9)
    residual = jnp.max(jnp.where(doomed, 0, jnp.abs(linear.residual)))
    distance = jnp.maximum(jnp.max(jnp.where(doomed, 0, jnp.abs(offset))), residual)
    stalled = (distance < 1e3 * closure(flow)) & (distance > 0.3 * old.distance) & (residual <= 5 * closure(flow))
    converged = result.closed & ((distance <= closure(flow)) | stalled)
    slack = jnp.min(jnp.where(neutral & (jnp.abs(1 - multipliers) < 1e-6), 1, jnp.abs(1 - multipliers)))

    still = chart.gaps(equations, result.low, result.high) < 50 * closure(flow)
    floor = jnp.where(search.candidate.repels, 1e-6, COLLAPSED)
    shrunk = result.closed & (amplitude < floor) & (amplitude < 0.8 * search.loop.amplitude)
    wild = (old.count >= 2) & ((jnp.max(jnp.abs(multipliers)) > 2) | neutral)
    failed = ~result.closed | ~jnp.isfinite(distance) | wild | (old.count >= _MOST_ITERATIONS)
    outcome = jnp.select([shrunk, converged, failed], [SHRUNK, CONVERGED, FAILED], _GOING)
    return Polished(
        code(outcome),
        _corrected(flow, chart, linear, multipliers, span),
        Loop(result.period, result.gap, residual, amplitude, old.loop.steps, jnp.all(doomed | still)),
        distance,
        distance + closure(flow) / jnp.minimum(slack, 1),
        multipliers,
        doomed,
        old.count + 1,
        old.basis,
    )


def polish(method: Method, community: Community, search: Search, active: Array) -> Polished:
    flow = Flow(method, loop_frame(method, community, search, search.loop.amplitude))
    basis, far = _first_basis(flow, search.place), jnp.asarray(jnp.inf)
    start = Polished(
        code(_GOING),
        search.place,
        search.loop,
        far,
        far,
        jnp.zeros(len(basis)) + 0j,
        search.pinned & False,
        code(0),
        basis,
    )
    body = lambda old, on: select(on, _iterate(method, community, search, old, on), old)
    return while_any(lambda state: active & (state.outcome == _GOING), body, start)


def follow(method: Method, community: Community, search: Search, active: Array) -> tuple[Place, Array]:
    """A point on the cycle and the period, with their derivatives; NaN where they have none.

    Each chord step on the return map makes one more order of derivative exact. A neutral cycle, one of a
    family as in the Lotka-Volterra equations, depends on the start instead, and is followed from there.
    """
    loop = search.loop
    flow = Flow(method, loop_frame(method, community, search, loop.amplitude))
    frozen = Flow(method, lax.stop_gradient(flow.frame))
    linear = _linearise(frozen, search, search.place, _first_basis(flow, search.place), loop, active)
    _, neutral = _solve(frozen, linear.matrix, jnp.zeros(len(linear.matrix)))
    inverse = jnp.where(neutral, 0, inverse_of(linear.matrix))

    def chord(count: Array, carry: tuple[Place, Lap]) -> tuple[Place, Lap]:
        whole_way = neutral & (count == 0)
        place = select(whole_way, starting_place(method, community), carry[0])
        earliest = jnp.where(whole_way, search.elapsed, loop.period) - loop.gap / 2
        same, most_steps = (
            jnp.where(whole_way, 0, _same(frozen, loop)),
            jnp.where(whole_way, 1 << 22, 64 * loop.steps + 4096),
        )
        end, result = lap(flow, search.section, place, earliest, same, most_steps, active)
        step = jnp.where(neutral, 0, inverse @ linear.project((end.x - place.x) / linear.size))
        return end._replace(x=end.x + linear.size * jnp.tensordot(step, linear.image, 1)), result

    place, result = lax.fori_loop(0, 3, chord, (search.place, linear.lap))
    strayed = jnp.abs(result.period - loop.period) > 1e-3 * loop.period
    spoil = jnp.where(result.closed & ~strayed & (search.undisturbed | ~neutral), 1, jnp.nan)
    return place._replace(x=place.x * spoil), result.period * spoil
