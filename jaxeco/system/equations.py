"""A model's traced rates, what can be read from their structure, and their form in stepping coordinates.

A state whose rate vanishes with its own density cannot cross zero. It is held as `sign * exp(z)` and
stepped in z; `sign` is 0 for one that is exactly zero. Any other state is its own coordinate.
"""

import copy
import hashlib
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.numerics import precision
from jaxeco.numerics.exponential import bounded_exp
from jaxeco.symbolic import past as lookups
from jaxeco.symbolic import per_capita, vanishing
from jaxeco.symbolic.graph import Graph, Node, ancestors
from jaxeco.symbolic.intervals import Bounds
from jaxeco.symbolic.layout import Layout, Leaves
from jaxeco.symbolic.past import Past
from jaxeco.symbolic.singularities import AtZero, guarding_parameters
from jaxeco.symbolic.switches import Switches
from jaxeco.symbolic.turnover import turnover
from jaxeco.system.delays import Delays
from jaxeco.system.events import Events


def _traced_once(method: Callable[..., Leaves]) -> Callable[..., Leaves]:
    """A step calls the rates thirteen times, which under `jit` takes one trace."""
    jitted = jax.jit(method, static_argnums=0)
    return lambda self, t, x, p, past=None, **more: (jitted if past is None else method)(self, t, x, p, past, **more)


class Defaults(NamedTuple):
    """A model's own numbers, which settle what its structure leaves open, such as the sign of an exponent."""

    starts: tuple[np.ndarray, ...]
    params: tuple[np.ndarray, ...]


