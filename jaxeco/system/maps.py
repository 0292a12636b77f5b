"""What a map has beyond a differential equation: its function gives next values, and its lags are whole steps."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxeco.errors import InputError
from jaxeco.symbolic import past as lookups
from jaxeco.symbolic.graph import Graph
from jaxeco.symbolic.host import Evaluation
from jaxeco.symbolic.layout import Layout, Leaves
from jaxeco.symbolic.logarithm import logarithm
from jaxeco.symbolic.past import Past
from jaxeco.system.delays import Delays
from jaxeco.system.equations import Equations
from jaxeco.system.events import Events
from jaxeco.system.structure import Defaults

LONGEST_LAG = 256  # steps; each adds a row and a column to the Jacobian of every state whose past is read
# A state is stepped in logs if its next value is negative at none of so many states, which lie within so many e-folds
# of the start. Should that happen all the same, a run ends with a status.
_SAMPLES, _SPREADS = 24, (2, 8, 30)


def _evaluated(
    graph: Graph, t: float, x: tuple[Any, ...], params: tuple[np.ndarray, ...], past: tuple[Any, ...]
) -> Evaluation:
    given = dict(zip(graph.inputs, [t, *x, *params], strict=True))
    given |= {node: np.broadcast_to(past[node.params["leaf"]], node.shape) for node in lookups.past_nodes(graph)}
    return Evaluation(given)


def check_whole_times(period: float | str | None, events: Events | None, params: Mapping[str, np.ndarray]) -> None:
    if events is not None and events.conditions:
        raise InputError("in a map, write a rule at a threshold with jnp.where; a pulse takes at= or every=")
    schedules = [] if events is None else events.schedules[: len(events.timed_effects)]
    for time in [period, *(field for schedule in schedules for field in schedule[:2])]:
        if time is not None and np.any((value := params[time] if isinstance(time, str) else time) % 1):
            raise InputError(f"in a map, the period and the times of pulses must be whole numbers, not {value}")


class Lags(Delays):
    """The form of a map, which may have no look-ups at all."""

    def __init__(
        self, graph: Graph, states: Layout, history: Graph | None, scripted: list[str], defaults: Defaults
    ) -> None:
        super().__init__(graph, states, history, scripted, None, [], [])
        values = _evaluated(graph, 0, defaults.starts, defaults.params, defaults.starts)
        lags = -np.concatenate([np.zeros(1), *(values[node].ravel() for node in lookups.time_nodes(graph))])
        if (wrong := lags[(lags % 1 != 0) | (lags < 0) | (lags > LONGEST_LAG)]).size:
            raise InputError(
                f"in a map, past() must look back a whole number of steps from 0 to {LONGEST_LAG}, as in "
                f"past(t - 1); here it looks back {wrong[0]:g}"
            )
        self.longest = max(int(lags.max()), 1) if self.count else 0  # at the defaults

    def described(self) -> str:
        return f"map{self.longest}{super().described()}"

    def shown(self) -> dict[str, str]:
        return {"time": "discrete"} | (super().shown() if self.count else {})


class MapEquations(Equations):
    """Here a rate is the change in one step. For a log, that is the log of the factor by which it grows."""

    is_discrete = True

    def _may_be_logged(self) -> np.ndarray:
        random, layout, stays_positive = np.random.default_rng(0), self.states, np.ones(self.states.size, bool)
        start = np.concatenate([value.ravel() for value in self._defaults.starts])
        for step in range(_SAMPLES if any(self.keeps_sign) else 0):
            e_folds = _SPREADS[step % len(_SPREADS)] * random.uniform(-1, 1, (2, layout.size))
            x, past = np.where(start == 0, 1, start) * np.exp(e_folds if step else e_folds * 0 + max(_SPREADS))
            values = _evaluated(self.graph, step, layout.split(x), self._defaults.params, layout.split(past))
            stays_positive &= ~(np.concatenate([values[node].ravel() for node in self.graph.outputs]) * np.sign(x) < 0)
        return super()._may_be_logged() & stays_positive

    @cached_property
    def _stepped_plans(self) -> list[Any]:
        return [plan and plan._replace(node=logarithm(self.graph, plan.node)) for plan in self._plans]

    def one_step(
        self, t: ArrayLike, x: Leaves, p: Leaves, past: Past | None = None, shortfalls: Leaves | None = None
    ) -> Leaves:
        """The change in each log, and the next value of any other state."""
        values = super().field(t, x, p, past, shortfalls=shortfalls)
        is_factor = [log and plan is None for log, plan in zip(self.logged, self._plans, strict=True)]
        return tuple(jnp.log(value) if flag else value for value, flag in zip(values, is_factor, strict=True))

    def field(self, t: ArrayLike, x: Leaves, p: Leaves, past: Past | None = None, **more: Any) -> Leaves:
        values = self.one_step(t, x, p, past, **more)
        return tuple(new if log else new - old for new, old, log in zip(values, x, self.logged, strict=True))

    def rates(self, t: ArrayLike, x: Leaves, p: Leaves, past: Past | None = None) -> Leaves:
        return tuple(map(jnp.subtract, self.as_written(t, x, p, past), x))

    def turnover(self, t: ArrayLike, x: Leaves, p: Leaves, past: Past | None = None) -> Leaves:
        """Each step replaces the whole of a state."""
        gross = zip(super().turnover(t, x, p, past), x, self.logged, strict=True)
        return tuple(jnp.ones_like(old) if log else new + jnp.abs(old) for new, old, log in gross)

    def growth(self, written: Array, x: Array) -> Array:
        return jnp.log(written / x)
