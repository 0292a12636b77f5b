"""A measure that also returns its derivatives by some parameters or starting values."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxeco.ensembles.labelling import Labels, labels_of
from jaxeco.ensembles.measuring import Measure, named
from jaxeco.studies.provenance import source_of
from jaxeco.system import Model
from jaxeco.system.members import Settings

SLOPES = "slopes_of_"


@dataclass(frozen=True)
class WithSlopes:
    """Beside each float `x` stands `slopes_of_x`, with a last axis along `names`."""

    measure: Measure
    names: tuple[str, ...]

    def __call__(self, model: Model, params: Settings) -> dict[str, Any]:
        def shifted(shifts: Any) -> tuple[dict[str, Any], list[Any]]:
            moved = Settings(params)
            for key, shift in zip(self.names, shifts, strict=True):
                if key not in moved:  # one entry of an array
                    layout, entry, key = model.traced.params, key, key.split("[")[0].strip()
                    shift = shift * layout.split(layout.mask([entry]))[layout.names.index(key)]
                moved[key] = moved[key] + shift
            values = named(self.measure(model, moved))
            order[:] = values
            return {name: x for name, x in values.items() if x.dtype.kind == "f"}, list(values.values())

        order: list[str] = []
        slopes, values = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(self.names)))
        return dict(zip(order, values, strict=True)) | {f"{SLOPES}{name}": x for name, x in slopes.items()}

    def labels(self, model: Model) -> Labels:
        return labels_of(self.measure, model)

    def __repr__(self) -> str:
        return source_of(self.measure) or repr(self.measure)