class Equations:
    """Everything that compiled code depends on. Equal equations share their compiled programs."""

    def __init__(
        self,
        graph: Graph,
        states: Layout,
        params: Layout,
        defaults: Defaults,
        species: Mapping[str, tuple[str, ...]],
        log: Mapping[str, bool],
        period: float | str | None,
        delays: Delays | None,
        events: Events | None,
    ) -> None:
        self.graph, self.states, self.params, self._period = graph, states, params, period
        self.delays, self.period_name = delays, period if isinstance(period, str) else None
        self.events, self._defaults, count = events, defaults, len(states.names)
        self.state_nodes, self.param_nodes = graph.inputs[1 : 1 + count], graph.inputs[1 + count :]
        self._plans = [
            per_capita.cancelled(graph, rate, state)
            for rate, state in zip(graph.outputs, self.state_nodes, strict=True)
        ]
        self.keeps_sign = tuple(self._vanishes_with_itself(i) for i in range(count))
        self.groups = [states.mask(entries) for entries in species.values()]
        self.logged = self._choose_logs(log)
        described = f"{graph.digest()}{states}{params}{self.logged}{period}{[g.tolist() for g in self.groups]}"
        graphs = [graph]
        if delays is not None:
            graphs += delays.graphs
            described += f"{[g.digest() for g in delays.graphs]}{delays.scripted.tolist()}{delays.derived.tolist()}"
        if events is not None:
            graphs += events.effects
            described += events.described()
        self.fingerprint = hashlib.sha256(described.encode()).hexdigest()[:16]
        self.transparent = all(graph.transparent for graph in graphs)  # the fingerprint sees everything
        self.has_ratios = self._has_ratios(defaults.params)
        self._origin = self.transparent or id(self)

    @cached_property
    def program_key(self) -> str:
        """The fingerprint, with what was read from the defaults and shapes a compiled program."""
        flags = self.keeps_sign, self.has_ratios, self.tells_zero, self.has_slow_limit
        masks = self.restocked, self.is_depleted, self.vanish_together, self._in_divisors
        return f"{self.fingerprint}{flags}{[mask.tolist() for mask in masks]}"

    @property
    def _identity(self) -> tuple[str, int]:
        return self.program_key, self._origin

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self._identity == other._identity

    # Structure

    def _by_node(self, flags: np.ndarray, *, always: bool) -> dict[Node, np.ndarray]:
        leaves = self.states.split(flags)
        past = {node: leaves[node.params["leaf"]] for node in lookups.past_nodes(self.graph) if always}
        return dict(zip(self.state_nodes, leaves, strict=True)) | past

    @cached_property
    def starts_positive(self) -> np.ndarray:
        return np.concatenate([start.ravel() >= 0 for start in self._defaults.starts])

    def _assumed(self, near_zero: bool = False) -> vanishing.Assumed:
        params = {node: x.astype(node.dtype) for node, x in zip(self.param_nodes, self._defaults.params, strict=True)}
        return vanishing.Assumed(params, self._by_node(self.starts_positive, always=True), near_zero)

    def orders(self, zero: np.ndarray, *, always: bool) -> vanishing.Orders:
        """How every value vanishes with the `zero` entries: those of the present, or of the past as well."""
        return vanishing.orders(self.graph, self._by_node(zero, always=always))

    def orders_at_defaults(self, zero: np.ndarray, *, always: bool, near_zero: bool = False) -> vanishing.Orders:
        """As `orders`, but for parameters like the defaults, and not for any."""
        return vanishing.orders(self.graph, self._by_node(zero, always=always), self._assumed(near_zero))

    def limits(self, zero: np.ndarray) -> Bounds:
        """Bounds on every value at the default parameters, when the `zero` entries of the present are zero."""
        return vanishing.limits(self._by_node(zero, always=False), self._assumed())

    def at_zero(self, zero: np.ndarray, params: tuple[np.ndarray, ...] | None = None) -> AtZero:
        values = dict(zip(self.param_nodes, self._defaults.params if params is None else params, strict=True))
        return AtZero(self.graph, self._by_node(zero, always=True), values)

    def _vanishes_with_itself(self, leaf: int) -> bool:
        """An array whose entries all cancel as a plain factor needs only its first one checked."""
        entries, plan, rate = np.arange(self.states.size), self._plans[leaf], self.graph.outputs[leaf]
        own = entries[self.states.slices[leaf]][: None if plan is None or plan.shortfall is not None else 1]
        orders = (self.orders_at_defaults(entries == entry, always=False)[rate].flat[i] for i, entry in enumerate(own))
        return all(order >= 1 - 8 * precision.eps() for order in orders)

    def _choose_logs(self, chosen: Mapping[str, bool]) -> tuple[bool, ...]:
        """The stages of one species share a kind of coordinate, so that they can be rare together."""
        scaled = [self.events is None or self.events.only_scales(i) for i in range(len(self.keeps_sign))]
        logged = self.states.spread(self.keeps_sign) & self.states.spread(scaled)
        for _ in self.groups:
            for group in self.groups:
                logged = np.where(group, logged[group].all(), logged)
            logged = self.states.spread([leaf.all() for leaf in self.states.split(logged)])
        automatic = [bool(leaf.all()) for leaf in self.states.split(logged)]
        return tuple(chosen.get(name, flag) for name, flag in zip(self.states.names, automatic, strict=True))

    @cached_property
    def is_log(self) -> np.ndarray:
        return self.states.spread(self.logged)

    @cached_property
    def is_abundance(self) -> np.ndarray:
        """Entries that can approach zero but not cross it: logs, and the stages of species."""
        return np.any([self.is_log, *self.groups], axis=0)

    @cached_property
    def restocked(self) -> np.ndarray:
        """Entries that a repeating pulse fills even when they are empty."""
        return np.zeros(self.states.size, bool) if self.events is None else self.events.restocked(self._defaults.params)

    @cached_property
    def only_falls(self) -> np.ndarray:
        """Restocked entries whose rate is never positive, as that of a nutrient in a flask is."""
        if not self.restocked.any():
            return self.restocked
        bounds = self.limits(np.zeros(self.states.size, bool))
        return self.restocked & np.concatenate([bounds[rate].high.ravel() <= 0 for rate in self.graph.outputs])

    @cached_property
    def is_depleted(self) -> np.ndarray:
        """Those of them that fall towards zero, and so are used up between pulses."""
        return self.only_falls & self.states.spread(self.keeps_sign) & ~self.is_log

    def _has_ratios(self, params: tuple[np.ndarray, ...]) -> bool:
        """Whether vanishing states are divided by one another, so that their ratios matter at any depth."""
        if any(log and not keeps for log, keeps in zip(self.logged, self.keeps_sign, strict=True)):
            return True
        divides = vanishing.divides_by_vanishing(self.graph, self.orders_at_defaults(self.is_log, always=True))
        return divides or self.at_zero(self.is_log, params).divides

    @cached_property
    def can_vanish(self) -> np.ndarray:
        """The most entries that stay at zero once all of them are there, such as a host and its parasite."""
        sure = (self.is_abundance | self.states.spread(self.keeps_sign)) & ~self.restocked
        zero = ~self.restocked if self.delays is None else ~self.restocked & (sure | ~self.delays.derived)
        while True:
            found = self.orders_at_defaults(zero, always=True)
            fed = np.concatenate([found[rate].ravel() <= 0 for rate in self.graph.outputs]) & zero & ~sure
            if not fed.any():
                return zero
            zero = zero & ~fed

    @cached_property
    def _in_divisors(self) -> np.ndarray:
        """Those of them that make up a divisor which vanishes with them."""
        read = ancestors(self.at_zero(self.can_vanish).zero_divisors)
        return self.can_vanish & self.states.spread([node in read for node in self.state_nodes])

    @property
    def vanish_together(self) -> np.ndarray:
        """The entries that can vanish, if the rates divide by zero there; else none."""
        return self.can_vanish & (self.has_ratios or self._in_divisors.any())

    def underflowed(self, x: Array) -> Array | None:
        """The entries of a divisor, once all are so small that their ratios would be lost outside logs."""
        if self.is_log[self._in_divisors].all():
            return None
        return self._in_divisors & jnp.all(~self._in_divisors | (jnp.abs(x) < precision.tiny() ** 0.9))

    def extremes(self, params: Leaves) -> list[tuple[np.ndarray, ...]]:
        """Sets of parameters that stand for a plain batch wherever a divisor or an exponent may differ in kind from
        its default: with each at its least, at its greatest, and nearest zero. Empty if none does."""
        sets, differs = [list(self._defaults.params) for _ in range(3)], False
        for i in self._guards:
            values = np.asarray(params[i])
            if len(values) and (values := values if values.strides[0] else values[:1]).size:
                for chosen, end in zip(sets, (values.min(0), values.max(0), np.abs(values).min(0)), strict=True):
                    chosen[i] = end
                    differs |= bool(np.any(np.sign(end) != np.sign(self._defaults.params[i])))
        return list(map(tuple, sets)) if differs else []

    @cached_property
    def _guards(self) -> list[int]:
        return guarding_parameters(self.graph)

    def suited_to(self, params: Leaves) -> "Equations":
        """These equations, with ratios kept if a plain batch needs that, as N / (c + N + P) does once c is 0."""
        if self.has_ratios or not any(self.at_zero(self.is_log, each).divides for each in self.extremes(params)):
            return self
        other = copy.copy(self)
        vars(other).pop("program_key", None)
        other.has_ratios = True
        return other

    @cached_property
    def tells_zero(self) -> bool:
        """Whether the rates may take an invader at exactly zero for absent, as `where(N > 0, ...)` does."""
        return self.at_zero(self.is_log).tells_zero

    @cached_property
    def has_slow_limit(self) -> bool:
        return self.at_zero(self.is_abundance).has_slow_limit

    @property
    def is_exact_at_zero(self) -> bool:
        """Whether the per-capita rates of logs are worked out at zero itself, and not at a low density."""
        return not (self.has_ratios or self.tells_zero or self._divides)

    @cached_property
    def reads_time(self) -> bool:
        """Other than to say when a look-up is for."""
        return self.graph.inputs[0] in ancestors(self.graph.outputs, stop=lambda node: node.op == "past")

    @cached_property
    def switches(self) -> Switches:
        return Switches(self.graph)

    @property
    def forced(self) -> bool:
        return self._period is not None

    @property
    def pulsed(self) -> bool:
        return self.events is not None and bool(self.events.effects)

    def period(self, p: Leaves) -> Any:
        return p[self.params.names.index(self._period)] if isinstance(self._period, str) else self._period

    # Values

    @_traced_once
    def rates(self, t: Array, x: Leaves, p: Leaves, past: Past | None = None) -> Leaves:
        """The rates as the user wrote them."""
        values = lookups.run(self.graph, t, x, p, past)
        return tuple(jnp.asarray(values[node]) for node in self.graph.outputs)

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
            flat, signs, alive = map(self.states.join, (z, sign, live))
            logs = _keep_ratios(flat, self.is_log & (signs != 0), alive)
            z = self.states.split(jnp.where(self.is_log, logs, flat))
            sign = tuple(jnp.where(s == 0, 1, s) for s in sign)

        def density(log: Array, sign: Array, live: Array) -> Array:
            x = sign * bounded_exp(jnp.clip(log, -limit, limit))
            return x + jnp.where(live & (sign == 0), math.exp(-limit), 0) if self.tells_zero else x

        return tuple(density(*own) if log else own[0] for log, *own in zip(self.logged, z, sign, live, strict=True))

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
        self, t: Array, x: Leaves, p: Leaves, past: Past | None = None, shortfalls: Leaves | None = None
    ) -> Leaves:
        """The rates of the coordinates: per capita for a log, plain otherwise."""
        values, lifted = lookups.run(self.graph, t, x, p, past), self.lifted(x)
        at_floor = lookups.run(self.graph, t, lifted, p, past) if self._divides else values

        def rate(i: int, node: Node) -> Array:
            plan = self._plans[i]
            if not self.logged[i]:
                return values[node]
            if plan is None:
                return at_floor[node] / lifted[i]
            return plan.value(values, None if shortfalls is None else shortfalls[i])

        return tuple(jnp.broadcast_to(rate(i, node), node.shape) for i, node in enumerate(self.graph.outputs))

    @property
    def _divides(self) -> bool:
        return any(log and plan is None for log, plan in zip(self.logged, self._plans, strict=True))

    @_traced_once
    def turnover(self, t: Array, x: Leaves, p: Leaves, past: Past | None = None) -> Leaves:
        """The gross counterpart of `field`."""
        lifted = self.lifted(x)
        gross = turnover(self.graph, lookups.run(self.graph, t, lifted, p, past))
        return tuple(
            gross[node] / jnp.abs(leaf) if log else jnp.asarray(gross[node])
            for node, leaf, log in zip(self.graph.outputs, lifted, self.logged, strict=True)
        )


def _keep_ratios(z: Array, present: Array, live: Array) -> Array:
    """Logs moved into range without changing any ratio that rounding can see.

    Below 1e-31, each gap between one log and the next lower is narrowed to at most a factor of 1e-17.
    A zero that is `live`, an invader, goes one such gap below them all, and any other zero lower still.
    """
    bottom = math.log(precision.tiny())
    top, widest = 0.1 * bottom, 4 - math.log(precision.eps())
    low = jnp.where(present & (z < top), z, top)
    order = jnp.arange(z.size)
    above = (low[None, :] > low[:, None]) | ((low[None, :] == low[:, None]) & (order[None, :] < order[:, None]))
    gaps = jnp.minimum(jnp.min(jnp.where(above, low[None, :], top), axis=1) - low, widest)
    narrowed = top - gaps - jnp.sum(jnp.where(above, gaps[None, :], 0), axis=1)
    logs = jnp.where(present, jnp.where(z < top, narrowed, z), top - jnp.sum(gaps) - widest)
    return jnp.where(present | live, jnp.maximum(logs, 0.39 * bottom), 0.455 * bottom)
