"""The eigenvalues of an equilibrium."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from jaxeco.dynamics import conservation
from jaxeco.dynamics.community import Chart
from jaxeco.dynamics.equilibria import newton
from jaxeco.integrate.stepper import Frame, Method
from jaxeco.kinds.delay import characteristic
from jaxeco.kinds.delay.stepper import DelayFlow, flow_of
from jaxeco.numerics import eigen, precision


class Spectrum(NamedTuple):
    roots: Complex[Array, " k"]  # rightmost first, then NaN for each held entry and conserved total
    scale: Array  # the size of the Jacobian

    @property
    def leading(self) -> Array:
        """The largest real part; with nothing left to move, minus infinity."""
        return jnp.where(jnp.isnan(self.roots[0].real) & jnp.isfinite(self.scale), -jnp.inf, self.roots[0].real)

    @property
    def margin(self) -> Array:
        """A real part smaller than this is zero to rounding."""
        return 1e3 * precision.eps() * self.scale


def spectrum(method: Method, frame: Frame, chart: Chart, z: Array, counted: Array, *, follow: int = 0) -> Spectrum:
    """The eigenvalues for displacements of the `counted` entries, which may include species that are zero.

    The first `follow` of them carry derivatives. The zero that belongs to a conserved total is left out.
    """
    flow = flow_of(method, frame._replace(live=counted, pull=None))
    size = newton.step_sizes(flow, chart, z)
    if isinstance(flow, DelayFlow):
        return _with_delays(characteristic.Linearisation.of(flow, z, size, np.arange(z.size)), follow)
    rates, gross, jacobian = newton.linearise(flow, z, size)
    jacobian += jnp.diag(jnp.where(method.equations.is_log & (frame.sign == 0), rates, 0))
    turnover = jnp.max(jnp.where(counted & method.equations.is_log, gross, 0))
    scale = lax.stop_gradient(jnp.abs(jacobian).sum(axis=1).max() + turnover) + precision.trace()
    unwanted = jnp.diag(~counted).astype(z.dtype)
    if frame.pull is not None:
        projector, units = conservation.laws(method.equations, frame.params, frame.pull.start, frame.pull.entries)
        totals = projector / units * jnp.where(method.equations.is_log, method.equations.decode(z, frame.sign), size)
        totals *= jnp.trace(projector) > 0.5
        unwanted += jnp.linalg.pinv(totals, rtol=precision.eps() ** 0.7) @ totals
    # No true eigenvalue lies beyond `scale`, so those shifted this far are told apart by position.
    jacobian -= 4 * scale * unwanted
    roots = eigen.eigenvalues(jacobian)
    wanted = roots.real > -2 * scale
    if follow:
        matrix = lambda root: root * jnp.eye(z.size) - jacobian
        roots = _followed(matrix, roots, scale, follow)
    return Spectrum(jnp.where(wanted, roots, jnp.nan), scale)


def _followed(matrix: Callable[[Array], Array], roots: Array, scale: Array, count: int) -> Array:
    return roots.at[:count].set(jax.vmap(lambda i: eigen.follow_root(matrix, roots, i, scale))(jnp.arange(count)))


def _with_delays(problem: characteristic.Linearisation, follow: int) -> Spectrum:
    roots, scale = characteristic.rightmost(problem.frozen())
    found = ~jnp.isnan(roots[0]) | ~problem.counted.any()
    return Spectrum(
        _followed(problem.matrix, roots, scale, follow) if follow else roots, jnp.where(found, scale, jnp.nan)
    )


def is_complete(method: Method, frame: Frame, chart: Chart, z: Array, counted: Array, found: Spectrum) -> Array:
    """With delays, whether it is certain that no root lies further right."""
    flow = DelayFlow(method, frame._replace(live=counted))
    problem = characteristic.Linearisation.of(flow, z, newton.step_sizes(flow, chart, z), np.arange(z.size))
    return ~counted.any() | characteristic.none_further_right(problem, found.leading, found.scale)
