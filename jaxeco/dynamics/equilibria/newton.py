"""Where the rates vanish: Newton's method, and implicit Euler steps that grow into it.

Implicit Euler with ever longer steps (pseudo-transient continuation; Kelley & Keyes 1998) follows the slow
part of the dynamics, so it lets a species that cannot persist die out, however slowly that would happen.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.dynamics.community import Chart, level
from jaxeco.integrate.step_control import while_any
from jaxeco.integrate.stepper import Flow, code, select
from jaxeco.kinds.delay.stepper import DelayFlow
from jaxeco.numerics import linear, precision

_MOST_ITERATIONS = 100


class Rest(NamedTuple):
    z: Float[Array, " n"]
    gone: Bool[Array, " n"]  # died out on the way
    converged: Array
    net: Float[Array, " n"]  # each entry's move in the chart, discounted as it becomes rare
    path: Float[Array, " n"]  # the same, counting moves both ways


def _noise() -> float:
    """A rate below this share of its turnover is zero to rounding."""
    return 500 * precision.eps()


def _kin(flow: Flow) -> np.ndarray:
    """Which pairs of entries are stages of one species that is not stepped in logs."""
    kin = np.zeros((flow.layout.size,) * 2)
    for group in flow.equations.groups:
        stages = group & ~flow.equations.is_log
        kin[np.ix_(stages, stages)] = 1
    return kin


def step_sizes(flow: Flow, chart: Chart, z: Array) -> Array:
    """The change in each coordinate that counts as 1: relative for abundances, and able to cross zero if not."""
    equations = flow.equations
    floor = jnp.where(equations.is_abundance, 1e-6 * _kin(flow) @ jnp.abs(z), 0.01 * chart.typical)
    if isinstance(flow, DelayFlow) and flow.delays.derived.any():
        # A stage may take next to no time, and its duration and hazard are then no yardsticks.
        own = jnp.where(flow.delays.hazards, 1, 1e-3 * flow.longest_lag(z))
        floor = jnp.where(flow.delays.derived & ~equations.is_abundance, jnp.maximum(floor, own), floor)
    size = jnp.maximum(jnp.abs(z), floor)
    return lax.stop_gradient(jnp.where(equations.is_log, 1, jnp.where(size > 0, size, chart.typical)))


def linearise(flow: Flow, z: Array, size: Array) -> tuple[Array, Array, Array]:
    """The rates, their turnover and their Jacobian, all in units of `size`."""

    def scaled(step: Array) -> tuple[Array, tuple[Array, Array]]:
        rates, gross = flow.steady(z + step * size)
        return rates / size, (rates / size, gross / size)

    jacobian, (rates, gross) = jax.jacfwd(scaled, has_aux=True)(jnp.zeros_like(z))
    return rates, gross, jacobian * flow.frame.live


def _implicit_step(flow: Flow, z: Array, size: Array, h: Array, newton: Array) -> tuple[Array, Array, Array]:
    """The step; which rates are already zero; and which a tiny move could make so.

    Rates are taken per capita, which hides the root at zero, except for a species that is falling under
    implicit Euler: in plain densities, its step tends to "remove it" as h grows.
    """
    is_log, live, kin = flow.equations.is_log, flow.frame.live, _kin(flow)
    rates, gross, jacobian = linearise(flow, z, size)
    falling = ~newton & (jnp.where(is_log, rates, kin @ (rates * size)) < 0)
    total = kin @ jnp.abs(z)
    jacobian += jnp.diag(jnp.where(is_log & falling, rates, 0))
    jacobian -= jnp.where(~falling & (total > 0), rates / jnp.where(total > 0, total, 1), 0)[:, None] * kin * size
    rows = jnp.where(live, 1 / (1 / h + gross + jnp.abs(jacobian).max(axis=1)), 1)
    matrix = jnp.diag(jnp.where(live, jnp.where(newton, 0, 1 / h), 1)) - jacobian
    zero = jnp.abs(rates) <= _noise() * gross
    step = linear.solve(rows[:, None] * matrix, rows * jnp.where(zero & ~newton, 0, rates))
    small = jnp.abs(rates) <= precision.eps() ** 0.5 * (gross + jnp.abs(jacobian).max(axis=1))
    return jnp.where(zero.all() & ~jnp.isfinite(step), 0, step), zero, small


def _moved(flow: Flow, z: Array, size: Array, step: Array, least: Array) -> Array:
    """`z` after the step, with nothing that the dynamics keep positive shrunk to less than `least` of itself."""
    equations = flow.equations
    new = z + step * size
    crossing = ~equations.is_log & (z >= 0) & (new < least * z)
    at_zero = flow.steady(jnp.where(crossing, 0, z))[0]
    # A population that recruits from its own past has no log, and its steady rate at zero is exactly zero.
    refilled = at_zero >= 0 if isinstance(flow, DelayFlow) else at_zero > 0
    new = jnp.where(crossing & (equations.is_abundance | (refilled & (new <= 0))), least * z, new)
    return jnp.where(equations.is_log, z + jnp.log1p(jnp.maximum(step, least - 1)), new)


def settle(flow: Flow, chart: Chart, z: Array, tempo: Array, reach: Any, newton: Any, active: Array) -> Rest:
    """Seek a zero of the rates. No implicit Euler step moves a state by more than `reach` of itself."""
    equations, eps = flow.equations, precision.eps()
    newton, is_abundance = jnp.asarray(newton), equations.is_abundance

    def iterate(carry: tuple[Rest, Array, Array, Array], on: Array) -> tuple[Rest, Array, Array, Array]:
        rest, h, calm, count = carry
        size = step_sizes(flow, chart, rest.z)
        step, zero, small = _implicit_step(flow, rest.z, size, h, newton)
        weight = jnp.where(is_abundance, chart.weight(equations, rest.z), 1)
        negligible = level(equations, rest.z) < chart.peak + 2 * np.log(eps)
        gone = is_abundance & negligible & ~newton & ((step < -0.99) | (~equations.is_log & (rest.z == 0)))
        # A prey that its predator's equation pins takes no step, however far its own rate is from zero.
        still = (jnp.abs(step) <= eps**0.7) & small & (newton | (h >= tempo * eps**-0.7))
        calm = jnp.where(jnp.all(zero | gone | still), calm + 1, 0)

        excess = jnp.maximum(jnp.max(jnp.abs(step) * weight) / reach, jnp.max(step) / 9)
        step = jnp.where(newton, jnp.clip(step, -9, 9), step / jnp.maximum(excess, 1))
        h = jnp.minimum(h * jnp.where(excess > 1, 0.5, jnp.clip(0.25 / excess, 3, 1000)), tempo / eps)
        new = _moved(flow, rest.z, size, step, jnp.where(newton | (weight > 0.5), 0.1, 1e-4))
        move = weight * jnp.clip(step, -1, 1)
        # Two passes more than needed polish the last digits.
        moved = Rest(new, gone, calm >= 3, rest.net + move, rest.path + jnp.abs(move))
        return select(on, (moved, h, calm, count + 1), carry)

    def going(carry: tuple[Rest, Array, Array, Array]) -> Array:
        return active & ~carry[0].converged & (carry[3] < _MOST_ITERATIONS) & jnp.isfinite(carry[0].z).all()

    zeros = jnp.zeros_like(z)
    start = Rest(z, zeros > 0, jnp.asarray(False), zeros, zeros), tempo, code(0), code(0)
    rest, *_ = while_any(going, iterate, start)
    # Stages that have shrunk to where their rates underflow only seem to be at rest.
    total = _kin(flow) @ jnp.abs(rest.z)
    rest = rest._replace(gone=rest.gone | ((total > 0) & (total < precision.trace() ** 2)))
    tail = ~is_abundance & (jnp.abs(rest.z) < eps**2 * chart.typical)
    z = jnp.where((rest.gone | tail) & ~equations.is_log, 0, rest.z)
    return rest._replace(z=z, converged=rest.converged & jnp.isfinite(z).all() & _holds_untethered(flow, z))


def _holds_untethered(flow: Flow, z: Array) -> Array:
    """A stage's tether can cancel its true rate, and so make a root that the model does not have."""
    if not (isinstance(flow, DelayFlow) and flow.delays.derived.any()):
        return jnp.asarray(True)
    rates, gross = flow.tethered(z, 0.0, None, None), flow.steady(z)[1]
    return ~jnp.any(flow.delays.derived & (jnp.abs(rates) > precision.eps() ** 0.3 * gross))


