"""The slopes of the return map along some directions: exactly, or from the laps of neighbouring starts.

Directions and their images are scaled, and each is an array like an initial condition's rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeco.dynamics.attractors.records import Recurrence
from jaxeco.dynamics.attractors.return_map import Lap
from jaxeco.integrate.records import InitialCondition
from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics import linear, precision
from jaxeco.numerics.batched import directional, int32, nan_unless, select

# From these rows, for as many legs as an earlier lap had.
ReturnMap = Callable[[Array, Recurrence], tuple[InitialCondition, Lap]]

_KRYLOV_SIZE = 12
_ARBITRARY_SHARE = 0.03  # of the first direction; more would leave the miss outside the basis
_COMPARED_ROWS = 33  # of a past: its slow modes are smooth, so these few tell them apart
# A correction of more than this many amplitudes leaves kinks, which shorten the steps until some laps smooth them out.
_LARGE_MOVE, _SMOOTHING_LAPS = 1e-2, 3
# Arnoldi's method stops early once this share is left of its first direction, since all other modes die at once.
_EXHAUSTED = 1e-7
# In roots of the relative tolerance: the error of a multiplier from differences, with a margin of ten or more.
_DIFFERENCE_ERROR = 30


class Slopes(NamedTuple):
    basis: Float[Array, "m rows n"]
    image: Float[Array, "m rows n"]
    age: Array  # in laps since they were taken
    moved: Array  # the scaled distance that the orbit has been moved since then


class SlopedLap(NamedTuple):
    start: Float[Array, "rows n"]  # the one that was given, or where some plain laps took it
    end: InitialCondition
    lap: Lap
    slopes: Slopes


class SlopeRule(ABC):
    """A way to get slopes. It is used through its class, which a kernel can name."""

    is_exact: bool

    @classmethod
    @abstractmethod
    def first(cls, stepper: Stepper, initial: InitialCondition) -> Slopes:
        """What the first lap starts from."""

    @classmethod
    @abstractmethod
    def lap(
        cls,
        stepper: Stepper,
        return_map: ReturnMap,
        initial: InitialCondition,
        size: Array,
        last: Recurrence,
        known: Slopes,
        renew: Array | bool,
    ) -> SlopedLap:
        """One lap and its slopes. Unless asked to `renew` them, a rule may give the `known` ones again."""

    @classmethod
    def compared(cls, rows: Float[Array, "... rows n"]) -> Float[Array, "... some n"]:
        """The rows over which the basis is orthonormal."""
        return rows


class Tangents(SlopeRule):
    """Forward derivatives along every direction, or along those that earlier laps turned towards the slowest modes."""

    is_exact = True

    @classmethod
    def first(cls, stepper: Stepper, initial: InitialCondition) -> Slopes:
        basis = stepper.first_directions(initial)
        return Slopes(basis, basis, int32(0), jnp.zeros(()))

    @classmethod
    def lap(
        cls,
        stepper: Stepper,
        return_map: ReturnMap,
        initial: InitialCondition,
        size: Array,
        last: Recurrence,
        known: Slopes,
        renew: Array | bool,
    ) -> SlopedLap:
        def end_of_lap(rows: Array) -> tuple[Array, tuple[InitialCondition, Lap]]:
            end, result = return_map(rows, last)
            return end.rows, (end, result)

        # A hint of the old basis stands in for any direction that the map has wiped out.
        basis = known.basis if stepper.shooting.is_complete else linear.orthonormal(known.image + 1e-12 * known.basis)
        small, live = stepper.shooting.direction_size, stepper.constants.live
        _, image, (end, result) = directional(end_of_lap, initial.rows, basis * size * live * small)
        return SlopedLap(initial.rows, end, result, Slopes(basis, image / small / size * live, int32(0), jnp.zeros(())))


class _Arnoldi(NamedTuple):
    number: Array  # of the direction whose lap comes next; negative for laps from the start itself
    direction: Float[Array, "rows n"]
    left: Array  # the share of the first direction that the basis does not yet explain
    found: SlopedLap


class NeighbouringLaps(SlopeRule):
    """Arnoldi's method, with a neighbouring start's lap for each product. Slopes are kept for as long as they serve.

    One plain lap is all that is compiled. With a past, that takes a small part of the time that tangents take.
    """

    is_exact = False

    @classmethod
    def first(cls, stepper: Stepper, initial: InitialCondition) -> Slopes:
        nothing = jnp.zeros((_KRYLOV_SIZE, *initial.rows.shape))
        return Slopes(nothing, nothing, int32(0), jnp.zeros(()))

    @classmethod
    def compared(cls, rows: Array) -> Array:
        return lax.slice_in_dim(rows, 0, None, max(rows.shape[-2] // (_COMPARED_ROWS - 1), 1), axis=-2)

    @classmethod
    def error(cls, rtol: Array) -> Array:
        """Of a multiplier."""
        return _DIFFERENCE_ERROR * jnp.sqrt(rtol)

    @classmethod
    def _length(cls, rows: Array) -> Array:
        return jnp.linalg.norm(cls.compared(rows)) + precision.trace()

    @classmethod
    def lap(
        cls,
        stepper: Stepper,
        return_map: ReturnMap,
        initial: InitialCondition,
        size: Array,
        last: Recurrence,
        known: Slopes,
        renew: Array | bool,
    ) -> SlopedLap:
        live, unit = stepper.constants.live, lambda rows: rows / cls._length(rows)
        # This move balances the error of the steps against the bend of the map, which both scale with the amplitude.
        move = jnp.sqrt(stepper.constants.rtol * last.amplitude)
        arbitrary = _ARBITRARY_SHARE * unit(stepper.any_direction(initial))

        def one_lap(old: _Arnoldi) -> _Arnoldi:
            known, is_plain = old.found, old.number < 0
            start = jnp.where(is_plain, known.end.rows, known.start)
            shift = jnp.where(is_plain, 0, move / (jnp.abs(old.direction).max() + precision.trace()))
            like = last._replace(period=known.lap.period, last_leg=known.lap.last_leg)
            end, result = return_map(start + shift * old.direction * size, like)
            change = (end.rows - known.end.rows) / size * live
            # The first direction is the miss, with an arbitrary one that brings out any mode which the miss lacks.
            image = jnp.where(is_plain, unit(change) + arbitrary, change * (nan_unless(result.closed) / shift))
            slot = jnp.maximum(old.number, 0)
            write = lambda table, rows: table.at[slot].set(jnp.where(is_plain, table[slot], rows))
            basis, images = write(known.slopes.basis, old.direction), write(known.slopes.image, image)
            without = lambda i, rest: rest - basis[i] * jnp.sum(cls.compared(basis[i]) * cls.compared(rest))
            rest = lax.fori_loop(0, old.number + 1, without, image)
            slopes = known.slopes._replace(basis=basis, image=images)
            found = SlopedLap(start, select(is_plain, end, known.end), select(is_plain, result, known.lap), slopes)
            return _Arnoldi(old.number + 1, unit(rest), jnp.where(is_plain, 1, old.left * cls._length(rest)), found)

        def going(last: _Arnoldi) -> Array:
            return last.found.lap.closed & (last.number < renew * _KRYLOV_SIZE) & (last.left > _EXHAUSTED)

        clear = lambda i, tables: tuple(table.at[i].set(0) for table in tables)
        tables = lax.fori_loop(0, renew * _KRYLOV_SIZE, clear, known[:2])
        slopes = Slopes(*tables, *select(renew, (int32(0), jnp.zeros(())), known[2:]))
        before = Lap.at(initial.z)._replace(period=last.period, last_leg=last.last_leg, closed=jnp.asarray(True))
        plain_laps = 1 + _SMOOTHING_LAPS * int32(renew & (known.moved > _LARGE_MOVE))
        start = _Arnoldi(
            -plain_laps, jnp.zeros_like(size), jnp.ones(()), SlopedLap(initial.rows, initial, before, slopes)
        )
        return lax.while_loop(going, one_lap, start).found
