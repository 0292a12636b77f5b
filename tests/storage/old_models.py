"""The models and calls behind the later files in `format-1/`, which the first release wrote."""

import numpy as np

import jaxeco as je

DRAWS = {"max rate": np.array([0.2, 0.4, 0.5])}
patches = je.Model(lambda t, y, p: {"N": y.N * (p["max rate"] - y.N)}, {"N": np.array([0.1, 0.2])}, {"max rate": 1.0})


def theta_logistic(loss=0.0):
    """The first release did not step this state in logs."""
    rates = lambda t, y, p: {"N": p.r * y.N - y.N**p.theta - loss * y.N}
    return je.Model(rates, {"N": 0.1}, {"r": 1.0, "theta": 2.0}, name="theta_logistic")


def doubled(model, params):
    return {"doubled": 2 * params["max rate"]}


def grazed():
    """The first release took `P` for no species, and so counted its zeros where it was never seen."""
    rates = lambda t, y, p: {"N": p.r * y.N - y.N * y.P, "P": -(y.P**p.h)}
    return je.Model(rates, {"N": 1.0, "P": 1.0}, {"r": 0.5, "h": 1.0})
