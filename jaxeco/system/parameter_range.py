"""One parameter or starting value, as a coordinate that runs from 0 to 1 over a range."""

from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxeco.errors import InputError, unknown_name
from jaxeco.numerics import precision
from jaxeco.numerics.batched import array_module
from jaxeco.symbolic.layout import Leaves
from jaxeco.system.members import Member, gather
from jaxeco.system.model import Model

Shares = TypeVar("Shares", Array, np.ndarray)


class ParameterRange(NamedTuple):
    """A place in the range is its `share`. The fields are arrays, so that a kernel takes them without recompiling."""

    masks: tuple[Leaves, Leaves]  # true at the one entry of a member's (params, start)
    low: np.floating  # at share 0, even if it is the larger end
    high: np.floating
    log: np.bool_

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
            gather(model, *overrides, rtol=0.1, atol=None)  # only to refuse an end that is outside its domain
        params = model.traced.equations.params
        masks = params.split(params.mask([name])), states.split(states.mask([name]))
        return cls(masks, precision.real().type(low), precision.real().type(high), np.bool_(log))

    def _log_ratio(self, xp: ModuleType) -> Array:
        return xp.log(xp.where(self.log, self.high, 1) / xp.where(self.log, self.low, 1))

    def value(self, share: Shares) -> Shares:
        xp = array_module((self, share))
        geometric = self.low * xp.exp(share * self._log_ratio(xp))
        return xp.where(self.log, geometric, self.low * (1 - share) + self.high * share)

    def share(self, value: np.ndarray) -> np.ndarray:
        """The inverse of `value`."""
        if self.log:
            return np.log(value / self.low) / self._log_ratio(np)
        return (value - self.low) / (self.high - self.low)

    def value_per_share(self, share: np.ndarray) -> np.ndarray:
        """The derivative of `value`."""
        return np.where(self.log, self.value(share) * self._log_ratio(np), self.high - self.low)

    def placed(self, value: ArrayLike, params: Leaves, start: Leaves) -> tuple[Leaves, Leaves]:
        """(params, start) with `value` in this parameter's place, for one member or for each of a batch."""
        xp = array_module((self, value, params, start))

        def put(mask: Array | np.ndarray, leaf: Array) -> Array:
            if isinstance(mask, np.ndarray) and xp is not np and not mask.any():
                return leaf  # or else it would gain a derivative, which costs as much when it is zero
            return xp.where(mask, xp.reshape(value, xp.shape(value) + (1,) * mask.ndim), leaf).astype(precision.real())

        in_params, in_start = self.masks
        return tuple(map(put, in_params, params)), tuple(map(put, in_start, start))

    def moved(self, member: Member, value: ArrayLike) -> Member:
        params, start = self.placed(value, member.params, member.start)
        return member._replace(params=params, start=start)
