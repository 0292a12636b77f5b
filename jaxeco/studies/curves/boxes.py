"""The ranges of one or two parameters, as a unit interval or square through which a study moves freely."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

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
        axes: Mapping[str, ArrayLike],
        params: Overrides,
        y0: Overrides,
        *,
        rtol: float | None,
        atol: float | None,
        taken: Iterable[str],
        counts: tuple[int, ...],
    ) -> None:
        self._model = checked(model)
        self._rtol, self._atol = tolerance(rtol, residents.RTOL), atol
        self.member = one_member(model, params, y0, rtol=self._rtol, atol=atol)
        self._grid = Grid(model, axes, params, y0, list(taken))
        self.axes = {name: np.unique(values) for name, values in self._grid.axes.items()}
        if len(self.axes) not in counts:
            wanted = " or ".join(map(str, counts))
            raise InputError(f"this study varies {wanted} of the parameters, not {len(axes)}; fix the others in params")
        self.ranges = [_range_through(model, name, values) for name, values in self.axes.items()]

    def members(self, points: np.ndarray) -> Member:
        """A member for each row of shares."""
        members = take(self.member, np.zeros(len(points), int))
        for parameter, shares in zip(self.ranges, points.T, strict=True):
            members = parameter.moved(members, np.clip(parameter.value(shares), parameter.low, parameter.high))
        return members

    def provenance(self, study: str) -> dict[str, Any]:
        return provenance(study, self._model, self._grid.params | self._grid.y0, self.axes, self._rtol, self._atol)


def _range_through(model: Model, name: str, values: np.ndarray) -> ParameterRange:
    low, high = values[0], values[-1]
    log = is_logarithmic(values) if len(values) > 2 else is_wide(low, high)
    return ParameterRange.of(model, name, low, high, log=log)
