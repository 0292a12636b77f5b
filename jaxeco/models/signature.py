"""The types in the signature of a rates function, so that a model's file need not mention JAX."""

from collections.abc import Callable
from typing import TypeAlias

from jaxtyping import Array

from jaxeco.symbolic.tracing import Named

__all__ = ["Derivatives", "Named", "Number", "StateAt"]

Number: TypeAlias = Array  # the time, or anything worked out from the states and parameters
Derivatives: TypeAlias = dict[str, Number]  # dy/dt for each state
StateAt: TypeAlias = Callable[[Number], Named]  # the states at an earlier time
