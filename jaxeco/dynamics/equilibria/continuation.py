"""An equilibrium as one parameter moves: the corrector of pseudo-arclength continuation, and its eigenvalues.

A point is the densities followed by the parameter's share of its range. Rates are per capita, so that a branch
passes smoothly through the zero of a species, but the unknowns are plain densities, so that it gets there.
The community's `elsewhere` says by its zeros which species the branch lacks.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxeco.dynamics.community import Community, Presence, at_start, frame_of, starting_chart
from jaxeco.dynamics.equilibria.stability import spectrum
from jaxeco.integrate.step_control import directional, while_any
from jaxeco.integrate.stepper import Frame, Method, code, select
from jaxeco.kinds.delay.stepper import flow_of
from jaxeco.numerics import linear, precision
from jaxeco.system.parameter_range import Line

_MOST_ITERATIONS = 10

Point = Float[Array, " n+1"]


class Corrected(NamedTuple):
    point: Point
    tangent: Point  # in units of the scale, on the side of the normal
    converged: Array


def _frame(method: Method, community: Community, presence: Presence, line: Line, point: Point) -> tuple[Frame, Array]:
    z, sign = method.equations.encode(jnp.where(presence.live, point[:-1], 0))
    moved = community._replace(member=line.moved(community.member, line.value(point[-1])))
    return frame_of(method, moved, presence._replace(sign=sign)), z


def correct(
    method: Method, active: Array, community: Community, line: Line, guess: Point, normal: Point, scale: Point
) -> Corrected:
    """Newton's method within the plane through `guess` that has this normal, in units of `scale`."""
    presence = at_start(method, community)

    def residual(point: Point) -> tuple[Array, None]:
        frame, z = _frame(method, community, presence, line, point)
        return jnp.where(presence.live, flow_of(method, frame).steady(z)[0], point[:-1]), None

    def iterate(carry: tuple[Corrected, Array], on: Array) -> tuple[Corrected, Array]:
        point = carry[0].point
        rates, slopes, _ = directional(residual, point, jnp.diag(scale))
        rows = jnp.abs(slopes).max(axis=0) + precision.tiny()
        matrix = jnp.concatenate([(slopes / rows).T, normal[None]])
        sides = jnp.stack([jnp.append(-rates / rows, 0), jnp.eye(len(point))[-1]], axis=1)
        step, tangent = linear.solve(matrix, sides).T
        done = jnp.max(jnp.abs(step)) < precision.eps() ** 0.6
        return select(
            on, (Corrected(point + step * scale, tangent / jnp.linalg.norm(tangent), done), carry[1] + 1), carry
        )

    going = lambda c: active & ~c[0].converged & (c[1] < _MOST_ITERATIONS) & jnp.isfinite(c[0].point).all()
    found = while_any(going, iterate, (Corrected(guess, normal, jnp.asarray(False)), code(0)))[0]
    return found._replace(point=jnp.where(jnp.append(presence.live, True), found.point, 0))


def roots(
    method: Method, active: Array, community: Community, line: Line, point: Point, invasions: Array
) -> tuple[Complex[Array, " k"], Array]:
    """The eigenvalues, with or without those for `invasions` by missing species, and the size of their rounding."""
    presence = at_start(method, community)
    frame, z = _frame(method, community, presence, line, point)
    chart = starting_chart(flow_of(method, frame), z, presence.tempo)
    found = spectrum(method, frame, chart, z, jnp.where(invasions, ~community.absent, presence.live))
    return found.roots, found.margin
