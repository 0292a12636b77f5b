"""What is settled before filtering: whether it applies, its coordinates, the noise's sizes, and rows of counts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxeco.errors import InputError, unknown_name
from jaxeco.fitting.filtering.motion import FilterForm
from jaxeco.fitting.problem.design import Design
from jaxeco.fitting.problem.noise import CountingErrors
from jaxeco.fitting.problem.settings import ProcessNoise
from jaxeco.numerics import precision
from jaxeco.symbolic.graph import SEARCH, Node, descendants
from jaxeco.symbolic.past import past_nodes
from jaxeco.system import Model
from jaxeco.system.domains import NONNEGATIVE
from jaxeco.system.equations import Equations
from jaxeco.system.members import numbers
from jaxeco.system.noise.sources import Gaussian

# Rows are padded to a multiple of this, and at least as many are spare, for the times of a curve.
SPARE_ROWS = 32


def is_filtered(model: Model, process_noise: ProcessNoise) -> bool:
    return model.traced.equations.noise is not None or not (process_noise is None or process_noise is False)


def check_filter_applies(model: Model, errors: CountingErrors) -> None:
    equations, events = model.traced.equations, model.traced.equations.events
    for name, source in model.environment.items():
        if not isinstance(source, Gaussian):
            raise InputError(
                f"the environment {name!r} is {type(source).__name__}, and only Gaussian noise can be fitted; use "
                "je.noise.Gaussian, or give the environment as a je.Series if it was measured"
            )
    has_jumps = bool(equations.switches.nodes) or any(node.can_jump for node in _reading_time(equations))
    obstacles = {
        "has lags; write each earlier value as a state of its own": equations.is_discrete
        and past_nodes(equations.graph),
        "has delays; write each as a chain of stages": past_nodes(equations.graph),
        "has rates that jump; smooth the switch, or write it as a pulse": has_jumps and not equations.is_discrete,
        "has a pulse at a threshold; give its times instead": events is not None and events.conditions,
        "has an extinction threshold; leave that out": events is not None and events.mortal.size,
        "has a state that can run out in a finite time; let its use saturate": equations.may_run_out.any(),
    }
    for obstacle, holds in obstacles.items():
        if holds:
            raise InputError(
                f"the filter for process noise cannot follow {model.name}, which {obstacle}, or fit it without noise"
            )
    if errors.family not in ("lognormal", "normal"):
        raise InputError(f"the filter for process noise takes lognormal or normal errors, not {errors.family} ones")
    if model.traced.solver is not None:
        raise InputError("the filter for process noise takes its own steps; leave the solver out")


def _reading_time(equations: Equations) -> list[Node]:
    """Other than the look-ups of a measured series, on whose points the steps end."""
    return [node for node in descendants(equations.graph.nodes, equations.graph.inputs[:1]) if node.op != SEARCH]


def form_of(equations: Equations, design: Design, logged: bool, starts: np.ndarray) -> FilterForm:
    """What is counted in logs is filtered in logs, if it starts above zero in every row of `starts`."""
    counted = np.isin(np.arange(equations.states.size), [i for each in design.observables for i in each.entries])
    in_logs = equations.is_log | (counted & logged & (starts > 0).all(axis=0))
    return FilterForm(equations, tuple(in_logs.tolist()), tuple((equations.is_abundance | (counted & logged)).tolist()))


class AddedNoise(NamedTuple):
    """The sizes of the white noise that `process_noise` adds."""

    names: tuple[str, ...]
    known: list[np.ndarray | Array] | None  # None if they are estimated
    size_of: np.ndarray  # for each entry of the state, which size it has, or -1


def added_noise(model: Model, form: FilterForm, given: ProcessNoise) -> AddedNoise:
    states, size_of = model.traced.states, np.full(model.traced.states.size, -1)
    if given is None or given is False:
        return AddedNoise((), [], size_of)
    if isinstance(given, Mapping):
        for i, name in sorted(enumerate(given), key=lambda item: "[" in str(item[1])):
            if not states.positions(str(name)):
                raise InputError(f"in process_noise: {unknown_name('state', name, states.names, model.name)}")
            size_of[states.positions(str(name))] = i
        return AddedNoise(tuple(f"process_noise_{name}" for name in given), list(map(_one_sd, given.values())), size_of)
    if not (abundances := np.flatnonzero(form.is_amount)).size:
        raise InputError(
            f"no state of {model.name} is known to be an abundance; name its species, or give it diffusion="
        )
    if isinstance(given, str) and given == "each":
        size_of[abundances] = np.arange(abundances.size)
        return AddedNoise(tuple(f"process_noise_{states.entries[i]}" for i in abundances), None, size_of)
    size_of[abundances] = 0
    return AddedNoise(("process_noise",), None if given is True else [_one_sd(given)], size_of)


def _one_sd(given: object) -> np.ndarray | Array:
    if isinstance(given, str | bool) or (sd := numbers(given, "process_noise", NONNEGATIVE)).shape:
        raise InputError(
            f'process_noise must be True, "each", a number, or a dict of numbers by state; not {given!r:.60}'
        )
    return sd


class Rows(NamedTuple):
    """The counts as the filter reads them, with a first axis of experiments."""

    times: np.ndarray
    row: np.ndarray  # for each observation

    @classmethod
    def of(cls, design: Design) -> "Rows":
        repeat = np.zeros(design.values.size, int)  # how many replicates come before
        for _, _, rows in design.series():
            repeat[rows] = np.arange(rows.size) - np.searchsorted(design.time_index[rows], design.time_index[rows])
        row, times = np.zeros_like(repeat), []
        for own, start in zip(design.rows, design.times[:, 0], strict=True):
            keys = np.column_stack([np.append(start, design.time[own]), np.append(0, repeat[own])])
            distinct, which = np.unique(keys, axis=0, return_inverse=True)
            row[own] = which.ravel()[1:]
            times.append(distinct[:, 0])
        width = (most := max(map(len, times))) + -most % SPARE_ROWS + SPARE_ROWS
        return cls(np.array([np.pad(own, (0, width - own.size), constant_values=np.nan) for own in times]), row)

    def spread(self, design: Design, values: np.ndarray, blank: float | bool) -> np.ndarray:
        """A value per observation, along the last axis, laid out by experiment, row and observable."""
        table = np.full((*values.shape[:-1], *self.times.shape, len(design.observables)), blank)
        table[..., design.experiment, self.row, design.observable] = values
        return table

    def counts(self, design: Design, errors: CountingErrors, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `levels` and `is_limit` of `FilterInputs`."""
        is_limit = errors.censored(observed)
        levels = np.log(np.where(is_limit, errors.detection_limits, observed)) if errors.logged else observed
        return self.spread(design, levels, np.nan).astype(precision.real()), self.spread(design, is_limit, False)
