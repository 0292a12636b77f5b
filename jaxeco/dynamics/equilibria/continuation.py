"""An equilibrium as one parameter moves: the corrector of pseudo-arclength continuation, and its eigenvalues.

A point of a branch is the densities followed by the parameter's share of its range. Rates are per capita, so that a
branch passes smoothly through the zero of a species, but the unknowns are plain densities, so that it gets there.
The community's `other_start` says by its zeros which species the branch lacks.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxeco.dynamics.community import Community, Presence, presence_at_start, stepper_of
from jaxeco.dynamics.equilibria.stability import spectrum
from jaxeco.dynamics.scales import Scales
from jaxeco.integrate.stepper import Method, Stepper
from jaxeco.numerics import linear, precision
from jaxeco.numerics.batched import directional, int32, select, while_any
from jaxeco.system.parameter_range import ParameterRange

_MOST_ITERATIONS = 10  # a guess that needs more was too far, and the caller shortens its step

Extended = Float[Array, " n+1"]


class Corrected(NamedTuple):
    point: Extended
    tangent: Extended  # in units of the scale, on the side of the normal
    converged: Array


class _Correcting(NamedTuple):
    found: Corrected
    iterations: Array


def _stepper_at(
    method: Method, community: Community, presence: Presence, along: ParameterRange, point: Extended
) -> tuple[Stepper, Array]:
    z, sign = method.equations.encode(jnp.where(presence.live, point[:-1], 0))
    moved = community._replace(member=along.moved(community.member, along.value(point[-1])))
    return stepper_of(method, moved, presence._replace(sign=sign)), z


def correct(
    method: Method,
    active: Array,
    community: Community,
    along: ParameterRange,
    guess: Extended,
    normal: Extended,
    scale: Extended,
) -> Corrected:
    """Newton's method within the plane through `guess` that has this normal, in units of `scale`."""
    presence = presence_at_start(method, community)

    def residual(point: Extended) -> tuple[Array, None]:
        stepper, z = _stepper_at(method, community, presence, along, point)
        return jnp.where(presence.live, stepper.steady_rates(z)[0], point[:-1]), None

    def iterate(old: _Correcting, on: Array) -> _Correcting:
        point = old.found.point
        rates, slopes, _ = directional(residual, point, jnp.diag(scale))
        row_size = jnp.abs(slopes).max(axis=0) + precision.tiny()
        matrix = jnp.concatenate([(slopes / row_size).T, normal[None]])
        sides = jnp.stack([jnp.append(-rates / row_size, 0), jnp.eye(len(point))[-1]], axis=1)
        step, tangent = linear.solve(matrix, sides).T
        converged = jnp.max(jnp.abs(step)) < precision.eps() ** 0.6
        found = Corrected(point + step * scale, tangent / jnp.linalg.norm(tangent), converged)
        return select(on, _Correcting(found, old.iterations + 1), old)

    def going(last: _Correcting) -> Array:
        is_finite = jnp.isfinite(last.found.point).all()
        return active & ~last.found.converged & (last.iterations < _MOST_ITERATIONS) & is_finite

    found = while_any(going, iterate, _Correcting(Corrected(guess, normal, jnp.asarray(False)), int32(0))).found
    return found._replace(point=jnp.where(jnp.append(presence.live, True), found.point, 0))


def roots(
    method: Method, active: Array, community: Community, along: ParameterRange, point: Extended, invasions: Array
) -> tuple[Complex[Array, " k"], Array]:
    """The eigenvalues, with or without those for `invasions` by missing species, and the size of their rounding."""
    presence = presence_at_start(method, community)
    stepper, z = _stepper_at(method, community, presence, along, point)
    scales = Scales.at_start(stepper, z, presence.time_scale)
    found = spectrum(stepper, scales, z, jnp.where(invasions, ~community.absent, presence.live))
    return found.roots, found.rounding
