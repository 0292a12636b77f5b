"""Give values that were found without derivatives the derivatives of a function that reproduces them.

Each member's Jacobian is computed whole, in forward mode, and only for the inputs that are being
differentiated. Multiplying by it is linear, so JAX can run that product in either direction, and a member
without a derivative cannot spoil the others. One number's gradient in many inputs may have a shortcut.
"""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxeco.dynamics.community import Community
from jaxeco.execution.chunks import Kernel, gains_from_lanes
from jaxeco.execution.dispatch import Cases, dispatch
from jaxeco.integrate.stepper import Method
from jaxeco.numerics.batched import array_module, blank, directional, is_traced, without_derivatives
from jaxeco.numerics.nan_safe import strict_product

# Up to this many, forward derivatives cost about as much as a shortcut, and leave one kernel less to compile.
_FEW_INPUTS = 12
_DONE = -1  # a code under which no kernel is listed


@dataclass(frozen=True)
class _Jacobian:
    """A kernel for the derivatives of `kernel` with respect to the `moving` leaves of its first argument."""

    kernel: Kernel
    moving: tuple[int, ...]

    @property
    def in_lanes(self) -> bool:
        """Vectors repay their compiling for first derivatives only."""
        return gains_from_lanes(self.kernel) and not isinstance(self.kernel, _Jacobian)

    def __call__(self, method: Method, active: Array, inputs: PyTree, *rest: PyTree) -> PyTree:
        return self._of(self.kernel, method, active, inputs, rest)

    def side_by_side(self, method: Method, active: Array, inputs: PyTree, *rest: PyTree) -> PyTree:
        """As under `vmap`, but with the members on the innermost axis, where they fill vectors."""
        together = lambda method, *members: jax.vmap(partial(self.kernel, method))(*members)
        return self._of(together, method, active, inputs, rest)

    def _of(self, kernel: Kernel, method: Method, active: Array, inputs: PyTree, rest: PyTree) -> PyTree:
        if not isinstance(self.kernel, _Jacobian):
            method = method.for_derivatives()
        leaves, treedef = jax.tree.flatten(inputs)
        batch = jnp.shape(active)
        parts = [leaves[i].reshape(*batch, -1) for i in self.moving]
        point = jnp.concatenate(parts, axis=-1)
        ends = np.cumsum([part.shape[-1] for part in parts])

        def function(flat: Array) -> PyTree:
            moved = list(leaves)
            for i, part in zip(self.moving, jnp.split(flat, ends, axis=-1), strict=False):
                moved[i] = part.reshape(leaves[i].shape)
            return kernel(method, active, jax.tree.unflatten(treedef, moved), *rest), None

        # Relative changes give derivatives in the units of the state, which error control understands.
        size = jax.lax.stop_gradient(jnp.where(point == 0, 1, jnp.abs(point)))
        directions = jnp.moveaxis(size[..., None] * jnp.eye(ends[-1], dtype=size.dtype), -1, 0)
        _, derivatives, _ = directional(function, point, directions)
        per_unit = lambda d: jnp.moveaxis(d, 0, -1) / size.reshape(*batch, *(1,) * (d.ndim - 1 - len(batch)), -1)
        return jax.tree.map(per_unit, derivatives)


@dataclass(frozen=True)
class Along:
    """A kernel for the derivatives of a community's `kernel` along given directions in (params, start)."""

    kernel: Kernel

    def __call__(
        self, method: Method, active: Array, directions: PyTree, community: Community, *rest: PyTree
    ) -> PyTree:
        method, member = method.for_derivatives(), community.member

        def function(values: PyTree) -> PyTree:
            params, start = values
            moved = member._replace(params=params, start=start)
            return self.kernel(method, active, community._replace(member=moved), *rest), None

        return directional(function, (member.params, member.start), directions)[1]


@dataclass(frozen=True)
class _Gradient:
    """The row that `_Jacobian` would give, from a kernel that returns the gradient in all of its first argument."""

    kernel: Kernel
    moving: tuple[int, ...]

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(self.kernel(*arguments))
        return jnp.concatenate([leaves[i].ravel() for i in self.moving])


def with_derivatives(
    values: PyTree,
    cases: Cases,
    codes: np.ndarray | Array,
    method: Method,
    inputs: PyTree,
    *rest: PyTree,
    shortcuts: Cases = (),
) -> PyTree:
    """`values`, differentiable with respect to `inputs`.

    The kernel listed under a member's code, `kernel(method, active, inputs, *rest)`, supplies its
    derivatives. Those of any other member are NaN. The `shortcuts` are tried first if many inputs move.
    """
    if not is_traced(inputs):
        return values

    @jax.custom_jvp
    def attach(inputs: PyTree, values: PyTree, codes: np.ndarray | Array, rest: PyTree) -> PyTree:
        return values

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        inputs, values, codes, rest = primals
        changes = jax.tree.leaves(tangents[0], is_leaf=lambda x: isinstance(x, SymbolicZero))
        moving = tuple(i for i, change in enumerate(changes) if _moves(change))
        if not moving:
            return attach(*primals), jax.tree.map(jnp.zeros_like, values)
        count = len(codes)
        change = jnp.concatenate([changes[i].reshape(count, math.prod(changes[i].shape[1:])) for i in moving], 1)
        kernels = tuple((code, _Jacobian(kernel, moving)) for code, kernel in cases)
        jacobian = jax.tree.map(lambda value: blank(*value.shape, change.shape[1]), values)
        plain, remaining = without_derivatives((inputs, *rest)), codes
        if shortcuts and change.shape[1] > _FEW_INPUTS:
            gradients = [(code, _Gradient(kernel, moving)) for code, kernel in shortcuts]
            jacobian = dispatch(gradients, codes, method, plain, jacobian)
            xp = array_module(jacobian)
            remaining = xp.where(xp.isfinite(jacobian).all(axis=1), _DONE, codes)
        jacobian = dispatch(kernels, remaining, method, plain, jacobian)
        # For derivatives of the next order.
        jacobian = with_derivatives(jacobian, kernels, codes, method, inputs, *rest)
        product = lambda j: strict_product(j, change.reshape(count, *(1,) * (j.ndim - 2), -1)).sum(axis=-1)
        return attach(*primals), jax.tree.map(product, jacobian)

    attach.defjvp(rule, symbolic_zeros=True)
    return attach(inputs, values, codes, rest)


def _moves(tangent: Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
