"""Weighted totals that the rates never change, such as the nutrient in a closed pool.

Each makes the Jacobian singular and every equilibrium or cycle one of a family. They are found as the
directions that the rates never point in, over states sampled widely around the start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.numerics import linear, precision
from jaxeco.symbolic.layout import Leaves
from jaxeco.system.equations import Equations

# The samples lie within this many e-folds of the start. Half range far, so that a term that switches on at some
# threshold is not missed.
_NEAR_SPREAD, _FAR_SPREAD = 1.0, 12.0
_SPARE_SAMPLES = 12  # beyond two for each state
_RESTORING_RATE = 0.1  # per time scale: slower than the model itself, so that it does not shorten the steps
_LEVELLING_ITERATIONS = 40  # each changes an entry by at most a factor of e


class Stabilisation(NamedTuple):
    """A term that is zero while conserved totals have their starting values, and restores them if not."""

    matrix: Float[Array, "n n"]
    start: Float[Array, " n"]
    size: Float[Array, " n"]
    entries: Bool[Array, " n"]  # that take part in the totals

    def rate(self, equations: Equations, x: Array) -> Array:
        """To be taken from the rates of the coordinates."""
        return self._share(equations, x) * (self.matrix @ (x - self.start))

    def turnover(self, equations: Equations, x: Array) -> Array:
        return self._share(equations, x) * (jnp.abs(self.matrix) @ jnp.abs(x))

    def _share(self, equations: Equations, x: Array) -> Array:
        """In proportion to an abundance, so that the term cannot push a rare one through zero."""
        share = jnp.where(equations.is_log, 1, jnp.abs(x)) / (jnp.abs(x) + self.size)
        return jnp.where(equations.is_abundance, share, 1)


def _sizes(start: Array) -> Array:
    largest = jnp.max(jnp.abs(start))
    return lax.stop_gradient(jnp.where(start != 0, jnp.abs(start), jnp.where(largest > 0, largest, 1)))


def sampled_rates(equations: Equations, params: Leaves, start: Array, live: Array) -> tuple[Array, Array]:
    """Rates at scattered states, a row each, scaled to be of order 1; and each column's scale."""
    layout, random = equations.states, np.random.default_rng(0)
    count = 2 * layout.size + _SPARE_SAMPLES
    spread = np.where(np.arange(count) % 2, _FAR_SPREAD, _NEAR_SPREAD)[:, None]
    states = _sizes(start) * np.exp(spread * random.uniform(-1, 1, (count, layout.size)))
    times = random.uniform(0, 1, count) * (equations.period(params) if equations.forced else 1)
    rates = jax.vmap(lambda t, x: equations.rates_without(~live, t, x, params))(times, states)
    finite = jnp.isfinite(rates).all(axis=1, keepdims=True)
    rates = jnp.where(finite, rates, 0)
    scale = lax.stop_gradient(jnp.abs(rates[::2]).mean(axis=0))
    scale = jnp.where(scale > 0, scale, _sizes(start))
    rows = rates / scale
    rows /= lax.stop_gradient(jnp.maximum(jnp.abs(rows).max(axis=1, keepdims=True), 1))
    # Too few usable samples prove nothing: make them span everything.
    return jnp.where(finite.sum() > layout.size + 2, rows, jnp.eye(count, layout.size) * live), scale


_sampled_rates = jax.jit(sampled_rates, static_argnums=0)  # traced once, though kernels call it many times


def spanned(singular_values: np.ndarray | Array) -> np.ndarray | Array:
    """Which directions the sampled rates point in by more than rounding."""
    return singular_values > 1e4 * precision.eps() * singular_values[0]


def laws(equations: Equations, params: Leaves, start: Array, live: Bool[Array, " n"]) -> tuple[Array, Array]:
    """A projector P and scales S such that P S^-1 x is conserved."""
    rows, scale = _sampled_rates(equations, params, start, live)
    left, values, _ = linear.svd(lax.stop_gradient(rows))
    onto = linear.onto_combinations(rows, left, values, spanned(values))
    projector = (jnp.eye(len(start)) - onto) * (live[:, None] & live)
    # Left in, rounding would act as a tiny rate, and so make a root where a rate only tends to zero.
    return projector - lax.stop_gradient(jnp.where(jnp.abs(projector) < 1e3 * precision.eps(), projector, 0)), scale


def with_totals(equations: Equations, params: Leaves, start: Array, live: Array, other: Array) -> Float[Array, " n"]:
    """`other` with the totals of `start`, by the least relative change in its entries. Zeros stay."""
    projector, scale = laws(equations, params, start, live)
    rest = jnp.eye(len(start)) - projector

    def improve(_: Array, x: Array) -> Array:
        weights = jnp.abs(x / scale)
        matrix = projector * weights @ projector + rest * weights.max() + precision.eps() * weights.max() * projector
        change = projector @ linear.solve(matrix, projector @ ((start - x) / scale))
        return x * jnp.exp(jnp.sign(x) * jnp.nan_to_num(change / jnp.maximum(jnp.abs(change * (x != 0)).max(), 1)))

    return lax.fori_loop(0, _LEVELLING_ITERATIONS, improve, jnp.where(live, other, 0))


def has_totals(equations: Equations, params: Leaves, start: Array, live: Array, other: Array) -> Array:
    projector, scale = laws(equations, params, start, live)
    return jnp.abs(projector @ ((start - other) / scale)).max() <= precision.eps() ** 0.6 * jnp.abs(start / scale).max()


def stabilisation(equations: Equations, params: Leaves, start: Array, live: Array, time_scale: Array) -> Stabilisation:
    """The term that makes the start's own member of each family the attracting one.

    `live` includes species that later die out: what they held at the start stays in the totals.
    """
    projector, scale = laws(equations, params, start, live)
    return Stabilisation(_RESTORING_RATE / time_scale * scale[:, None] * projector / scale, start, _sizes(start), live)
