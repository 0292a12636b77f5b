"""The equilibrium question for one member: with every species present if there is such a point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.dynamics.community import Community, Presence, initial_condition, presence_at_start, stepper_of
from jaxeco.dynamics.equilibria import newton
from jaxeco.dynamics.equilibria.newton import Root
from jaxeco.dynamics.equilibria.signs import stays_positive
from jaxeco.dynamics.equilibria.stability import spectrum, spectrum_status
from jaxeco.dynamics.scales import Scales
from jaxeco.dynamics.time_dependence import repeats
from jaxeco.integrate.stepper import Method
from jaxeco.numerics import precision
from jaxeco.numerics.batched import int32, nan_unless, select, while_any
from jaxeco.status import Status

# The attempts: Newton from the start; implicit Euler, which lets species die; Newton from where that ended; Newton
# from starts that are smaller and larger by these factors.
_FACTORS = np.array([1, 1, 1, 0.1, 10])
_EULER, _RESUMED = 1, 2
REACH = 1.2  # of an implicit Euler step here, where any equilibrium will do
_ZERO_ROOT = 1e3  # times the rounding of an eigenvalue
_ISOLATED = 1e-3  # the scaled error bound of a point that is not part of a line


class Point(NamedTuple):
    """What the user is told."""

    y: Float[Array, " n"]
    eigenvalues: Float[Array, "k 2"]  # real and imaginary parts


class SteadyState(NamedTuple):
    """What later kernels need of the same point."""

    z: Float[Array, " n"]
    presence: Presence
    scales: Scales
    stable: Array
    singular: Array  # it may be a point of a line of equilibria
    status: Array


class _Attempts(NamedTuple):
    best: Root
    made: Array


def _solve(method: Method, active: Array, community: Community) -> tuple[Root, Presence, Scales]:
    equations, presence = method.equations, presence_at_start(method, community)
    stepper, start = stepper_of(method, community, presence), initial_condition(method, presence.history).z
    scales = Scales.at_start(stepper, start, presence.time_scale)

    def attempt(old: _Attempts, on: Array) -> _Attempts:
        factor = jnp.asarray(_FACTORS, start.dtype)[old.made]
        z = jnp.where(presence.live, jnp.where(equations.is_log, start + jnp.log(factor), start * factor), start)
        z = jnp.where((old.made == _RESUMED) & old.best.converged & ~old.best.extinct, old.best.z, z)
        root = newton.solve(stepper, scales, z, presence.time_scale, on, reach=REACH, newton=old.made != _EULER)
        return _Attempts(select(on & root.converged, root, old.best), old.made + on)

    def going(attempts: _Attempts) -> Array:
        has_everyone = attempts.best.converged & ~attempts.best.extinct.any()
        return active & community.member.valid & (attempts.made < len(_FACTORS)) & ~has_everyone

    root = while_any(going, attempt, _Attempts(Root.unsolved(start), int32(0))).best
    negative = presence.live & ~equations.is_log & (root.z < 0)
    size = jnp.maximum(scales.typical, jnp.abs(equations.decode(root.z, presence.sign)))
    positive = stays_positive(equations, community.member.params, presence.history.start, size, active & negative.any())
    root = root._replace(converged=root.converged & ~jnp.any(negative & positive))
    return root, presence.without(equations, root.extinct), scales._replace(signed=scales.signed | (root.z < 0))


def locate(method: Method, active: Array, community: Community) -> Float[Array, " n"]:
    """The point that `find` gives, or NaN, without the cost of its eigenvalues."""
    root, presence, _ = _solve(method, active, community)
    return jnp.where(root.converged, method.equations.decode(root.z, presence.sign), jnp.nan)


def find(method: Method, active: Array, community: Community) -> tuple[Point, SteadyState]:
    root, presence, scales = _solve(method, active, community)
    return examine(method, community, root.z, presence, scales, root.converged)


def examine(
    method: Method, community: Community, z: Array, presence: Presence, scales: Scales, converged: Array
) -> tuple[Point, SteadyState]:
    """The eigenvalues and the status of the point `z`."""
    stepper = stepper_of(method, community, presence)
    roots = spectrum(stepper, scales, z, ~community.absent)
    if stepper.history_may_matter:  # It then picks one point of a line, and the rates do not say which.
        converged &= jnp.all(newton.error_bound(stepper, scales, z) < _ISOLATED * newton.step_sizes(stepper, scales, z))
    of_roots = spectrum_status(stepper, scales, z, ~community.absent, roots)
    causes = [
        (~community.member.valid, Status.INVALID_INPUT),
        (~repeats(stepper, z, None), Status.TIME_DEPENDENT),
        (~converged, Status.NOT_CONVERGED),
        (of_roots != Status.OK, of_roots),
        (~jnp.isfinite(roots.scale), Status.NOT_FINITE),
    ]
    status = int32(jnp.select([holds for holds, _ in causes], [code for _, code in causes], Status.OK))
    # Newton's method nears a line on which a species is zero by shrinking that species, and stops short of it.
    shrunk = presence.live & (z != 0) & scales.is_below(method.equations, z, precision.eps() ** 0.5)
    singular = jnp.any(jnp.abs(roots.roots) < _ZERO_ROOT * roots.rounding) | shrunk.any()
    stable, ok = (status == Status.OK) & (roots.leading < -roots.rounding), nan_unless(status == Status.OK)
    y, eigenvalues = _point(method, z, presence, roots.reported)
    return Point(y * ok, eigenvalues * ok), SteadyState(z, presence, scales, stable, singular, status)


def with_derivatives(method: Method, active: Array, community: Community, found: SteadyState) -> Point:
    """The point that `find` returned."""
    stepper = stepper_of(method, community, found.presence)
    z = newton.with_derivatives(stepper, found.scales, found.z)
    roots = spectrum(
        stepper, found.scales, z, ~community.absent, differentiated=stepper.exponent_count(method.equations, z.size)
    )
    return _point(method, z, found.presence, roots.reported)


def _point(method: Method, z: Array, presence: Presence, roots: Array) -> Point:
    return Point(method.equations.decode(z, presence.sign), jnp.stack([roots.real, roots.imag], -1))
