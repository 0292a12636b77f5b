"""Newton's method on the return map, and a cycle's derivatives by the implicit function theorem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxeco.dynamics.attractors.records import Lap, Loop, Search, amplitude_of, closure, lap, loop_frame
from jaxeco.dynamics.community import Chart, Community, level, starting_place
from jaxeco.dynamics.equilibria import newton
from jaxeco.integrate.step_control import directional, error_ratio, while_any
from jaxeco.integrate.stepper import Flow, Method, Place, code, select
from jaxeco.kinds.delay.stepper import flow_of
from jaxeco.numerics import eigen, polynomial
from jaxeco.numerics.linear import inverse as inverse_of

_MOST_ITERATIONS = 60
# A loop that Newton's method has shrunk below this is taken to be closing in on an equilibrium.
COLLAPSED = 3e-3
_GOING, CONVERGED, FAILED, SHRUNK, BLURRED = range(5)
# With delays, Newton's method acts on this many of the slowest modes, and plain laps damp the rest (the
# Newton-Picard method). A few laps first turn an arbitrary basis towards those modes.
_MODES, _ALIGNING_LAPS = 8, 2
_CONSERVING = 1e-3  # see `_neutrality`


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

    # The fastest of the modes followed are rough and matter little: kept small, they do not shorten the steps.
    small = 1.0 if flow.equations.delays is None else 1e-3
    _, image, (end, result) = directional(return_map, place.x, basis * size * flow.frame.live * small)
    image, residual = image / small / size * flow.frame.live, (end.x - place.x) / size
    # A log that falls is treated in plain density, where the step that removes a dying species is finite.
    fall = jnp.where(flow.equations.is_log, -jnp.expm1(jnp.minimum(residual, 0)), 0)
    matrix = jnp.eye(len(basis)) - jnp.tensordot(basis, image - fall * basis, ((1, 2), (1, 2)))
    return Linearised(end, result, size, basis, image, jnp.where(fall > 0, -fall, residual), matrix)


def _first_basis(flow: Flow, place: Place) -> Array:
    rows, n = place.x.shape
    if rows == 1:
        return (jnp.eye(n) * flow.frame.live)[:, None, :]
    ages = np.arange(rows) // 7 + polynomial.NODES[np.arange(rows) % 7]
    waves = np.cos(np.arange(_MODES)[:, None] * np.pi * ages / ages[-1])
    return _orthonormal(waves[:, :, None] * np.random.default_rng(0).normal(size=(_MODES, 1, n)) * flow.frame.live)


def _orthonormal(vectors: Array) -> Array:
    return jnp.linalg.qr(vectors.reshape(len(vectors), -1).T)[0].T.reshape(vectors.shape)


def _next_basis(linear: Linearised) -> Array:
    """The images, with a hint of the old basis to stand in for any that the map has wiped out."""
    return linear.basis if linear.basis.shape[1] == 1 else _orthonormal(linear.image + 1e-12 * linear.basis)


def _neutrality(flow: Flow, search: Search) -> Array:
    """How close to 1 a multiplier must be to count as neutral.

    With delays the multipliers are known less well, so a wide margin is used if the steady rates are
    singular: then the model conserves something, as an integral written as a differential equation does.
    """
    margin = jnp.maximum(300 * flow.frame.rtol, 1e-7)
    if flow.equations.delays is None:
        return margin
    frozen = flow_of(flow.method, lax.stop_gradient(flow.frame))
    return jnp.where(newton.is_singular(frozen, search.chart, search.place.x[-1]), _CONSERVING, margin)


def _solve(margin: Array, matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The solution apart from any neutral direction, and whether there is one."""
    left, values, right = jnp.linalg.svd(jnp.nan_to_num(matrix))
    neutral = values < margin
    return right.T @ jnp.where(neutral, 0, (left.T @ rhs) / values), neutral.any()


class Polished(NamedTuple):
    outcome: Array
    place: Place
    loop: Loop
    distance: Array  # from the cycle, in the chart
    doubt: Array  # the same, allowing for the error of the steps
    multipliers: Complex[Array, " m"]
    doomed: Bool[Array, " n"]
    laps: Array
    basis: Float[Array, "m rows n"]
    margin: Array  # see `_neutrality`


