"""What can be read from a model's traced rates without running them: which states are logs, which can vanish."""

import copy
import hashlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxeco.numerics import precision
from jaxeco.symbolic import past as lookups
from jaxeco.symbolic import per_capita, vanishing
from jaxeco.symbolic.graph import Graph, Node, ancestors
from jaxeco.symbolic.intervals import Bounds
from jaxeco.symbolic.layout import Layout, Leaves
from jaxeco.symbolic.singularities import AtZero, guarding_parameters
from jaxeco.symbolic.surfaces import Surfaces
from jaxeco.symbolic.switches import Switches
from jaxeco.symbolic.timetable import Timetable
from jaxeco.system.events import Events
from jaxeco.system.forms import Form
from jaxeco.system.noise.traced import TracedNoise


class Defaults(NamedTuple):
    """A model's own numbers, which settle what its structure leaves open, such as the sign of an exponent."""

    starts: tuple[np.ndarray, ...]
    params: tuple[np.ndarray, ...]


class Structure:
    """Everything that compiled code depends on. Equal structures share their compiled programs."""

    is_discrete: ClassVar[bool] = False  # time passes in whole steps

    def __init__(
        self,
        graph: Graph,
        states: Layout,
        params: Layout,
        defaults: Defaults,
        species: Mapping[str, tuple[str, ...]],
        log: Mapping[str, bool],
        period: float | str | None,
        form: Form,
        events: Events | None,
        noise: TracedNoise | None = None,
    ) -> None:
        self.graph, self.states, self.params, self._period = graph, states, params, period
        self.form, self.period_name = form, period if isinstance(period, str) else None
        self.events, self.noise, self._defaults, count = events, noise, defaults, len(states.names)
        self.state_nodes, self.param_nodes = graph.inputs[1 : 1 + count], graph.inputs[1 + count :]
        self._plans = [
            per_capita.cancelled(graph, rate, state)
            for rate, state in zip(graph.outputs, self.state_nodes, strict=True)
        ]
        self.keeps_sign = tuple(self._vanishes_with_itself(i) for i in range(count))
        self.groups = [states.mask(entries) for entries in species.values()]
        self.logged = self._choose_logs(log)
        described = f"{graph.digest()}{states}{params}{self.logged}{period}{[g.tolist() for g in self.groups]}"
        graphs, described = [graph, *form.graphs], described + form.described()
        if events is not None:
            graphs += [*events.effects, *events.conditions]
            described += events.described()
        if noise is not None:
            graphs, described = graphs + noise.graphs, described + noise.described()
        self.fingerprint = hashlib.sha256(described.encode()).hexdigest()[:16]
        self.transparent = all(graph.transparent for graph in graphs)  # the fingerprint sees everything
        self.has_ratios = self._has_ratios(defaults.params)
        self._origin = self.transparent or id(self)

    @cached_property
    def program_key(self) -> str:
        """The fingerprint, with what was read from the defaults and shapes a compiled program."""
        flags = self.keeps_sign, self.has_ratios, self.tells_zero, self.has_slow_limit
        masks = self.restocked, self.is_depleted, self.vanish_together, self.in_divisors
        return f"{self.fingerprint}{flags}{[mask.tolist() for mask in masks]}"

    @property
    def _identity(self) -> tuple[str, int]:
        return self.program_key, self._origin

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._identity == other._identity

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

    def _may_be_logged(self) -> np.ndarray:
        """The entries that no rate, pulse or noise can take through zero."""
        scaled = [self.events is None or self.events.only_scales(i) for i in range(len(self.keeps_sign))]
        has_proportional_noise = True if self.noise is None else self.noise.own_orders >= 1
        return self.states.spread(self.keeps_sign) & self.states.spread(scaled) & has_proportional_noise

    def _choose_logs(self, chosen: Mapping[str, bool]) -> tuple[bool, ...]:
        """The stages of one species share a kind of coordinate, so that they can be rare together."""
        logged = self._may_be_logged()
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
    def must_stay_positive(self) -> np.ndarray:
        """The entries outside logs that noise must not take below zero."""
        if self.noise is None:
            return np.zeros(self.states.size, bool)
        mortal = self.events is not None and self.events.mortal.any(axis=0)
        return (self.is_abundance | mortal | self.noise.declared_positive) & ~self.noise.declared_signed & ~self.is_log

    @cached_property
    def has_noise_at_zero(self) -> bool:
        """Whether the white noise of some species vanishes more slowly than the species does."""
        if self.noise is None or (diffusion := self.noise.diffusion) is None:
            return False
        return any(not (diffusion.order(group, self._defaults.params)[group] >= 1).all() for group in self.groups)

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
        zero = ~self.restocked & (sure | ~self.form.derived)
        while True:
            found = self.orders_at_defaults(zero, always=True)
            fed = np.concatenate([found[rate].ravel() <= 0 for rate in self.graph.outputs]) & zero & ~sure
            if not fed.any():
                return zero
            zero = zero & ~fed

    @cached_property
    def in_divisors(self) -> np.ndarray:
        """Those of them that make up a divisor which vanishes with them."""
        read = ancestors(self.at_zero(self.can_vanish).zero_divisors)
        return self.can_vanish & self.states.spread([node in read for node in self.state_nodes])

    @property
    def has_plain_divisors(self) -> bool:
        """Whether some of those are not stepped in logs."""
        return not self.is_log[self.in_divisors].all()

    @property
    def vanish_together(self) -> np.ndarray:
        """The entries that can vanish, if the rates divide by zero there; else none."""
        return self.can_vanish & (self.has_ratios or self.in_divisors.any())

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

    def suited_to(self, params: Leaves) -> Self:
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

    @property
    def _divides(self) -> bool:
        """Whether some per-capita rate has to be worked out as the rate over the density."""
        return any(log and plan is None for log, plan in zip(self.logged, self._plans, strict=True))

    @cached_property
    def reads_time(self) -> bool:
        """Other than to say when a look-up is for."""
        by_rates = self.graph.inputs[0] in ancestors(self.graph.outputs, stop=lambda node: node.op == "past")
        return by_rates or (self.events is not None and self.events.triggers_read_time)

    @cached_property
    def switches(self) -> Switches:
        return Switches(self.graph, self.timetable.nodes)

    @cached_property
    def surfaces(self) -> Surfaces:
        return Surfaces(self.graph, self.switches.nodes)

    @cached_property
    def may_run_out(self) -> np.ndarray:
        """Entries whose rate vanishes with them, but as a power that is below one or, in logs, may be."""
        entries, flags = np.arange(self.states.size), []
        for part, rate, plan, log in zip(self.states.slices, self.graph.outputs, self._plans, self.logged, strict=True):
            if log or not any(node.op in ("pow", "sqrt", "cbrt") for node in ancestors([rate])):
                flags += [log and plan is not None and plan.shortfall is not None] * rate.size
                continue
            orders = (self.orders_at_defaults(entries == entry, always=False)[rate] for entry in entries[part])
            flags += [0 < order.flat[i] < np.inf for i, order in enumerate(orders)]
        return np.array(flags, bool)

    @cached_property
    def timetable(self) -> Timetable:
        return Timetable(self.graph)

    @property
    def forced(self) -> bool:
        return self._period is not None

    @property
    def is_strobed(self) -> bool:
        """Whether the clock ends a lap, so that even a steady state is a cycle."""
        return self.forced or self.is_discrete

    def lap_time(self, p: Leaves) -> Any:
        """The forcing period; else one step of a map, or None."""
        return 1.0 if self.is_discrete and not self.forced else self.period(p)

    @property
    def pulsed(self) -> bool:
        return self.events is not None and bool(self.events.effects)

    def period(self, p: Leaves) -> Any:
        """That of the forcing, or None."""
        return p[self.params.names.index(self._period)] if isinstance(self._period, str) else self._period
