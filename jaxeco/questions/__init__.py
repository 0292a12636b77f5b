"""The public questions: each checks its arguments, makes a batch, and has one member's algorithm run on it."""

from jaxeco.questions.simulation import simulate

__all__ = ["simulate"]
