"""A model's traced rates in stepping coordinates.

A state whose rate vanishes with its own density cannot cross zero. It is held as `sign * exp(z)` and
stepped in z; `sign` is 0 for one that is exactly zero. Any other state is its own coordinate.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxeco.numerics import precision
from jaxeco.numerics.batched import select
from jaxeco.numerics.exponential import bounded_exp
from jaxeco.symbolic import past as lookups
from jaxeco.symbolic.graph import Node
from jaxeco.symbolic.layout import Leaves
from jaxeco.symbolic.past import Past
from jaxeco.symbolic.per_capita import PerCapita
from jaxeco.symbolic.turnover import turnover
from jaxeco.system.structure import Structure

# Where ratios matter, as shares of the smallest number's log. A product of two such densities is still a number.
_DEEPEST_PRESENT, _DEPTH_OF_ABSENT = 0.39, 0.455
# The same for states that are not stepped in logs: 1e-135, which leaves room below an invader's trace.
_DEEPEST_PLAIN = 0.44


def _traced_once(method: Callable[..., Leaves]) -> Callable[..., Leaves]:
    """A step calls the rates thirteen times, which under `jit` takes one trace."""
    jitted = jax.jit(method, static_argnums=0)
    return lambda self, t, x, p, past=None, **more: (jitted if past is None else method)(self, t, x, p, past, **more)


class Equations(Structure):
    """The arguments are the time, the densities and the parameters, each state and parameter its own array."""

    def rates(self, t: ArrayLike, x: Leaves, p: Leaves, past: Past | None = None) -> Leaves:
        """Of the densities."""
        return self.as_written(t, x, p, past)

    def growth(self, written: Array, x: Array) -> Array:
        """Per capita, from a density and what the user's function gives for it."""
        return written / x

    @property
    def _stepped_plans(self) -> list[PerCapita | None]:
        return self._plans

    @_traced_once
    def as_written(self, t: ArrayLike, x: Leaves, p: Leaves, past: Past | None = None) -> Leaves:
        """What the user's function gives."""
        values = lookups.run(self.graph, t, x, p, past)
        return tuple(jnp.asarray(values[node]) for node in self.graph.outputs)

    def rates_without(self, absent: Array, t: ArrayLike, x: Array, p: Leaves) -> Array:
        """The user's rates at a flat state without the `absent` entries, even if those are divided by one another."""
        stand_in = precision.tiny() ** _DEPTH_OF_ABSENT if self.vanish_together.any() else 0
        rates = self.states.join(self.rates(t, self.states.split(jnp.where(absent, stand_in, x)), p))
        return jnp.where(absent | (_is_of_absent(rates) & bool(stand_in)), 0, rates)

    def encode(self, x: Array) -> tuple[Array, Array]:
        """Coordinates and signs of a flat state. A zero is its own sign, which keeps its derivative."""
        usable = self.is_log & (x != 0)
        z = jnp.where(self.is_log, jnp.log(jnp.abs(jnp.where(usable, x, 1))), x)
        return z, jnp.where(usable, jnp.sign(x), jnp.where(self.is_log, x, 1))

    def decode(self, z: Array, sign: Array) -> Array:
        log = jnp.minimum(jnp.where(self.is_log, z, 0), precision.log_limit())
        return jnp.where(self.is_log, sign * jnp.exp(log), z)

    def densities(self, z: Leaves, sign: Leaves, live: Leaves) -> Leaves:
        """The states as the rates see them: never an underflowed zero, whose powers have no derivative."""
        limit = precision.log_limit()
        if self.has_ratios:
            z, sign = self._with_ratios_kept(z, sign, live)
        elif self.has_plain_divisors:  # once those are exactly zero, the logs are divided by one another
            only_logs_left = ~jnp.any(self.in_divisors & ~self.is_log & (self.states.join(z) != 0))
            z, sign = select(only_logs_left, self._with_ratios_kept(z, sign, live), (tuple(z), tuple(sign)))

        def density(log: Array, sign: Array, live: Array) -> Array:
            x = sign * bounded_exp(jnp.clip(log, -limit, limit))
            return x + jnp.where(live & (sign == 0), math.exp(-limit), 0) if self.tells_zero else x

        return tuple(density(*own) if log else own[0] for log, *own in zip(self.logged, z, sign, live, strict=True))

    def _with_ratios_kept(self, z: Leaves, sign: Leaves, live: Leaves) -> tuple[Leaves, Leaves]:
        flat, signs, alive = map(self.states.join, (z, sign, live))
        logs = _keep_ratios(flat, self.is_log & (signs != 0), alive)
        return self.states.split(jnp.where(self.is_log, logs, flat)), tuple(jnp.where(s == 0, 1, s) for s in sign)

    def shortfalls(self, z: Leaves, sign: Leaves) -> Leaves | None:
        """By how much each log lies below that of its `densities`, if some power needs to know."""
        if self.has_ratios or all(plan is None or plan.shortfall is None for plan in self._plans):
            return None
        below = lambda leaf, s: jnp.where(s == 0, -jnp.inf, jnp.minimum(leaf + precision.log_limit(), 0))
        return tuple(map(below, z, sign))

    def lifted(self, x: Leaves) -> Leaves:
        """Densities held off zero, so that rate / density is the per-capita rate however low they go."""
        floor = 0 if self.has_ratios else precision.trace()
        return tuple(
            leaf + jnp.where(jnp.abs(leaf) < floor, floor, 0) if log else leaf
            for leaf, log in zip(x, self.logged, strict=True)
        )

    @_traced_once
    def field(
        self,
        t: ArrayLike,
        x: Leaves,
        p: Leaves,
        past: Past | None = None,
        shortfalls: Leaves | None = None,
        sides: Array | None = None,
    ) -> Leaves:
        """The rates of the coordinates: per capita for a log, plain otherwise."""
        held = None if sides is None else self.surfaces.held(sides)
        values, lifted = lookups.run(self.graph, t, x, p, past, held), self.lifted(x)
        at_floor = lookups.run(self.graph, t, lifted, p, past, held) if self._divides else values

        def rate(i: int, node: Node) -> Array:
            plan = self._stepped_plans[i]
            if not self.logged[i]:
                return self._without_share_of_absent(values[node], x[i])
            if plan is None:
                return at_floor[node] / lifted[i]
            return plan.value(values, None if shortfalls is None else shortfalls[i])

        rates = tuple(jnp.broadcast_to(rate(i, node), node.shape) for i, node in enumerate(self.graph.outputs))
        if self.noise is None or self.noise.diffusion is None:
            return rates
        strengths = self.noise.diffusion.strengths(t, lifted, p, self.logged)  # for Ito's correction
        return tuple(own - b**2 / 2 if log else own for own, b, log in zip(rates, strengths, self.logged, strict=True))

    def _without_share_of_absent(self, rate: Array, x: Array) -> Array:
        """Where ratios are kept, an absent species has a density, and must not be all that moves a plain state."""
        if not (self.has_ratios or self.has_plain_divisors):
            return jnp.asarray(rate)
        is_negligible = (x == 0) | (jnp.abs(rate) < math.exp(precision.log_negligible()) * jnp.abs(x))
        return rate - jax.lax.stop_gradient(jnp.where(_is_of_absent(rate) & is_negligible, rate, 0))

    def underflowed(self, x: Array) -> Array | None:
        """The entries of a divisor, once all are so small that their products would soon be lost outside logs.

        Logs beside others that are exactly zero keep their ratios: see `densities`.
        """
        if not self.has_plain_divisors:
            return None
        all_small = jnp.all(~self.in_divisors | (jnp.abs(x) < precision.tiny() ** _DEEPEST_PLAIN))
        has_ratio = jnp.any(self.in_divisors & ~self.is_log & (x != 0))
        return self.in_divisors & all_small & (has_ratio | ~self.is_log)

    @_traced_once
    def turnover(self, t: ArrayLike, x: Leaves, p: Leaves, past: Past | None = None) -> Leaves:
        """The gross counterpart of `field`."""
        lifted = self.lifted(x)
        gross = turnover(self.graph, lookups.run(self.graph, t, lifted, p, past))
        return tuple(
            gross[node] / jnp.abs(leaf) if log else self._without_share_of_absent(gross[node], leaf)
            for node, leaf, log in zip(self.graph.outputs, lifted, self.logged, strict=True)
        )


