"""Single or double precision for one study, whatever the rest of the process uses."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from jaxeco.errors import InputError
from jaxeco.numerics import precision
from jaxeco.system import Model
from jaxeco.system.members import checked


def precision_name() -> str:
    return "double" if precision.real() == np.float64 else "single"


@contextmanager
def in_precision(name: object, model: object) -> Iterator[Model]:
    """Yields the model to use meanwhile: a traced graph holds its types, so a change means tracing it again."""
    if name not in (None, "single", "double"):
        raise InputError(f'precision must be "single" or "double", not {name!r}')
    model = checked(model)
    if name in (None, precision_name()):
        yield model
        return
    if copy.copy(model).traced.equations.fingerprint != model.traced.equations.fingerprint:
        raise InputError(f"a value that {model.name} reads was edited after the Model was made; make the Model again")
    with jax.enable_x64(name == "double"):
        yield copy.copy(model)
