"""Every community of a Lotka-Volterra model, by linear algebra.

With per-capita rates r - A x, the averages over any orbit that keeps a set of species are that set's
equilibrium. So the equilibrium gives the invasion rates, whether it attracts or not.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.coexistence.graphs import Role, members_of, signs_of
from jaxeco.integrate.stepper import Method
from jaxeco.numerics import precision
from jaxeco.system.members import Member


def coefficients(method: Method, active: Array, member: Member) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """r and A, from the first and second derivatives of the rates at zero."""
    layout = method.equations.states
    rates = lambda x: layout.join(method.equations.rates(jnp.zeros(()), layout.split(x), member.params))
    own_slopes = lambda x: (jnp.diag(jax.jacfwd(rates)(x)),) * 2
    second, r = jax.jacfwd(own_slopes, has_aux=True)(jnp.zeros(layout.size))
    return r, -second / (1 + jnp.eye(layout.size))


def communities(r: Float[np.ndarray, "cells n"], a: Float[np.ndarray, "cells n n"]) -> tuple[np.ndarray, ...]:
    """For each cell and set: its role, each species' rate there, and the signs of those rates."""
    cells, count = r.shape
    roles = np.full((cells, 1 << count), Role.ATTRACTOR, np.int8)
    x, x_error = np.zeros((2, cells, 1 << count, count))
    present, rounding = members_of(np.arange(1 << count), count), 20 * count * precision.eps()
    for size in range(1, count + 1):
        sets = np.flatnonzero(present.sum(axis=1) == size)
        index = np.nonzero(present[sets])[1].reshape(-1, size)
        block = a[:, index[:, :, None], index[:, None, :]].astype(float)
        roles[:, sets], x[:, sets[:, None], index], x_error[:, sets[:, None], index] = _solve(
            r[:, index], block, rounding
        )
    transposed = a.swapaxes(1, 2)
    rate = r[:, None] - x @ transposed
    error = rounding * np.abs(r)[:, None] + (rounding * np.abs(x) + x_error) @ np.abs(transposed)
    return roles, np.where(present, 0, rate), signs_of(rate, error)


def _solve(r: np.ndarray, a: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The roles and equilibria of sets of one size, and bounds on the equilibria's errors."""
    times = lambda matrix, vector: (matrix @ vector[..., None])[..., 0]
    regular = np.linalg.slogdet(a).sign != 0
    inverse = np.linalg.inv(np.where(regular[..., None, None], a, np.eye(r.shape[-1])))
    bound = lambda x, rhs: rounding * times(np.abs(inverse), times(np.abs(a), np.abs(x)) + np.abs(rhs))
    x, ray = times(inverse, r), -inverse.sum(axis=-1)
    positive = regular & (x > bound(x, r)).all(axis=-1)
    roles = np.full(positive.shape, Role.NONE, np.int8)
    stable = np.linalg.eigvals(-x[positive][..., None] * a[positive]).real.max(axis=-1) < 0
    roles[positive] = np.where(stable, Role.ATTRACTOR, Role.UNSTABLE)
    # The theorem needs bounded orbits. Along a positive ray on which all speed up alike, they are not.
    runaway = regular & (ray > bound(ray, np.ones_like(r))).all(axis=-1)
    roles[runaway | ((a <= 0).all(axis=(-1, -2)) & (r > 0).all(axis=-1))] = Role.UNKNOWN
    return roles, x, bound(x, r)