def _corrected(
    flow: Flow, chart: Chart, linear: Linearised, multipliers: Array, amplitude: Array, margin: Array
) -> Place:
    """The lap's end, moved towards the fixed point as the laps themselves would move it, only faster.

    Newton's step is damped so that it leaves a fixed point that repels, and is kept short enough not to
    jump across the middle of the loop.
    """
    equations, end = flow.equations, linear.end.x
    repulsion = jnp.maximum(jnp.max(multipliers.real) - 1, 0)
    step, neutral = _solve(
        margin, linear.matrix + 2 * repulsion * jnp.eye(len(multipliers)), linear.project(linear.residual)
    )
    # A step would slide along a family of cycles, and lose the one that belongs to the start.
    move = (
        jnp.where(neutral | (margin == _CONSERVING), 0, jnp.tensordot(step, linear.image, 1))
        * linear.size
        / chart.size(equations, end)
    )
    weight = jnp.where(move < 0, chart.weight(equations, linear.lap.high), 1)
    move /= jnp.maximum(jnp.max(jnp.abs(move) * weight) / jnp.minimum(0.25 * amplitude, 1), 1)
    move = jnp.where(chart.signed, move, jnp.maximum(move, -0.95))
    shift = jnp.where(move < 0, jnp.log1p(jnp.maximum(move, -0.95)), move)
    return linear.end._replace(x=end + jnp.where(equations.is_log, shift, move * chart.size(equations, end)))


def _iterate(method: Method, community: Community, search: Search, old: Polished, active: Array) -> Polished:
    flow = flow_of(method, loop_frame(method, community, search, old.loop.amplitude))
    equations, chart = flow.equations, search.chart
    linear = _linearise(flow, search, old.place, old.basis, old.loop, active)
    result, multipliers = linear.lap, eigen.eigenvalues(jnp.eye(len(old.basis)) - linear.matrix)
    span = amplitude_of(flow, chart, result.low, result.high)
    amplitude = jnp.minimum(span, 1)

    step, neutral = _solve(old.margin, linear.matrix, linear.project(linear.residual))
    offset = jnp.tensordot(step, linear.basis, 1)
    negligible = level(equations, result.high) < chart.peak + np.log(1e-9)
    doomed = ~chart.signed & negligible & (offset[-1] < -0.9)
    ignored = doomed | ~flow.free
    residual = jnp.max(jnp.where(ignored, 0, jnp.abs(linear.residual)))
    distance = jnp.maximum(jnp.max(jnp.where(ignored, 0, jnp.abs(offset))), residual)
    stalled = (distance < 1e3 * closure(flow)) & (distance > 0.3 * old.distance) & (residual <= 5 * closure(flow))
    aligned = old.laps >= (0 if equations.delays is None else _ALIGNING_LAPS)
    converged = result.closed & aligned & ((distance <= closure(flow)) | stalled)
    # Each correction leaves kinks that blur the next sample, so the sampling is judged only at the end.
    stuck = (old.laps >= _MOST_ITERATIONS // 2) & (distance < 100 * result.blur) & (jnp.max(jnp.abs(multipliers)) < 1)
    blurred = result.lost | ((converged | stuck) & (result.blur > 50 * closure(flow)))
    slack = jnp.min(jnp.where(neutral & (jnp.abs(1 - multipliers) < 3 * old.margin), 1, jnp.abs(1 - multipliers)))

    still = chart.gaps(equations, result.low, result.high) < 50 * closure(flow)
    floor = jnp.where(search.candidate.repels, 1e-6, COLLAPSED)
    shrunk = result.closed & (amplitude < floor) & (amplitude < 0.8 * search.loop.amplitude)
    wild = (old.laps >= 2) & (
        (jnp.max(jnp.abs(multipliers)) > 2)
        | (neutral & (old.laps >= 4 * _ALIGNING_LAPS * (equations.delays is not None)))
    )
    failed = ~result.closed | ~jnp.isfinite(distance) | wild | (old.laps >= _MOST_ITERATIONS)
    outcome = jnp.select([shrunk, blurred, converged, failed], [SHRUNK, BLURRED, CONVERGED, FAILED], _GOING)
    return Polished(
        code(outcome),
        select(aligned, _corrected(flow, chart, linear, multipliers, span, old.margin), linear.end),
        Loop(result.period, result.gap, residual, amplitude, old.loop.steps, jnp.all(ignored | still)),
        distance,
        distance + (closure(flow) + 0.1 * result.blur) / jnp.minimum(slack, 1),
        multipliers,
        doomed,
        old.laps + 1,
        _next_basis(linear),
        old.margin,
    )


def polish(method: Method, community: Community, search: Search, active: Array) -> Polished:
    flow = flow_of(method, loop_frame(method, community, search, search.loop.amplitude))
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
        _neutrality(flow, search),
    )
    body = lambda old, on: select(on, _iterate(method, community, search, old, on), old)
    return while_any(lambda state: active & (state.outcome == _GOING), body, start)


