"""One parameter or starting value, as a coordinate that runs from 0 to 1 over a range."""

from typing import Any, NamedTuple

import numpy as np

from jaxeco.errors import InputError, unknown_name
from jaxeco.numerics import precision
from jaxeco.numerics.batched import array_module
from jaxeco.system.members import Member, gather
from jaxeco.system.model import Model


class ParameterRange(NamedTuple):
    where: Any  # masks, like a member's (params, start)
    low: Any
    high: Any
    log: Any

    @classmethod
    def of(cls, model: Model, name: str, low: float, high: float, *, log: bool) -> "ParameterRange":
        params, states = model.traced.params, model.traced.states
        positions = params.positions(str(name)) + states.positions(str(name))
        if not positions:
            raise InputError(unknown_name("parameter", name, params.entries, model.name))
        if len(positions) > 1:
            entry = (params if name in params.names else states).entries[positions[0]]
            raise InputError(f"{name!r} is an array; vary one entry of it, such as {entry!r}")
        if low == high:
            raise InputError(f"the range of {name!r} is the one value {low:g}; give two different ends")
        for end in (low, high):
            overrides = (None, {name: end}) if states.positions(name) else ({name: end}, None)
            gather(model, *overrides, rtol=0.1, atol=None)
        where = tuple(layout.split(layout.mask([name])) for layout in (params, states))
        return cls(where, precision.real().type(low), precision.real().type(high), np.bool_(log))

    def _log_ratio(self, xp: Any) -> Any:
        return xp.log(xp.where(self.log, self.high, 1) / xp.where(self.log, self.low, 1))

    def value(self, share: Any) -> Any:
        xp = array_module((self, share))
        geometric = self.low * xp.exp(share * self._log_ratio(xp))
        return xp.where(self.log, geometric, self.low * (1 - share) + self.high * share)

    def share(self, value: np.ndarray) -> np.ndarray:
        return (
            np.log(value / self.low) / self._log_ratio(np) if self.log else (value - self.low) / (self.high - self.low)
        )

    def stretch(self, share: np.ndarray) -> np.ndarray:
        """The derivative of `value`."""
        return np.where(self.log, self.value(share) * self._log_ratio(np), self.high - self.low)

    def spread(self, value: Any, others: tuple[Any, Any]) -> tuple[Any, Any]:
        """(params, start) with `value` in this parameter's place, for one member or for each of a batch."""
        xp = array_module((self, value, others))

        def put(mask: Any, leaf: Any) -> Any:
            if isinstance(mask, np.ndarray) and xp is not np and not mask.any():
                return leaf  # so that it gains no derivative to follow
            return xp.where(mask, xp.reshape(value, xp.shape(value) + (1,) * mask.ndim), leaf).astype(precision.real())

        params, start = (tuple(map(put, masks, leaves)) for masks, leaves in zip(self.where, others, strict=True))
        return params, start

    def moved(self, member: Member, value: Any) -> Member:
        params, start = self.spread(value, (member.params, member.start))
        return member._replace(params=params, start=start)
