"""NAME=VALUE arguments, sorted into parameters, starting values and axes."""

import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxeco.cli.axes import Axis, parse_axis, parse_number
from jaxeco.errors import InputError, unknown_name

if TYPE_CHECKING:
    from jaxeco.system import Model

Assignments = dict[str, str | Axis]


class Overrides(NamedTuple):
    params: dict[str, Any]
    y0: dict[str, Any]
    axes: dict[str, Axis]


def parse_assignments(words: Iterable[str]) -> Assignments:
    """Split each word. Values other than axes stay text until the model says what they are for."""
    assignments: Assignments = {}
    for word in words:
        name, _, text = word.partition("=")
        name, text = "".join(name.split()), text.strip()
        if not name or not text:
            raise InputError(f"{word!r} is not NAME=VALUE or NAME=START:END:COUNT; put no space around the =")
        if name in assignments:
            raise InputError(f"{name} is given twice")
        assignments[name] = parse_axis(text, word) if re.match(r"[-+.\d][^:]*:", text) else text
    return assignments


def axes_in(assignments: Assignments) -> list[Axis]:
    return [value for value in assignments.values() if isinstance(value, Axis)]


def overrides_for(model: "Model", assignments: Assignments, options: Iterable[str] = ()) -> Overrides:
    """`options` are the keywords of the model's factory, named in the message about an unknown name."""
    overrides = Overrides({}, {}, {})
    defaults = {**model.params, **model.states}
    for name, value in assignments.items():
        whole = name.partition("[")[0]
        if whole not in defaults:
            raise InputError(unknown_name("name", whole, [*defaults, *options], model.name))
        if isinstance(value, Axis):
            overrides.axes[name] = value
        else:
            shape = defaults[name].shape if name == whole else ()
            (overrides.params if whole in model.params else overrides.y0)[name] = _value(name, value, shape)
    return overrides


def _value(name: str, text: str, shape: tuple[int, ...]) -> Any:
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
