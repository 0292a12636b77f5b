"""The public questions: each checks its arguments, makes a batch, and has one member's algorithm run on it."""

from jaxeco.questions.attractors import attractor
from jaxeco.questions.equilibria import equilibrium
from jaxeco.questions.invasion import invasion_rate
from jaxeco.questions.risk import extinction_risk
from jaxeco.questions.simulation import simulate
from jaxeco.questions.thresholds import invasion_threshold

__all__ = ["attractor", "equilibrium", "extinction_risk", "invasion_rate", "invasion_threshold", "simulate"]
