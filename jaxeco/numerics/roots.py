"""The zero of a costly function of one number, and its derivative.

The caller runs the loop: it asks for `next_trial`, evaluates its function there in whatever batches suit it, hands the
value to `take_in`, and decides when to stop. Both steps act on each member separately, on plain or traced arrays.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, PyTree

from jaxeco.numerics.batched import array_module
from jaxeco.numerics.nan_safe import strict_product


class TriedPoint(NamedTuple):
    x: Array
    value: Array  # NaN until the function has been evaluated there


class Bracket(NamedTuple):
    """Two ends between which a function changes sign. An end that is yet to be found lies at infinity."""

    positive: TriedPoint
    negative: TriedPoint  # or zero
    spare: TriedPoint  # of the former ends, the one with the smallest value
    latest: TriedPoint
    last_step: Array  # from the end that was then the best
    step_before_last: Array

    @classmethod
    def unbounded(cls, shape: tuple[int, ...], dtype: np.dtype) -> "Bracket":
        """The whole line. Until both ends are found, `next_trial` takes the function to be falling."""
        full = lambda value: np.full(shape, value, dtype)
        untried = (TriedPoint._make((full(x), full(np.nan))) for x in (-np.inf, np.inf, np.nan, np.nan))
        return cls._make((*untried, full(np.inf), full(np.inf)))

    @classmethod
    def between(cls, a: float, value_at_a: float, b: float, value_at_b: float) -> "Bracket":
        """For one member. An end that its error has put on the wrong side of zero is taken to be at zero."""
        (lower, negative), (higher, positive) = sorted([(value_at_a, a), (value_at_b, b)])
        whole_line = cls.unbounded((), np.dtype(float))
        bracket = take_in(whole_line, negative, min(lower, 0))
        bracket = take_in(bracket, positive, max(higher, float(np.finfo(float).tiny)))
        return bracket._replace(last_step=whole_line.last_step)

    @property
    def width(self) -> Array:
        return abs(self.positive.x - self.negative.x)

    @property
    def is_closed(self) -> Array:
        return self.width < np.inf

    @property
    def midpoint(self) -> Array:
        return (self.positive.x + self.negative.x) / 2

    @property
    def best(self) -> TriedPoint:
        """The end with the smaller value."""
        return _smaller(self.positive, self.negative)

    @property
    def opposite(self) -> TriedPoint:
        """The end whose sign is not that of the latest value."""
        return where(self.latest.value > 0, self.negative, self.positive)


def where(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Each member's state from one tree or the other. Plain arrays stay in NumPy."""
    xp = array_module((condition, if_true, if_false))
    return jax.tree.map(lambda a, b: xp.where(condition, a, b).astype(b.dtype), if_true, if_false)


def _smaller(a: TriedPoint, b: TriedPoint) -> TriedPoint:
    return where((abs(a.value) < abs(b.value)) | array_module(b).isnan(b.value), a, b)


def take_in(bracket: Bracket, x: ArrayLike, value: ArrayLike) -> Bracket:
    """The bracket once the function is known at `x`. A value of NaN moves neither end."""
    xp, dtype = array_module((bracket, x, value)), bracket.last_step.dtype
    new = TriedPoint(xp.asarray(x, dtype), xp.asarray(value, dtype))
    is_positive, is_negative = new.value > 0, new.value <= 0
    replaced = where(is_positive, bracket.positive, where(is_negative, bracket.negative, bracket.spare))
    return Bracket(
        positive=where(is_positive, new, bracket.positive),
        negative=where(is_negative, new, bracket.negative),
        spare=_smaller(replaced, bracket.spare),
        latest=new,
        last_step=xp.abs(new.x - bracket.best.x),
        step_before_last=bracket.last_step,
    )


def _interpolated(bracket: Bracket) -> Array:
    """Where x, as a parabola in the value through the three points, meets zero; as a line if only two are known."""
    xp, best, spare = array_module(bracket), bracket.best, bracket.spare
    other = where(best.value > 0, bracket.negative, bracket.positive)
    to_other, to_spare = ((point.x - best.x) / (point.value - best.value) for point in (other, spare))
    bend = (to_spare - to_other) / (spare.value - other.value)
    closed = to_other - xp.where(xp.isnan(spare.value), 0, bend * other.value)
    return best.x - best.value * xp.where(bracket.is_closed, closed, to_spare)


def next_trial(
    bracket: Bracket, *, slope: ArrayLike = np.nan, shortest_step: float = 0.0, longest_step: float = np.inf
) -> Array:
    """The next point to try: an estimate of the zero if that is safe, and otherwise the midpoint.

    With the function's `slope` at the latest point the estimate is Newton's; where that is NaN, it is interpolated.
    As in Brent's method, it must lie inside, and its step must be under half the step before last, so that a jump is
    closed in on too. A `shortest_step` lets the far end catch up with one that has converged. A bracket that is still
    open needs a `longest_step`.
    """
    xp, best, latest = array_module((bracket, slope)), bracket.best, bracket.latest
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        estimate = xp.where(xp.isnan(slope), _interpolated(bracket), latest.x - latest.value / slope)
        to_midpoint = bracket.midpoint - best.x
        inwards = xp.sign(to_midpoint)
        step = (estimate - best.x) * inwards
        is_inside = (step >= 0) & (step < bracket.width)
        step = xp.maximum(step, shortest_step)
        converges = ~bracket.is_closed | (step < bracket.step_before_last / 2)
        is_safe = is_inside & converges & ~xp.isnan(latest.value)
        return best.x + inwards * xp.minimum(xp.where(is_safe, step, xp.abs(to_midpoint)), longest_step)


def root_with_derivatives(
    function: Callable[[PyTree, Array], Array], inputs: PyTree, root: Array, is_smooth: ArrayLike = True
) -> Array:
    """Each member's `root` of `function(inputs, x)`, with the derivatives in `inputs` that keep the function at zero.

    They are NaN for a member that is not smooth there, which spoils no other member's.
    """

    @jax.custom_jvp
    def implicit(inputs: PyTree, root: Array, is_smooth: ArrayLike) -> Array:
        return root

    def rule(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        inputs, _, is_smooth = primals
        root = implicit(*primals)  # so that it has derivatives of higher order too
        leaves, treedef = jax.tree.flatten(inputs)
        changes = jax.tree.leaves(tangents[0], is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
        # Each input that moves costs the function one more direction of its Jacobian, so the others are left out.
        moving = {i: c for i, c in enumerate(changes) if not isinstance(c, SymbolicZero) and c.dtype.kind == "f"}

        def at_root(moved: dict[int, Array]) -> Array:
            return function(jax.tree.unflatten(treedef, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]), root)

        _, change = jax.jvp(at_root, ({i: leaves[i] for i in moving},), (moving,))
        _, slope = jax.jvp(lambda x: function(inputs, x), (root,), (jnp.ones_like(root),))
        return root, strict_product(jnp.where(is_smooth, -1 / slope, jnp.nan), change)

    implicit.defjvp(rule, symbolic_zeros=True)
    return implicit(inputs, root, is_smooth)
