"""NAME=VALUE arguments, sorted into parameters, starting values and axes."""

import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxeco.cli.axes import Axis, parse_axis, parse_number
from jaxeco.errors import InputError, unknown_name

if TYPE_CHECKING:
    import numpy as np

    from jaxeco.system import Model

Assignments = dict[str, str | Axis]


_STARTS_AN_AXIS = re.compile(r"[-+.\d][^:]*:")


class AssignedValues(NamedTuple):
    """The assignments, sorted by what the model says that each name is."""

    params: dict[str, Any]
    y0: dict[str, Any]
    axes: dict[str, Axis]


def parse_assignments(words: Iterable[str]) -> Assignments:
    """Split each word. Values other than axes stay text until the model says what they are for."""
    assignments: Assignments = {}
    for word in words:
        name, _, text = word.partition("=")
        name = "".join(name.split())
        text = text.strip()
        if not name or not text:
            raise InputError(f"{word!r} is not NAME=VALUE or NAME=START:END:COUNT; put no space around the =")
        if name in assignments:
            raise InputError(f"{name} is given twice")
        assignments[name] = parse_axis(text, word) if _STARTS_AN_AXIS.match(text) else text
    return assignments


def axes_in(assignments: Assignments) -> list[Axis]:
    return [value for value in assignments.values() if isinstance(value, Axis)]


def overrides_for(model: "Model", assignments: Assignments, options: Iterable[str] = ()) -> AssignedValues:
    """`options` are the keywords of the model's factory, named in the message about an unknown name."""
    from jaxeco.symbolic.layout import Layout

    overrides = AssignedValues({}, {}, {})
    defaults = {**model.params, **model.states}
    for name, value in assignments.items():
        array = Layout.array_of(name)
        if array not in defaults:
            raise InputError(unknown_name("name", array, [*defaults, *options], model.name))
        if isinstance(value, Axis):
            overrides.axes[name] = value
        else:
            shape = defaults[name].shape if name == array else ()
            values = overrides.y0 if is_state(model, name) else overrides.params
            values[name] = _value(name, value, shape)
    return overrides


def is_state(model: "Model", name: str) -> bool:
    """Whether the name is that of a state, or of one of its entries."""
    from jaxeco.symbolic.layout import Layout

    return Layout.array_of(name) in model.states


def _value(name: str, text: str, shape: tuple[int, ...]) -> "float | np.ndarray":
    import numpy as np

    word = f"{name}={text}"
    if ":" in text:
        parse_axis(text, word)  # It began with no number, so this says what is wrong.
    numbers = [parse_number(part, word) for part in text.split(",")]
    if len(numbers) == 1:
        return np.full(shape, numbers[0]) if shape else numbers[0]
    if not shape:
        raise InputError(f"{word}: {name} is one number. Use a decimal point, or for an axis {name}=START:END:COUNT")
    if len(numbers) != math.prod(shape):
        raise InputError(f"{word}: {name} has {math.prod(shape)} entries, not {len(numbers)}")
    return np.reshape(numbers, shape)
