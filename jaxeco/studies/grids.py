"""Every combination of the values on some axes, handed out a block at a time, and the names of axes."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxeco.errors import InputError
from jaxeco.system import Model
from jaxeco.system.domains import as_numbers
from jaxeco.system.members import Overrides, batch_shape


def coordinate_name(model: Model, name: str) -> str:
    """In a result, the start of the state `N` is called `N_start`."""
    return f"{name}_start" if model.traced.states.positions(name) else name


def index_dims(name: str, count: int) -> tuple[str, ...]:
    """For the axes of an array that have no names of their own."""
    return tuple(f"{name}_index{i + 1 if i else ''}" for i in range(count))


class Grid:
    """Axes by name, over parameters or starting values, with fixed overrides for the rest."""

    def __init__(self, model: Model, axes: object, params: Overrides, y0: Overrides, taken: Iterable[str]) -> None:
        if not isinstance(axes, Mapping):
            raise InputError(
                f'axes must be a dict such as {{"K": np.linspace(50, 2500, 200)}}, not {type(axes).__name__}'
            )
        if shape := batch_shape(model, params, y0):
            raise InputError(
                f"params and y0 must hold fixed values here, but have batch shape {shape}; move them to the axes"
            )
        self._model, self.params, self.y0 = model, dict(params or {}), dict(y0 or {})
        self.axes = {name: self._axis(name, values) for name, values in axes.items()}
        if clash := [name for name in self.axes if name in taken]:
            raise InputError(f"the axis {clash[0]!r} has the name of a part of the result; rename it in the model")
        self.shape = tuple(len(values) for values in self.axes.values())
        self.size = math.prod(self.shape)

    def _is_state(self, name: str) -> bool:
        return bool(self._model.traced.states.positions(str(name)))

    def _axis(self, name: str, given: object) -> np.ndarray:
        values = as_numbers(given, f"the axis {name!r}")
        if values.ndim != 1 or not values.size:
            raise InputError(
                f"the axis {name!r} must be a list of at least one number, but has shape {values.shape}; "
                "a fixed value goes in params"
            )
        if name in self.params or name in self.y0:
            raise InputError(f"{name!r} is both an axis and a fixed value; drop one of them")
        if (default := {**self._model.params, **self._model.states}.get(name)) is not None and default.shape:
            entry = f"{name}[{','.join('0' * default.ndim)}]"
            raise InputError(f"{name!r} is an array; an axis sets one entry of it, such as {entry!r}")
        overrides = (None, {name: values}) if self._is_state(name) else ({name: values}, None)
        batch_shape(self._model, *overrides)  # which checks the name and the domain
        return values

    def overrides(self, cells: slice) -> tuple[dict[str, Any], dict[str, Any]]:
        """The `params` and `y0` of a run of cells, counted in C order."""
        indices = np.unravel_index(np.arange(*cells.indices(self.size)), self.shape) if self.shape else ()
        params, y0 = dict(self.params), dict(self.y0)
        for (name, values), index in zip(self.axes.items(), indices, strict=True):
            (y0 if self._is_state(name) else params)[name] = values[index]
        return params, y0
