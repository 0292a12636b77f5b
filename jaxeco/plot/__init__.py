"""Pictures of results. Each function takes `ax=` and returns the matplotlib Axes it drew on."""

from jaxeco.plot.invasion import invasion_map
from jaxeco.plot.outcomes import outcome_map
from jaxeco.plot.trajectories import phase_portrait, time_series

__all__ = ["invasion_map", "outcome_map", "phase_portrait", "time_series"]