def _inverse(flow: Flow, z: Array, size: Array) -> tuple[Array, Array, Array]:
    """The Jacobian, its inverse, and how far rounding leaves each entry in doubt, in units of `size`."""
    _, gross, jacobian = lax.stop_gradient(linearise(flow, z, size))
    jacobian -= jnp.diag(~flow.frame.live)
    inverse = linear.inverse(jacobian)
    return jacobian, inverse, jnp.abs(inverse) @ jnp.where(flow.frame.live, _noise() * gross, 0)


def is_singular(flow: Flow, chart: Chart, z: Array) -> Array:
    """Whether some combination of the steady rates responds to nothing."""
    _, gross, jacobian = linearise(flow, z, step_sizes(flow, chart, z))
    rows = jacobian / (jnp.maximum(gross, jnp.abs(jacobian).max(axis=1)) + precision.tiny())[:, None]
    moving = flow.frame.live & ~(flow.equations.is_abundance & (chart.weight(flow.equations, z) < 1e-3))
    rows = jnp.where(moving[:, None] & moving, jnp.nan_to_num(rows), jnp.eye(z.size))
    return jnp.linalg.svd(rows, compute_uv=False)[-1] < 1e3 * precision.eps()


def doubt(flow: Flow, chart: Chart, z: Array) -> Float[Array, " n"]:
    """A bound on the error of each coordinate of an equilibrium."""
    size = step_sizes(flow, chart, z)
    return size * _inverse(flow, z, size)[2]


def follow(flow: Flow, chart: Chart, z: Array) -> Float[Array, " n"]:
    """The equilibrium `z`, with its derivatives by the implicit function theorem; NaN where it has none.

    Each chord step makes one more order exact. At a fold the Jacobian changes utterly within the doubt.
    """
    size = step_sizes(flow, chart, z)
    jacobian, inverse, unsure = _inverse(flow, z, size)
    unsure += precision.eps() ** 0.7  # the step at which the search stops, which near a fold is the error too
    nearby, _, _ = _inverse(flow, z + size * unsure * jnp.cos(jnp.arange(z.size) * 2.4), size)
    regular = (jnp.abs(inverse @ (nearby - jacobian)).max() < 0.05) & (unsure.max() < 1e-3)
    chord = lambda _, z: z - size * (inverse @ (flow.steady(z)[0] / size))
    return lax.fori_loop(0, 3, chord, z) * jnp.where(regular, 1, jnp.nan)
