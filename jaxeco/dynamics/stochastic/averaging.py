"""Averages over a long run with noise, by the method of batch means, in a memory that does not grow with the run.

A *piece* is as long as a block of the search, and so outlasts the community's memory. A *batch* is one or more pieces.
When an average must go on, neighbouring batches are merged, and the run is doubled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxeco.dynamics.attractors.records import Search
from jaxeco.dynamics.attractors.return_map import whole_laps
from jaxeco.dynamics.stochastic.runs import time_unit
from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics.batched import int32, select, while_any
from jaxeco.numerics.nan_safe import gained
from jaxeco.status import Status
from jaxeco.system.members import Sampling

BATCHES = 64
STANDARD_ERRORS = 4
_MOST_STEPS, _MOST_COSTLY_STEPS = 1 << 24, 1 << 22  # of an average whose length is not given
# By default an average of growth rates goes on until its error is below the first, and below the second times their
# turnover. The first is in the model's own units, and keeps the second decimal of a rate that people quote.
_WANTED_ERROR, _WANTED_SHARE = 0.004, 0.003
_FEWEST_PIECES_DISCARDED = 2
_MERGERS = (1, 2, 4, 8)  # of batches that are too short to be independent
BATCHES_FOR_BIAS = 8


class Batching(NamedTuple):
    piece: Array  # its duration
    per_batch: Array  # pieces, at first
    most_per_batch: Array
    block: Array  # the search's, which a piece falls short of only if the user's duration does


class Observation(NamedTuple):
    """Of one piece."""

    run: PyTree  # at its end
    values: Float[Array, " k"]
    score: Array  # see `Spell`
    status: Array


# From the run, the times at which the piece starts and ends, and whether the member is active.
Observer = Callable[[PyTree, Array, Array, Array], Observation]


class Average(NamedTuple):
    batches: Float[Array, "batches k"]  # their means
    plan: Batching  # with the batches as long as they came to be
    through_switching: Float[Array, " k"]  # zero, with the derivative that comes from the chances of switching
    status: Array

    @property
    def mean(self) -> Float[Array, " k"]:
        return self.batches.mean(axis=0) + self.through_switching

    @property
    def error(self) -> Float[Array, " k"]:
        return error_of(self.batches, self.plan)


class _Averaging(NamedTuple):
    run: PyTree
    done: Array  # pieces; negative while they are still discarded
    per_batch: Array
    sums: Float[Array, "batches k"]
    scores: Float[Array, " 2"]  # at the ends of the two pieces before the last
    weighted: Float[Array, " k+1"]  # sums of the recent score, times each value and times 1
    status: Array


def wanted_error(turnover: Array) -> Array:
    return jnp.minimum(_WANTED_ERROR, _WANTED_SHARE * turnover)


def plan_for(stepper: Stepper, search: Search, sampling: Sampling, fewest_steps: Array | int) -> Batching:
    block, steps = search.recurrence.period, BATCHES * search.recurrence.steps.astype(search.elapsed.dtype)
    most_steps = jnp.where(stepper.is_costly | sampling.sign_suffices, _MOST_COSTLY_STEPS, _MOST_STEPS)
    # Powers of two, so that similar members have equally long runs, and so the same noise.
    pieces = lambda wanted: int32(2 ** jnp.maximum(jnp.round(jnp.log2(wanted / steps)), 0))
    usual = Batching(block, pieces(fewest_steps), pieces(most_steps), block)
    count = jnp.maximum(jnp.round(sampling.duration / BATCHES / block), 1)
    piece = sampling.duration / BATCHES / count
    piece = whole_laps(stepper, piece, nearest=True)
    plan = select(jnp.isnan(sampling.duration), usual, Batching(piece, int32(count), int32(count), block))
    return plan._replace(piece=lax.stop_gradient(plan.piece) * time_unit(stepper.equations, stepper.constants.params))


def error_of(batches: Float[Array, "batches k"], plan: Batching) -> Float[Array, " k"]:
    """Four standard errors. Batches far shorter than a block are merged; failing that, the error is widened."""
    batches, shortness = lax.stop_gradient((batches, plan.block / (plan.piece * plan.per_batch)))

    def from_merged(merger: int) -> Array:
        means = batches.reshape(-1, merger, batches.shape[1]).mean(axis=1)
        students_factor = 1 + 1.25 / (len(means) - 1)  # at two standard errors
        return students_factor * means.std(axis=0, ddof=1) / np.sqrt(len(means))

    error = from_merged(_MERGERS[-1]) * jnp.sqrt(jnp.maximum(shortness / _MERGERS[-1] ** 2, 1))
    for merger in reversed(_MERGERS[:-1]):
        error = jnp.where(shortness <= 2 * merger, from_merged(merger), error)
    return STANDARD_ERRORS * error


def average(
    observe: Observer,
    run: PyTree,
    size: int,
    plan: Batching,
    active: Array,
    is_enough: Callable[[Array, Batching], Array] | None = None,
    *,
    batches: int = BATCHES,
    discarded: Array | None = None,
) -> Average:
    """Of `size` values, over a run that starts at time 0. `is_enough` is shown the batches' means."""
    discarded = pieces_discarded(plan) if discarded is None else discarded

    def one_piece(old: _Averaging, on: Array) -> _Averaging:
        start, end = ((old.done + discarded + more) * plan.piece for more in (0, 1))
        seen, counts = observe(old.run, start, end, on), on & (old.done >= 0)
        row = jnp.maximum(old.done, 0) // old.per_batch
        sums = old.sums.at[row].add(jnp.where(counts, seen.values, 0), mode="drop")
        # What is seen in a piece depends on the switches in it, and in the one before.
        recent = (seen.score - old.scores[0]) * jnp.append(lax.stop_gradient(seen.values), 1)
        scores, status = select(on, (jnp.stack([old.scores[1], seen.score]), seen.status), (old.scores, old.status))
        return _Averaging(
            seen.run, old.done + on, old.per_batch, sums, scores, old.weighted + jnp.where(counts, recent, 0), status
        )

    def is_filling(last: _Averaging) -> Array:
        return active & (last.status == Status.OK) & (last.done < batches * last.per_batch)

    def one_doubling(old: _Averaging, on: Array) -> _Averaging:
        full = while_any(is_filling, one_piece, old)
        if is_enough is None:
            return full
        suffices = is_enough(full.sums / full.per_batch, plan._replace(per_batch=full.per_batch))
        goes_on = on & ~suffices & (full.per_batch < plan.most_per_batch) & (full.status == Status.OK)
        merged = jnp.concatenate([full.sums[::2] + full.sums[1::2], jnp.zeros((batches // 2, size))])
        per_batch, sums = select(goes_on, (2 * full.per_batch, merged), (full.per_batch, full.sums))
        return full._replace(per_batch=per_batch, sums=sums)

    start = _Averaging(
        run, -discarded, plan.per_batch, jnp.zeros((batches, size)), jnp.zeros(2), jnp.zeros(size + 1), int32(Status.OK)
    )
    end = while_any(is_filling, one_doubling, start)
    means = end.sums / end.per_batch
    covariance = (end.weighted[:-1] - lax.stop_gradient(means.mean(axis=0)) * end.weighted[-1]) / end.done
    return Average(means, plan._replace(per_batch=end.per_batch), gained(covariance, jnp.ones(size)), end.status)


def pieces_discarded(plan: Batching) -> Array:
    return jnp.maximum(plan.per_batch, _FEWEST_PIECES_DISCARDED)


def bias_of_grid(found: Average, plan: Batching, finer: Observer, run: PyTree, active: Array) -> Float[Array, " k"]:
    """From the first batches over again, with half the step and the same noise. It allows for an order of only one."""
    size, options = found.batches.shape[1], {"batches": BATCHES_FOR_BIAS, "discarded": pieces_discarded(plan)}
    again = average(finer, run, size, found.plan, active & (found.status == Status.OK), **options)  # type: ignore[arg-type]
    changes = again.batches - found.batches[:BATCHES_FOR_BIAS]
    by_chance = changes.std(axis=0, ddof=1) / np.sqrt(BATCHES_FOR_BIAS)
    return (
        2 * jnp.maximum(jnp.abs(changes.mean(axis=0)) - by_chance, 0) * jnp.where(again.status == Status.OK, 1, jnp.nan)
    )
