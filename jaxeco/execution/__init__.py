"""Functions of one member, run over a batch."""

from jaxeco.execution.derivatives import with_derivatives
from jaxeco.execution.dispatch import dispatch, each, in_rounds

__all__ = ["dispatch", "each", "in_rounds", "with_derivatives"]
