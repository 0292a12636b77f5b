"""The user's model: its names, its traced equations and the coordinates in which they are stepped."""

from jaxeco.system.model import Model
from jaxeco.system.pulses import Pulse
from jaxeco.system.series import Series
from jaxeco.system.threshold_stage import ThresholdStage

__all__ = ["Model", "Pulse", "Series", "ThresholdStage"]
