"""The terms of Ellner, Snyder, Adler & Hooker (2019), from weighted samples of an orbit."""

from collections.abc import Sequence
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.mechanisms.factors import Plan
from jaxeco.symbolic.layout import Leaves

NONLINEARITY, COVARIANCE = "nonlinearity in ", "covariance of "


def _subsets(plan: Plan) -> list[tuple[int, ...]]:
    """Each comes after all of its own subsets."""
    count = len(plan.names)
    return [subset for size in range(count + 1) for subset in combinations(range(count), size)]


def term_names(plan: Plan) -> list[str]:
    names = ["fluctuation-free"]
    for subset in _subsets(plan)[1:]:
        *others, last = (plan.names[i] for i in subset)
        listed = f"{', '.join(others)} and {last}" if others else last
        starts = {1: [NONLINEARITY], 2: ["variances of ", COVARIANCE]}.get(len(subset), ["joint effect of "])
        names += [start + listed for start in starts]
    return names + ["remainder"] * plan.chosen


def _replaced(plan: Plan, sample: Leaves, factors: Sequence[int], source: Leaves) -> Leaves:
    """Whole arrays are swapped where possible, so that what they alone decide is not worked out for every pair."""
    for factor in factors:
        sample = tuple(
            new if mask.all() else jnp.where(mask, new, old) if mask.any() else old
            for mask, new, old in zip(plan.masks(factor), source, sample, strict=True)
        )
    return sample


def split(plan: Plan, samples: Leaves, weights: Float[Array, " samples"], p: Leaves) -> Float[Array, "terms species"]:
    """Each species' mean growth rate, as the sum of the terms that `term_names` lists."""
    average = lambda values: jnp.tensordot(weights, values, 1)
    means = tuple(map(average, samples))

    def varying(factors: Sequence[int], base: Leaves) -> Array:
        return average(jax.vmap(lambda sample: plan.growth(_replaced(plan, base, factors, sample), p))(samples))

    effects: dict[tuple[int, ...], Array] = {}
    terms = []
    for subset in _subsets(plan):
        simpler = sum(effect for part, effect in effects.items() if set(part) < set(subset))
        mean = varying(subset, means) if subset else plan.growth(means, p)
        effects[subset] = mean - simpler
        if len(subset) == 2:
            against = lambda sample, pair=subset: varying(pair[1:], _replaced(plan, means, pair[:1], sample))
            independent = average(lax.map(against, samples))
            terms += [independent - simpler, mean - independent]
        else:
            terms.append(effects[subset])
    if plan.chosen:
        terms.append(average(jax.vmap(lambda sample: plan.actual(sample, p))(samples)) - mean)
    return jnp.stack(terms)


def total_of(start: str, names: Sequence[str], terms: Float[Array, "members terms"]) -> Array:
    """The sum of the terms of one sort. Without any it is 0, or NaN for a member without an answer."""
    return terms[:, np.flatnonzero([name.startswith(start) for name in names])].sum(axis=1) + 0 * terms[:, 0]