def follow(method: Method, community: Community, search: Search, active: Array) -> tuple[Place, Array]:
    """A point on the cycle and the period, with their derivatives; NaN where they have none.

    Each chord step on the return map makes one more order of derivative exact. A neutral cycle, one of a
    family as in the Lotka-Volterra equations, depends on the start instead, and is followed from there.
    """
    loop, equations, history = search.loop, method.equations, search.presence.history
    history = community.history(equations, search.pinned, history.start)
    flow = flow_of(method, loop_frame(method, community, search, loop.amplitude)._replace(history=history))
    frozen = flow_of(method, lax.stop_gradient(flow.frame))

    def align(basis: Array, _: None) -> tuple[Array, Linearised]:
        linear = _linearise(frozen, search, search.place, basis, loop, active)
        return _next_basis(linear), linear

    _, tries = lax.scan(
        align, _first_basis(flow, search.place), length=1 if equations.delays is None else 2 * _ALIGNING_LAPS
    )
    linear = jax.tree.map(lambda x: x[-1], tries)
    _, neutral = _solve(_neutrality(frozen, search), linear.matrix, jnp.zeros(len(linear.matrix)))
    inverse, start = inverse_of(linear.matrix), starting_place(method, history)._replace(span=search.place.span)

    def chord(carry: tuple[Place, Lap, Array, Array], on: Array) -> tuple[Place, Lap, Array, Array]:
        whole_way = neutral & (carry[3] == 0)
        place = select(whole_way, start, carry[0])
        earliest = jnp.where(whole_way, search.elapsed, loop.period) - loop.gap / 2
        same, most_steps = (
            jnp.where(whole_way, 0, _same(frozen, loop)),
            jnp.where(whole_way, 1 << 22, 64 * loop.steps + 4096),
        )
        end, result = lap(flow, search.section, place, earliest, same, most_steps, on)
        step = jnp.where(neutral, 0, inverse @ linear.project((end.x - place.x) / linear.size))
        x = end.x + linear.size * jnp.tensordot(step, linear.image, 1)
        moved = jnp.where(flow.free & ~neutral, (x - place.x) / linear.size, 0)
        change = error_ratio(moved, x / linear.size, 1e3 * flow.frame.rtol, 1e2 * flow.frame.rtol)
        return select(on, (end._replace(x=x), result, change, carry[3] + 1), carry)

    # With delays the chord is not exact, so the derivatives take some more laps to settle.
    unsettled = lambda carry: (carry[2] > 1) & (equations.delays is not None)
    going = lambda carry: (
        active & carry[1].closed & ((carry[3] < 3) | (unsettled(carry) & (carry[3] < _MOST_ITERATIONS)))
    )
    place, result, *_ = last = while_any(going, chord, (search.place, linear.lap, jnp.zeros(()), code(0)))
    strayed = (jnp.abs(result.period - loop.period) > 1e-3 * loop.period) | unsettled(last)
    spoil = jnp.where(result.closed & ~strayed & (search.undisturbed | ~neutral), 1, jnp.nan)
    return place._replace(x=place.x * spoil), result.period * spoil
