"""The terms of Ellner, Snyder, Adler & Hooker (2019), from weighted samples of an orbit."""

from collections.abc import Sequence
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.mechanisms.factors import Partition
from jaxeco.symbolic.layout import Leaves

NONLINEARITY, COVARIANCE = "nonlinearity in ", "covariance of "


def _subsets(partition: Partition) -> list[tuple[int, ...]]:
    """Of the factors. Each comes after all of its own subsets."""
    count = len(partition.names)
    return [subset for size in range(count + 1) for subset in combinations(range(count), size)]


def term_names(partition: Partition) -> list[str]:
    names = ["fluctuation-free"]
    for subset in _subsets(partition)[1:]:
        *others, last = (partition.names[i] for i in subset)
        listed = f"{', '.join(others)} and {last}" if others else last
        prefixes = {1: [NONLINEARITY], 2: ["variances of ", COVARIANCE]}.get(len(subset), ["joint effect of "])
        names += [prefix + listed for prefix in prefixes]
    return names + ["remainder"] * partition.has_remainder + ["pulses"] * partition.equations.pulsed


def _replaced(partition: Partition, sample: Leaves, factors: Sequence[int], source: Leaves) -> Leaves:
    """The sample, with these factors' values taken from `source`.

    Whole arrays are swapped where possible, so that what they alone decide is not worked out for every pair of times.
    """
    for factor in factors:
        sample = tuple(
            new if mask.all() else jnp.where(mask, new, old) if mask.any() else old
            for mask, new, old in zip(partition.masks(factor), source, sample, strict=True)
        )
    return sample


def mean_growth_by_term(
    partition: Partition,
    samples: Leaves,
    weights: Float[Array, " samples"],
    p: Leaves,
    means: Leaves | None = None,
    partners: Leaves | None = None,
) -> Float[Array, "terms species"]:
    """Each species' mean growth rate, as the sum of the terms that `term_names` lists, apart from the pulses.

    If the samples are a small part of a run, it needs the `means` of the whole, and independent `partners` for them.
    """
    average = lambda values: jnp.tensordot(weights, values, 1)
    means = tuple(map(average, samples)) if means is None else means

    def varying(factors: Sequence[int], base: Leaves) -> Array:
        """Mean growth while these factors fluctuate together, and the rest stay as in `base`."""
        return average(
            jax.vmap(lambda sample: partition.growth(_replaced(partition, base, factors, sample), p))(samples)
        )

    effects: dict[tuple[int, ...], Array] = {}
    terms = []
    for subset in _subsets(partition):
        lower_orders = sum(effect for part, effect in effects.items() if set(part) < set(subset))
        mean = varying(subset, means) if subset else partition.growth(means, p)
        effects[subset] = mean - lower_orders
        if len(subset) == 2:
            against = lambda sample, pair=subset: varying(pair[1:], _replaced(partition, means, pair[:1], sample))
            if partners is None:
                independent = average(lax.map(against, samples))
            else:
                paired = jax.vmap(
                    lambda a, b, pair=subset: _replaced(
                        partition, _replaced(partition, means, pair[:1], a), pair[1:], b
                    )
                )
                independent = average(jax.vmap(partition.growth, (0, None))(paired(samples, partners), p))
            terms += [independent - lower_orders, mean - independent]
        else:
            terms.append(effects[subset])
    if partition.has_remainder:
        terms.append(average(jax.vmap(lambda sample: partition.model_growth(sample, p))(samples)) - mean)
    return jnp.stack(terms)


def with_invader_scaled(partition: Partition, samples: Leaves, scale: Float[Array, " samples"]) -> Leaves:
    """The samples with the invader's stages, present and past, multiplied by `scale`."""
    stages, owners = np.flatnonzero(partition.species[0]), partition.inputs.owners[: partition.inputs.densities]
    scaled = (
        leaf * jnp.where(np.isin(owner, stages), scale.reshape(-1, *(1,) * owner.ndim), 1)
        for leaf, owner in zip(samples, owners, strict=False)
    )
    return (*scaled, *samples[len(owners) :])


def total_of(prefix: str, names: Sequence[str], terms: Float[Array, "members terms"]) -> Array:
    """The sum of the terms of one sort. Without any it is 0, or NaN for a member without an answer."""
    return terms[:, np.flatnonzero([name.startswith(prefix) for name in names])].sum(axis=1) + 0 * terms[:, 0]