def _is_of_absent(rate: Array) -> Array:
    """Whether a rate is so small that only the stand-in density of an absent species can have made it."""
    return jnp.abs(rate) < precision.tiny() ** ((_DEEPEST_PRESENT + _DEPTH_OF_ABSENT) / 2)


def _keep_ratios(z: Array, present: Array, live: Array) -> Array:
    """Logs moved into range without changing any ratio that rounding can see.

    Below 1e-31, each gap between one log and the next lower is narrowed to at most a factor of 1e-17.
    A zero that is `live`, an invader, goes one such gap below them all, and any other zero lower still.
    """
    bottom = math.log(precision.tiny())
    top, widest = precision.log_negligible(), 4 - math.log(precision.eps())
    low = jnp.where(present & (z < top), z, top)
    order = jnp.arange(z.size)
    above = (low[None, :] > low[:, None]) | ((low[None, :] == low[:, None]) & (order[None, :] < order[:, None]))
    gaps = jnp.minimum(jnp.min(jnp.where(above, low[None, :], top), axis=1) - low, widest)
    narrowed = top - gaps - jnp.sum(jnp.where(above, gaps[None, :], 0), axis=1)
    logs = jnp.where(present, jnp.where(z < top, narrowed, z), top - jnp.sum(gaps) - widest)
    return jnp.where(present | live, jnp.maximum(logs, _DEEPEST_PRESENT * bottom), _DEPTH_OF_ABSENT * bottom)
