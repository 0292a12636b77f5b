"""The equilibrium question for one member: with every species present if there is such a point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.dynamics.community import (
    Chart,
    Community,
    Presence,
    at_start,
    frame_of,
    keeps_time,
    level,
    starting_chart,
    starting_place,
)
from jaxeco.dynamics.equilibria import newton
from jaxeco.dynamics.equilibria.signs import stays_positive
from jaxeco.dynamics.equilibria.stability import is_complete, spectrum
from jaxeco.integrate.step_control import while_any
from jaxeco.integrate.stepper import Method, code, select
from jaxeco.kinds.delay.characteristic import ROOTS
from jaxeco.kinds.delay.stepper import DelayFlow, flow_of
from jaxeco.numerics import precision
from jaxeco.status import Status

# Newton from the start; implicit Euler, which lets species die; Newton from where that ended; Newton from
# starts that are smaller and larger by these factors.
_FACTORS = np.array([1, 1, 1, 0.1, 10])
_EULER, _RESUMED = 1, 2
_ZERO_ROOT = 1e3  # times the rounding of an eigenvalue


class Point(NamedTuple):
    y: Float[Array, " n"]
    eigenvalues: Float[Array, "k 2"]  # real and imaginary parts


class Found(NamedTuple):
    z: Float[Array, " n"]
    presence: Presence
    chart: Chart
    stable: Array
    singular: Array  # it may be a point of a line of equilibria
    status: Array


def _settle(method: Method, active: Array, community: Community) -> tuple[newton.Rest, Presence, Chart]:
    equations, presence = method.equations, at_start(method, community)
    flow = flow_of(method, frame_of(method, community, presence))
    start = starting_place(method, presence.history).x[-1]
    chart = starting_chart(flow, start, presence.tempo)

    def attempt(carry: tuple[newton.Rest, Array], on: Array) -> tuple[newton.Rest, Array]:
        best, count = carry
        factor = jnp.asarray(_FACTORS, start.dtype)[count]
        z = jnp.where(equations.is_log, start + jnp.log(factor), start * factor)
        z = jnp.where((count == _RESUMED) & best.converged & ~best.gone, best.z, jnp.where(presence.live, z, start))
        rest = newton.settle(flow, chart, z, presence.tempo, 1.2, count != _EULER, on)
        return select(on & rest.converged, rest, best), count + on

    zeros = jnp.zeros_like(start)
    nothing = newton.Rest(start, zeros > 0, jnp.asarray(False), zeros, zeros)
    going = lambda c: active & community.member.valid & (c[1] < len(_FACTORS)) & (~c[0].converged | c[0].gone.any())
    rest, _ = while_any(going, attempt, (nothing, code(0)))
    negative = presence.live & ~equations.is_log & (rest.z < 0)
    size = jnp.maximum(chart.typical, jnp.abs(equations.decode(rest.z, presence.sign)))
    positive = stays_positive(equations, flow.frame.params, presence.history.start, size, active & negative.any())
    rest = rest._replace(converged=rest.converged & ~jnp.any(negative & positive))
    return rest, presence.without(equations, rest.gone), chart._replace(signed=chart.signed | (rest.z < 0))


def locate(method: Method, active: Array, community: Community) -> Float[Array, " n"]:
    """The point that `find` gives, or NaN, without the cost of its eigenvalues."""
    rest, presence, _ = _settle(method, active, community)
    return jnp.where(rest.converged, method.equations.decode(rest.z, presence.sign), jnp.nan)


def find(method: Method, active: Array, community: Community) -> tuple[Point, Found]:
    rest, presence, chart = _settle(method, active, community)
    return examine(method, community, rest.z, presence, chart, rest.converged)


def examine(
    method: Method, community: Community, z: Array, presence: Presence, chart: Chart, converged: Array
) -> tuple[Point, Found]:
    """The eigenvalues and the status of the point `z`."""
    frame = frame_of(method, community, presence)
    roots = spectrum(method, frame, chart, z, ~community.absent)
    status = jnp.where(
        converged,
        jnp.where(jnp.isfinite(roots.scale), Status.OK, Status.NOT_FINITE),
        Status.NOT_CONVERGED,
    )
    flow = flow_of(method, frame)
    if isinstance(flow, DelayFlow):
        # Where equilibria form a line, an integral over the history picks one, and the rates do not say which.
        isolated = jnp.all(newton.doubt(flow, chart, z) < 1e-3 * newton.step_sizes(flow, chart, z))
        complete = is_complete(method, frame, chart, z, ~community.absent, roots)
        causes = [~converged | ~isolated, jnp.any(flow.lags(z) < 0), ~complete]
        status = jnp.select(causes, [Status.NOT_CONVERGED, Status.FUTURE_LOOKUP, Status.HISTORY_EXCEEDED], status)
    status = jnp.where(keeps_time(flow, z, None), status, Status.TIME_DEPENDENT)
    status = code(jnp.where(community.member.valid, status, Status.INVALID_INPUT))
    point = _point(method, z, presence, roots.roots, jnp.where(status == Status.OK, 1, jnp.nan))
    # Newton's method nears a line on which a species is zero by shrinking that species, and stops short of it.
    shrunk = presence.live & (z != 0) & (level(method.equations, z) < chart.peak + np.log(precision.eps()) / 2)
    singular = jnp.any(jnp.abs(roots.roots) < _ZERO_ROOT * roots.margin) | shrunk.any()
    stable = (status == Status.OK) & (roots.leading < -roots.margin)
    return point, Found(z, presence, chart, stable, singular, status)


def follow(method: Method, active: Array, community: Community, found: Found) -> Point:
    """What `find` returned, with derivatives."""
    frame = frame_of(method, community, found.presence)
    z = newton.follow(flow_of(method, frame), found.chart, found.z)
    roots = spectrum(
        method, frame, found.chart, z, ~community.absent, follow=z.size if method.equations.delays is None else ROOTS
    ).roots
    return _point(method, z, found.presence, roots, 1.0)


def _point(method: Method, z: Array, presence: Presence, roots: Array, spoil: Array | float) -> Point:
    return Point(method.equations.decode(z, presence.sign) * spoil, jnp.stack([roots.real, roots.imag], -1) * spoil)
