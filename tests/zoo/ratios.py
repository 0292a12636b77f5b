"""Rates that divide one abundance by another, together with stages, seasons, exponents or a delay."""

import jax.numpy as jnp

from tests.zoo.case import Case, plane


def partial_interference(t, y, p):
    """The attack rate falls as a power of the predators' density (Hassell & Varley 1969)."""
    eaten = p.a * y.N * y.P / (y.N + y.P**p.m)
    return {"N": y.N * (1 - y.N) - eaten, "P": p.e * eaten - p.d * y.P}


def two_sexes(t, y, p):
    """Births follow the harmonic mean of the sexes (Caswell & Weeks 1986), and a predator takes both."""
    births, loss = 2 * p.b * y.F * y.M / (y.F + y.M), y.F + y.M + p.a * y.P
    return {
        "F": births / 2 - (p.dF + loss) * y.F,
        "M": births / 2 - (p.dM + loss) * y.M,
        "P": y.P * (p.e * p.a * (y.F + y.M) - p.d),
    }


def latent_infection(t, y, p):
    """Frequency-dependent transmission with a latent stage, in a logistic host (Gao, Mena-Lorca & Hethcote 1995)."""
    N = y.S + y.E + y.I
    new, dying = p.beta * y.S * y.I / N, p.d + N
    return {
        "S": p.b * N - dying * y.S - new,
        "E": new - (dying + p.sigma) * y.E,
        "I": p.sigma * y.E - (dying + p.alpha) * y.I,
    }


def seasonal_ratio(t, y, p):
    """Ratio-dependent predation (Arditi & Ginzburg 1989) on a prey with a growing season."""
    eaten = p.a * y.N * y.P / (y.N + y.P)
    return {"N": y.N * (1 + 0.6 * jnp.sin(2 * jnp.pi * t / 5) - y.N) - eaten, "P": 0.5 * eaten - p.d * y.P}


def delayed_ratio(t, y, p, past):
    """Ratio-dependent predation in which meals become predators after a delay (Beretta & Kuang 1998)."""
    eaten = lambda at: p.a * at.N * at.P / (at.N + at.P)
    return {"N": y.N * (1 - y.N) - eaten(y), "P": 0.6 * eaten(past(t - p.tau)) - p.d * y.P}


CASES = [
    Case(
        "partial_interference",
        partial_interference,
        dict(N=0.5, P=0.1),
        dict(a=1.0, m=0.7, e=0.5, d=0.2),
        plane(6, a=(0.33, 3.1), m=(0.45, 1.0)),
        expected=["N", "P"],
    ),
    Case(
        "two_sexes",
        two_sexes,
        dict(F=0.3, M=0.2, P=0.1),
        dict(b=2.0, dF=0.2, dM=0.4, a=1.0, e=0.6, d=0.2),
        plane(6, b=(0.37, 3.3), d=(0.07, 0.83)),
        species={"prey": ["F", "M"], "P": ["P"]},
    ),
    Case(
        "latent_infection",
        latent_infection,
        dict(S=0.5, E=0.01, I=0.02),
        dict(b=1.0, d=0.4, beta=3.0, sigma=2.0, alpha=0.5),
        plane(6, beta=(1.3, 11.1), alpha=(0.17, 2.9)),
        species={"disease": ["E", "I"]},
    ),
    Case(
        "seasonal_ratio",
        seasonal_ratio,
        dict(N=0.5, P=0.1),
        dict(a=1.0, d=0.2),
        plane(6, a=(0.37, 2.3), d=(0.11, 0.93)),
        expected=["N", "P"],
        period=5.0,
    ),
    Case(
        "delayed_ratio",
        delayed_ratio,
        dict(N=0.5, P=0.1),
        dict(a=1.0, d=0.2, tau=2.0),
        plane(5, a=(0.43, 2.3), d=(0.13, 0.91)),
        expected=["N", "P"],
        delay="tau",
    ),
]
