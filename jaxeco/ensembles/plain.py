"""The form of a user's own measure: the `params` that it is handed, and what it may return."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxeco.errors import InputError
from jaxeco.execution.batches import NamedArrays
from jaxeco.numerics.batched import array_module
from jaxeco.symbolic.layout import Layout
from jaxeco.system import Model
from jaxeco.system.members import MeasureParams

Measure = Callable[[Model, Any], object]


def params_for(model: Model, given: NamedArrays) -> MeasureParams:
    """Every parameter by its whole name, and the starting values that are not the model's own."""
    params: NamedArrays = {name: value[()] for name, value in model.params.items()}
    layout = model.traced.params
    entries = {key: x for key, x in given.items() if key not in layout.names and layout.positions(key)}
    params |= {key: x for key, x in given.items() if key not in entries}
    for entry, x in entries.items():
        name = Layout.array_of(entry)
        params[name] = array_module((x, params[name])).where(entry_mask(layout, entry), x, params[name])
    return MeasureParams(params)


def entry_mask(layout: Layout, entry: str) -> np.ndarray:
    """True at an entry such as `A[0,1]`, in the shape of its array."""
    return layout.split(layout.mask([entry]))[layout.names.index(Layout.array_of(entry))]


def named(returned: object, prefix: str = "") -> NamedArrays:
    """Arrays by name. A dict inside the dict, such as `{"mean": cycle.mean}`, gives `mean_N`."""
    if isinstance(returned, Mapping):
        if not returned:
            raise InputError("the measure returns an empty dict; give it at least one name and value")
        parts = [named(x, f"{prefix}_{name}" if prefix else str(name)) for name, x in returned.items()]
        return {name: x for part in parts for name, x in part.items()}
    try:
        array = array_module(returned).asarray(returned)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biufc":
        what = f"as {prefix!r} " if prefix else ""
        raise InputError(
            f"the measure returns {what}a {type(returned).__name__}; return a dict of numbers or arrays, "
            'such as {"last": run.y["N"][-1]}'
        )
    # A branch that says `return 0` must not make integers of the other members' values.
    return {prefix or "value": array.astype(float) if type(returned) is int and prefix != "status" else array}
