"""Models that are not in the catalogue, written as a user would write them. Tests share them, and so their
compiled programs."""

import jax.numpy as jnp
import numpy as np

import jaxeco as je


def _two_consumers(t, y, p):
    f1, f2 = y.N / (1 + p.b * y.N), y.N
    return {"N": y.N * (1 - y.N) - f1 * y.P1 - f2 * y.P2, "P1": y.P1 * (f1 - p.d1), "P2": y.P2 * (f2 - p.d2)}


consumers = je.Model(_two_consumers, {"N": 0.5, "P1": 0.3, "P2": 0.1}, {"b": 10.0, "d1": 0.04, "d2": 0.2}, ["P1", "P2"])


def hopf_death_rate(b):
    """Consumer 1 cycles below this d1 (Abrams & Holt 2002)."""
    return (b - 1) / (b * (b + 1))


logistic = je.Model(lambda t, y, p: {"N": p.r * y.N * (1 - y.N / p.K)}, {"N": 0.1}, {"r": 1.0, "K": 1.0})


def _chemostat(t, y, p):
    uptake = p.m * y.S / (p.k + y.S)
    return {"S": p.D * (p.supply - y.S) - jnp.sum(uptake * y.x), "x": y.x * (uptake - p.D)}


chemostat = je.Model(
    _chemostat,
    {"S": 0.0, "x": [0.1, 0.1]},
    {"D": 0.3, "supply": 5.0, "m": [1.0, 2.0], "k": [0.5, 2.0]},
    ["x"],
)

competition = je.Model(
    lambda t, y, p: {"x": y.x * (p.r - p.A @ y.x)},
    {"x": [0.6, 0.3, 0.1]},
    {"r": np.ones(3), "A": [[1, 0.5, 0.4], [0.1, 1, 1.1], [0.6, 0.4, 1]]},
)


def rock_paper_scissors(a, b):
    return np.array([[1, a, b], [b, 1, a], [a, b, 1]])


def _seasons(t, y, p):
    s = p.amplitude * jnp.sin(2 * jnp.pi * t / p.year)
    return {"N": y.N * (1 + 0.8 * s - y.N), "M": y.M * (p.r - (1 - 0.6 * s) * y.N)}


seasons = je.Model(_seasons, {"N": 1.0, "M": 0.1}, {"r": 0.9, "amplitude": 1.0, "year": 10.0}, period="year")


def _budworm(t, y, p):
    return {"N": p.r * y.N * (1 - y.N / 10) - y.N**2 / (1 + y.N**2), "M": y.M * (0.3 - 0.1 * y.N)}


budworm = je.Model(_budworm, {"N": 1.0, "M": 0.1}, {"r": 0.5})


def _chain(t, y, p):
    f, g = 5 * y.x / (1 + p.b1 * y.x), 0.1 * y.y / (1 + 2 * y.y)
    return {
        "x": y.x * (1 - y.x) - f * y.y,
        "y": f * y.y - g * y.z - 0.4 * y.y - p.attack * y.y * y.w,
        "z": (g - 0.01) * y.z,
        "w": (p.attack * y.y - p.death) * y.w,
    }


chain = je.Model(
    _chain, {"x": 0.8, "y": 0.2, "z": 8.0, "w": 0.1}, {"b1": 3.0, "attack": 0.075, "death": 0.01}, ["z", "w"]
)


def _staged(t, y, p):
    f = y.N / (1 + p.b * y.N)
    return {
        "N": y.N * (1 - y.N) - f * y.P - y.N * y.A,
        "P": y.P * (f - p.d),
        "J": p.births * y.N * y.A - (p.maturing + 0.1) * y.J,
        "A": p.maturing * y.J - 0.2 * y.A,
    }


staged = je.Model(
    _staged,
    {"N": 0.5, "P": 0.3, "J": 0.0, "A": 0.1},
    {"b": 5.0, "d": 0.1, "births": 1.0, "maturing": 0.5},
    {"P": "P", "moth": ["J", "A"]},
)


def _closed_pool(t, y, p):
    return {
        "R": p.death * y.N / p.gain + 0.2 * y.P - y.R * y.N,
        "N": y.N * (p.gain * y.R - p.death - y.P),
        "P": y.P * (y.N / p.gain - 0.2),
    }


closed_pool = je.Model(_closed_pool, {"R": 1.0, "N": 0.5, "P": 0.5}, {"gain": 2.0, "death": 0.1})

predation = je.Model(
    lambda t, y, p: {"H": y.H * (p.a - y.L), "L": y.L * (y.H - p.c)},
    {"H": 2.0, "L": 0.5},
    {"a": 1.0, "c": 0.5},
)

van_der_pol = je.Model(
    lambda t, y, p: {"x": y.v, "v": p.mu * (1 - y.x**2) * y.v - y.x}, {"x": 0.5, "v": 0.0}, {"mu": 1.0}
)


def central_difference(function, x, step=1e-4):
    """Richardson-extrapolated, with a relative step."""
    h = step * abs(x)
    slope = lambda h: (np.asarray(function(x + h)) - np.asarray(function(x - h))) / (2 * h)
    return (4 * slope(h) - slope(2 * h)) / 3
