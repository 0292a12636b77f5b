"""`TracedNoise`: a model's environments and white noise, checked and traced.

To the graphs, each variable of the environment is one more parameter, after the user's own. A run sets its value.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxeco.errors import InputError
from jaxeco.numerics import precision
from jaxeco.symbolic import per_capita, vanishing
from jaxeco.symbolic.graph import Graph, ancestors, parameter_nodes, state_nodes
from jaxeco.symbolic.layout import Layout, Leaves
from jaxeco.symbolic.tracing import trace_diffusion
from jaxeco.system.domains import Domain
from jaxeco.system.noise import checks
from jaxeco.system.noise.sources import Gaussian, Markov, Resample, Source, White


class Environment:
    """The variables by name, each with a `typical` value."""

    def __init__(self, given: object, params: Mapping[str, np.ndarray], owner: str, *, discrete: bool) -> None:
        example = 'environment={"E": je.noise.Gaussian(sd=0.2, timescale=5)}'
        if not isinstance(given, Mapping | None):
            raise InputError(f"environment must be a dict by name, as in {example}")
        self.sources: dict[str, Source] = dict(given or {})
        self.typical: dict[str, np.ndarray] = {}
        for name, source in self.sources.items():
            if not isinstance(name, str) or not name or "[" in name:
                raise InputError(f"in environment: {name!r} cannot be a name; use text without '['")
            if not isinstance(source, Gaussian | Markov | Resample):
                advice = "give White as diffusion=" if isinstance(source, White) else f"write {example}"
                raise InputError(f"the environment {name!r} must be a Gaussian, Markov or Resample; {advice}")
            place = f"the environment {name!r}"
            values = checks.resolved(source, params, place, owner, discrete=discrete)
            self.typical[name] = checks.typical_value(source, values, place, discrete=discrete)
        self.layout = Layout(tuple(self.typical), tuple(value.shape for value in self.typical.values()))

    @property
    def whole_numbers(self) -> list[str]:
        return [name for name, source in self.sources.items() if isinstance(source, Markov)]


class Diffusion:
    """White noise: the `graph` has the inputs of the rates, and gives each state's factor of dW."""

    def __init__(self, source: White, function: Callable[..., Any], states: Layout, params: Layout, owner: str) -> None:
        self.source, self._states = source, states
        self.graph, names = trace_diffusion(function, states, params, owner)
        self.noisy = states.mask(names)
        self._plans = [
            per_capita.cancelled(self.graph, output, state)
            for output, state in zip(self.graph.outputs, state_nodes(self.graph), strict=True)
        ]

    def order(self, zero: np.ndarray, defaults: tuple[np.ndarray, ...]) -> np.ndarray:
        """How fast each entry's noise vanishes with the `zero` entries."""
        nodes, positive = state_nodes(self.graph), self._states.split(np.ones(self._states.size, bool))
        values = {node: x.astype(node.dtype) for node, x in zip(parameter_nodes(self.graph), defaults, strict=True)}
        assumed = vanishing.Assumed(values, dict(zip(nodes, positive, strict=True)))
        found = vanishing.orders(self.graph, dict(zip(nodes, self._states.split(zero), strict=True)), assumed)
        return np.concatenate([found[output].ravel() for output in self.graph.outputs])

    def own_orders(self, defaults: tuple[np.ndarray, ...]) -> np.ndarray:
        """How fast each entry's noise vanishes with that entry; 1 if it has none, or is in proportion."""
        entries, is_plain_factor = np.arange(self._states.size), [plan and not plan.shortfall for plan in self._plans]
        known = self._states.spread(list(map(bool, is_plain_factor))) | ~self.noisy
        return np.array([1 if known[i] else np.nan_to_num(self.order(entries == i, defaults)[i]) for i in entries])

    def is_additive(self, logged: tuple[bool, ...]) -> bool:
        """Whether no state affects the noise in the stepping coordinates."""
        nodes = [
            plan.node if log and plan else output
            for log, plan, output in zip(logged, self._plans, self.graph.outputs, strict=True)
        ]
        return set(ancestors(nodes)).isdisjoint(state_nodes(self.graph))

    def strengths(self, t: ArrayLike, x: Leaves, p: Leaves, logged: tuple[bool, ...] | None = None) -> Leaves:
        """Per capita for the `logged` states, whose densities must be held off zero."""
        values = self.graph.run([jnp.asarray(t, precision.real()), *x, *p])

        def strength(i: int) -> Array:
            plan, output = self._plans[i], self.graph.outputs[i]
            if logged is None or not logged[i]:
                return jnp.asarray(values[output])
            return jnp.broadcast_to(values[output] / x[i] if plan is None else plan.value(values, None), output.shape)

        return tuple(map(strength, range(len(x))))


