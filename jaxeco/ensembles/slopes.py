"""A measure that also returns its derivatives by some parameters or starting values."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.ensembles.plain import Measure, entry_mask, named
from jaxeco.ensembles.ready import Labels, labels_of
from jaxeco.execution.batches import Measured, NamedArrays
from jaxeco.studies.provenance import source_of
from jaxeco.symbolic.layout import Layout
from jaxeco.system import Model
from jaxeco.system.members import MeasureParams

SLOPES = "slopes_of_"


@dataclass(frozen=True)
class WithSlopes:
    """Beside each float `x` stands `slopes_of_x`, with a last axis along `names`."""

    measure: Measure
    names: tuple[str, ...]

    def __call__(self, model: Model, params: MeasureParams) -> NamedArrays:
        def shifted(shifts: NamedArrays) -> Measured:
            moved = MeasureParams(params)
            for key, shift in shifts.items():
                if key in moved:
                    moved[key] = moved[key] + shift
                else:  # one entry of an array
                    name = Layout.array_of(key)
                    moved[name] = moved[name] + shift * entry_mask(model.traced.params, key)
            return Measured(named(self.measure(model, moved)), None)

        return self.differentiate(shifted).values

    def differentiate(self, shifted: Callable[[NamedArrays], Measured]) -> Measured:
        """Values and slopes at no shift, from a function that measures with a shift added to each of the `names`."""

        def floats_of(shifts: Array) -> tuple[NamedArrays, Measured]:
            values, status = shifted(dict(zip(self.names, shifts, strict=True)))
            floats = {name: x for name, x in values.items() if x.dtype.kind == "f"}
            return floats, Measured(OrderedDict(values), status)  # JAX would sort a plain dict

        slopes, (values, status) = jax.jacfwd(floats_of, has_aux=True)(jnp.zeros(len(self.names)))
        slopes = {f"{SLOPES}{name}": x for name, x in slopes.items()}
        return Measured({**values, **slopes}, None if status is None else np.asarray(status))

    def labels(self, model: Model) -> Labels:
        return labels_of(self.measure, model)

    def __repr__(self) -> str:
        return source_of(self.measure) or repr(self.measure)
