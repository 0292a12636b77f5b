"""A step of any diffrax solver. This is imported only when one is used, since diffrax is slow to load."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxeco.integrate.runge_kutta import Rate, Step
from jaxeco.numerics import polynomial, precision
from jaxeco.symbolic.layout import Leaves

Solver = diffrax.AbstractAdaptiveSolver


def is_implicit(solver: Solver) -> bool:
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def with_root_tolerance(solver: Solver, rtol: Array, atol: Array) -> Solver:
    """An implicit solver whose stages are solved to the given tolerances. Any other is left alone."""
    if not is_implicit(solver):
        return solver
    fields = lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm)
    return eqx.tree_at(fields, solver, (rtol, atol, _max_norm))


def _max_norm(x: PyTree) -> Array:
    return jnp.max(jnp.abs(ravel_pytree(x)[0]))


def step(solver: Solver, rate: Rate, t: Array, z: Leaves, h: Array, tolerance: Leaves, rtol: Array) -> Step:
    flat, unflatten = ravel_pytree(z)
    # Stepping over [0, 1] keeps h exact, however large t is, and gives the stages the units of the state.
    term = diffrax.ODETerm(lambda s, y, _: h * ravel_pytree(rate(t + s * h, unflatten(y)))[0])
    solver = with_root_tolerance(solver, *lax.stop_gradient((rtol, ravel_pytree(tolerance)[0])))
    if getattr(solver, "scan_kind", "") is None:  # the default loop over the stages has no forward derivative
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda x: x is None)
    ends = jnp.asarray(0, precision.real()), jnp.asarray(1, precision.real())
    state = solver.init(term, *ends, flat, None)
    new, error, dense, _, result = solver.step(term, *ends, flat, None, state, False)
    assert error is not None
    error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
    interpolant = solver.interpolation_cls(t0=ends[0], t1=ends[1], **dense)
    curve = polynomial.through(jax.vmap(interpolant.evaluate)(jnp.asarray(polynomial.NODES, flat.dtype)))
    return Step(unflatten(new), rate(t + h, unflatten(new)), (unflatten(error),), curve)


def error_order(solver: Solver) -> int:
    order = solver.error_order(diffrax.ODETerm(lambda t, y, args: y))
    assert order is not None
    return int(order)
