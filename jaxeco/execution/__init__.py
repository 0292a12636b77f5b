"""Functions of one member, run over a batch."""

from jaxeco.execution.derivatives import with_derivatives
from jaxeco.execution.dispatch import compile_ahead, dispatch, each, in_rounds

__all__ = ["compile_ahead", "dispatch", "each", "in_rounds", "with_derivatives"]
