"""Whether the rates are continuous where species are absent. If not, an invasion rate holds for one direction only."""

import numpy as np

from jaxeco.numerics.batched import distinct_rows
from jaxeco.system import Model
from jaxeco.system.members import Member


def is_continuous(model: Model, members: Member, zero: np.ndarray) -> bool:
    """Whether every member's rates are continuous where these entries are zero."""
    equations = model.traced.equations
    return all(equations.at_zero(zero, params).is_continuous for params in [None, *equations.extremes(members.params)])


def continuous_at(model: Model, members: Member, states: np.ndarray) -> np.ndarray:
    """For each of these states, whether the rates are continuous there."""
    can_vanish = model.traced.equations.can_vanish
    if not states.size or is_continuous(model, members, can_vanish):
        return np.ones(states.shape[:-1], bool)
    zeros = ((states == 0) & can_vanish).reshape(-1, len(can_vanish))
    first, copies = distinct_rows(zeros)
    return np.array([is_continuous(model, members, zero) for zero in zeros[first]])[copies].reshape(states.shape[:-1])
