"""Kinds of randomness, for `Model(environment=...)` and `Model(diffusion=...)`."""

from jaxeco.system.noise.sources import Gaussian, Markov, Resample, White

__all__ = ["Gaussian", "Markov", "Resample", "White"]