class TracedNoise:
    """`params` are the user's, followed by the environment's variables, and `defaults` their values."""

    def __init__(
        self,
        environment: Environment,
        diffusion: Diffusion | None,
        states: Layout,
        params: Layout,
        defaults: tuple[np.ndarray, ...],
        declared: Mapping[str, Domain],
    ) -> None:
        self.environment, self.diffusion, self._params = environment, diffusion, params
        self.sources = [*environment.sources.values(), *([] if diffusion is None else [diffusion.source])]
        self.own_orders = np.ones(states.size) if diffusion is None else diffusion.own_orders(defaults)
        self.declared_positive = states.spread([name in declared and declared[name].low >= 0 for name in states.names])
        self.declared_signed = states.spread([name in declared and declared[name].low < 0 for name in states.names])

    def value(self, argument: Any, p: Leaves) -> Array:
        """Of a source's argument."""
        given = p[self._params.names.index(argument)] if isinstance(argument, str) else argument
        return jnp.asarray(given, precision.real())

    def with_environment(self, p: Leaves, values: Leaves) -> Leaves:
        return (*p[: len(p) - len(values)], *values)

    def environment_in(self, p: tuple[Any, ...]) -> tuple[Any, ...]:
        return p[len(p) - len(self.environment.sources) :]

    def variance(self, strengths: Float[Array, "... n"], p: Leaves) -> Array:
        """Per unit of time, of the sum of the entries' white noise."""
        assert self.diffusion is not None
        own, correlation = strengths[..., self.diffusion.noisy], self.value(self.diffusion.source.correlation, p)
        if correlation.shape:
            return jnp.sum(own @ correlation * own, axis=-1)
        return (1 - correlation) * jnp.sum(own**2, axis=-1) + correlation * own.sum(axis=-1) ** 2

    def named_by(self, kind: type[Source] = Source, argument: str | None = None) -> np.ndarray:
        """Which parameters are arguments of such sources."""
        given = [pair for source in self.sources if isinstance(source, kind) for pair in source.arguments.items()]
        names = [value for name, value in given if isinstance(value, str) and argument in (None, name)]
        return np.array([name in names for name in self._params.names], bool)

    def parameters_read(self) -> np.ndarray:
        if self.diffusion is None:
            return self.named_by()
        graph = self.diffusion.graph
        return self.named_by() | np.array([node in graph.nodes for node in parameter_nodes(graph)], bool)

    def domain(self, parameter: str, *, discrete: bool) -> Domain:
        """What its use as an argument allows a parameter to be."""
        for source in self.sources:
            for argument, given in source.arguments.items():
                if isinstance(given, str) and given == parameter:
                    return checks.domain_of(source, argument, discrete=discrete)
        return Domain()

    @cached_property
    def has_gaussian(self) -> bool:
        return any(isinstance(source, Gaussian | White) for source in self.sources)

    @property
    def graphs(self) -> list[Graph]:
        return [] if self.diffusion is None else [self.diffusion.graph]

    def described(self) -> str:
        """Its part of the model's fingerprint."""
        spelt = lambda source: (type(source).__name__, [np.asarray(x).tolist() for x in source.arguments.values()])
        masks = [self.declared_positive, self.declared_signed, self.own_orders]
        white = [] if self.diffusion is None else [self.diffusion.graph.digest(), self.diffusion.noisy.tolist()]
        return f"{list(map(spelt, self.sources))}{[mask.tolist() for mask in masks]}{white}"
