"""Limits of the floating-point type in use: doubles, unless the user turned them off."""

import math

import jax
import numpy as np


def real() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def eps() -> float:
    return float(np.finfo(real()).eps)


def finest_rtol() -> float:
    """The least relative error that a step can be held to."""
    return 50 * eps()


def tiny() -> float:
    return float(np.finfo(real()).tiny)


def log_limit() -> float:
    """The largest |log| whose exponential is still an ordinary number: 690 for doubles."""
    return -0.974 * math.log(tiny())


def log_negligible() -> float:
    """The log of a density that changes no rate, but whose ratios to others still may: 1e-31 for doubles."""
    return 0.1 * math.log(tiny())


def trace() -> float:
    """A density with no effect on anything, whose cube is still a number: 1e-98 for doubles."""
    return tiny() ** 0.32
