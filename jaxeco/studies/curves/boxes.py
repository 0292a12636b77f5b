"""The ranges of one or two parameters, as a unit interval or square through which a study moves freely."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxeco.errors import InputError
from jaxeco.numerics.batched import take
from jaxeco.questions import residents
from jaxeco.questions.escalation import tolerance
from jaxeco.spacing import is_logarithmic, is_wide
from jaxeco.studies.grids import Grid
from jaxeco.studies.provenance import provenance
from jaxeco.system import Model
from jaxeco.system.members import Member, Overrides, checked, one_member
from jaxeco.system.parameter_range import ParameterRange


class Box:
    """`counts` are the numbers of axes that the study can take, and `taken` the names in its result."""

    def __init__(
        self,
        model: Model,
        axes: Any,
        params: Overrides,
        y0: Overrides,
        *,
        rtol: Any,
        atol: Any,
        taken: Iterable[str],
        counts: tuple[int, ...],
    ) -> None:
        self._model, self._tolerances = checked(model), (tolerance(rtol, residents.RTOL), atol)
        self.member = one_member(model, params, y0, rtol=self._tolerances[0], atol=atol)
        self._grid = Grid(model, axes, params, y0, list(taken))
        self.axes = {name: np.unique(values) for name, values in self._grid.axes.items()}
        if len(self.axes) not in counts:
            wanted = " or ".join(map(str, counts))
            raise InputError(f"this study varies {wanted} of the parameters, not {len(axes)}; fix the others in params")
        self.lines = [
            ParameterRange.of(model, name, x[0], x[-1], log=is_logarithmic(x) if len(x) > 2 else is_wide(x[0], x[-1]))
            for name, x in self.axes.items()
        ]

    def members(self, points: np.ndarray) -> Member:
        members = take(self.member, np.zeros(len(points), int))
        for line, shares in zip(self.lines, points.T, strict=True):
            members = line.moved(members, np.clip(line.value(shares), line.low, line.high))
        return members

    def origin(self, study: str) -> dict[str, Any]:
        return provenance(study, self._model, self._grid.params | self._grid.y0, self.axes, *self._tolerances)
