"""From inside an eager `vmap`, reach the whole batch: the arrays behind its tracers are plain values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxeco.numerics.batched import array_module, is_traced
from jaxeco.numerics.nan_safe import strict_product

Arrays = list[Any]
Batched = Callable[[Arrays], Arrays]  # every array has a first axis of members, and no member affects another

# Under `vmap`, binding this hands `function` the arrays behind the tracers. It is never run or traced as such.
_behind = Primitive("behind_vmap")
_behind.multiple_results = True
batching.primitive_batchers[_behind] = lambda arrays, axes, *, function: function(arrays, axes)


def padded(array: Any, width: int) -> Any:
    """On the device, with the last member repeated."""
    if len(array) < width:
        array = array_module(array).asarray(array)[np.minimum(np.arange(width), len(array) - 1)]
    return array if is_traced(array) else jax.device_put(array)


def unpadded(array: Any, count: int) -> Any:
    """In NumPy, unless derivatives are being taken from outside the `vmap`."""
    return array_module(array).asarray(array)[:count]


@dataclass(frozen=True, eq=False)
class Batch:
    """The first `count` of the `width` members of a `vmap`."""

    tracer: Any  # any of its own
    count: int
    width: int

    def reaches(self, tree: Any) -> bool:
        """Whether the values differ between members, and only derivatives are taken between here and the `vmap`."""
        traced = [x for x in map(_primal, jax.tree.leaves(tree)) if is_traced(x)]
        # Under `jit` or in a loop, an operation on this batch's tracer gives one of another trace.
        ours = lambda x: getattr(x, "_trace", None) is self.tracer._trace
        return bool(traced) and all(map(ours, traced)) and ours(_primal(jax.lax.neg(self.tracer)))

    def of_all(self, array: Any) -> np.ndarray:
        found: Arrays = []

        def keep(arrays: Arrays) -> Arrays:
            found.extend(arrays)
            return []

        self.apply(keep, [_primal(array)])
        return found[0]

    def apply(self, function: Batched, arrays: Arrays) -> Arrays:
        """One member's part of what `function` gives for all of them. It can be differentiated."""
        if all(_primal(x) is x for x in arrays):
            return _behind.bind(self.tracer, *arrays, function=partial(self._on_whole, function))
        call = jax.custom_jvp(lambda *arrays: self.apply(function, list(arrays)))
        call.defjvp(partial(self._derivative, function), symbolic_zeros=True)
        return call(*arrays)

    def _on_whole(self, function: Batched, arrays: Arrays, axes: list[int | None]) -> tuple[Arrays, list[int]]:
        pairs = zip(arrays[1:], axes[1:], strict=True)
        results = function([unpadded(batching.bdim_at_front(*pair, self.width), self.count) for pair in pairs])
        return [padded(x, self.width) for x in results], [0] * len(results)

    def _derivative(self, function: Batched, primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        both = self.apply(partial(_with_slopes, function, moving), list(primals))
        values, slopes = both[: len(both) // 2], both[len(both) // 2 :]
        change = jnp.concatenate([jnp.ravel(tangents[i]) for i in moving])

        def product(value: Any, slope: Any) -> Any:
            if not _is_float(value):
                return np.zeros(value.shape, jax.dtypes.float0)
            real = lambda part: strict_product(part, change).sum(axis=-1)
            return jax.lax.complex(real(slope.real), real(slope.imag)) if jnp.iscomplexobj(slope) else real(slope)

        return values, list(map(product, values, slopes))


def _with_slopes(function: Batched, moving: list[int], arrays: Arrays) -> Arrays:
    """The results, then their derivatives along a last axis. One shift moves all members, as none affects another."""
    sizes = [arrays[i].size // len(arrays[i]) for i in moving]

    def shifted(shift: Any) -> tuple[Arrays, Arrays]:
        moved = list(arrays)
        for i, part in zip(moving, jnp.split(shift, np.cumsum(sizes)[:-1]), strict=True):
            moved[i] = moved[i] + part.reshape(moved[i].shape[1:])
        results = function(moved)
        return [x if _is_float(x) else np.zeros(x.shape) for x in results], results

    slopes, results = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(sum(sizes)))
    return [*results, *slopes]


def _is_float(array: Any) -> bool:
    return array.dtype.kind in "fc"


def _primal(value: Any) -> Any:
    """Without the derivatives that `grad` or `jacfwd` carry along."""
    while isinstance(value, jax.core.Tracer) and hasattr(value, "primal"):
        value = value.primal
    return value
