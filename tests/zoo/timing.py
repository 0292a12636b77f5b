"""Seasons, pulses and delays."""

import jax.numpy as jnp

from tests.zoo.case import Case, plane


def seasonal_competition(t, y, p):
    """Competitors that do best in opposite seasons (Cushing 1980)."""
    season = p.swing * jnp.sin(2 * jnp.pi * t / p.year)
    return {
        "A": y.A * (1 + season - y.A - p.a12 * y.B),
        "B": y.B * (p.r2 - season - (1 + 0.7 * season) * (y.B + p.a21 * y.A)),
    }


def growing_season(t, y, p):
    """A gleaner and an opportunist, lit for only a part of each period (after Litchman & Klausmeier 2001)."""
    R = jnp.where(t % p.T < p.share * p.T, p.S * jnp.exp(-y.A - y.B), 0.0)
    return {"A": y.A * (p.mu1 * R / (p.K1 + R) - p.m), "B": y.B * (p.mu2 * R / (p.K2 + R) - p.m)}


def batch_culture(t, y, p):
    """Two strains in a flask, a share of which goes into fresh medium at intervals (Stewart & Levin 1973)."""
    g1, g2 = p.m1 * y.S / (p.K1 + y.S), p.m2 * y.S / (p.K2 + y.S)
    return {"S": -g1 * y.X1 - g2 * y.X2, "X1": g1 * y.X1, "X2": g2 * y.X2}


def transfer(t, y, p):
    return {"S": p.kept * y.S + (1 - p.kept) * p.S0, "X1": p.kept * y.X1, "X2": p.kept * y.X2}


def pulsed_droop(t, y, p):
    """Cells that store a nutrient which comes in pulses (Grover 1991)."""
    g1, g2 = p.mu1 * (1 - p.q / y.Q1), p.mu2 * (1 - p.q / y.Q2)
    v1, v2 = p.v1 * y.R / (p.K1 + y.R), p.v2 * y.R / (p.K2 + y.R)
    return {
        "R": -p.D * y.R - v1 * y.N1 - v2 * y.N2,
        "Q1": v1 - g1 * y.Q1,
        "Q2": v2 - g2 * y.Q2,
        "N1": y.N1 * (g1 - p.D),
        "N2": y.N2 * (g2 - p.D),
    }


def feed(t, y, p):
    return {"R": y.R + p.D * p.S * p.T}


def sprayed_pest(t, y, p):
    """A pest and its enemy under a pesticide that kills both (after Liu, Zhang & Chen 2005)."""
    eaten = p.a * y.N / (1 + p.b * y.N)
    return {"N": y.N * (1 - y.N) - eaten * y.P, "P": y.P * (p.e * eaten - p.d)}


def spray(t, y, p):
    return {"N": (1 - p.kill) * y.N, "P": (1 - 0.3 * p.kill) * y.P}


def delayed_predator(t, y, p, past):
    """Prey eaten now become predators later (Wangersky & Cunningham 1957)."""
    then = past(t - p.tau)
    return {"N": y.N * (1 - y.N / p.K - y.P), "P": p.e * then.N * then.P - p.d * y.P}


def delayed_maturity(t, y, p, past):
    """Two competitors whose young take a fixed time to mature (after Aiello & Freedman 1990)."""
    then = past(t - p.tau)
    return {
        "A": p.b1 * jnp.exp(-p.g1 * p.tau) * then.A - y.A * (p.d + y.A + p.a12 * y.B),
        "B": p.b2 * jnp.exp(-p.g2 * p.tau) * then.B - y.B * (p.d + y.B + p.a21 * y.A),
    }


CASES = [
    Case(
        "seasonal_competition",
        seasonal_competition,
        dict(A=0.4, B=0.3),
        dict(swing=0.8, year=10.0, r2=0.9, a12=0.8, a21=0.8),
        plane(a12=(0.37, 1.73), a21=(0.31, 1.43)),
        expected=["A", "B"],
        period="year",
    ),
    Case(
        "growing_season",
        growing_season,
        dict(A=0.5, B=0.3),
        dict(T=20.0, share=0.5, S=10.0, mu1=0.7, mu2=1.5, K1=0.3, K2=2.5, m=0.2),
        plane(6, share=(0.19, 0.93), m=(0.13, 0.51)),
        expected=["A", "B"],
        period="T",
    ),
    Case(
        "batch_culture",
        batch_culture,
        dict(S=2.0, X1=0.1, X2=0.15),
        dict(m1=0.6, m2=1.1, K1=0.3, K2=2.0, kept=0.1, S0=3.0),
        plane(kept=(0.013, 0.31), S0=(0.37, 7.1)),
        expected=["X1", "X2"],
        pulse=(transfer, 6.0),
    ),
    Case(
        "pulsed_droop",
        pulsed_droop,
        dict(R=1.0, Q1=2.0, Q2=2.0, N1=0.1, N2=0.15),
        dict(D=0.3, S=2.0, T=4.0, mu1=1.0, mu2=1.3, q=1.0, v1=1.5, v2=3.5, K1=0.3, K2=1.7),
        plane(6, D=(0.19, 0.81), T=(1.3, 9.1)),
        expected=["N1", "N2"],
        pulse=(feed, "T"),
        ranges={"Q1": (1.01, 10), "Q2": (1.01, 10)},
    ),
    Case(
        "sprayed_pest",
        sprayed_pest,
        dict(N=0.5, P=0.2),
        dict(a=1.5, b=0.5, e=0.7, d=0.15, kill=0.5, T=2.0),
        plane(kill=(0.13, 0.95), T=(0.73, 4.1)),
        expected=["N", "P"],
        pulse=(spray, "T"),
    ),
    Case(
        "delayed_predator",
        delayed_predator,
        dict(N=0.5, P=0.2),
        dict(K=1.0, e=0.6, d=0.4, tau=2.0),
        plane(5, K=(0.37, 1.63), d=(0.29, 0.85)),
        expected=["N", "P"],
        delay="tau",
    ),
    Case(
        "delayed_maturity",
        delayed_maturity,
        dict(A=0.4, B=0.3),
        dict(b1=1.6, b2=1.0, g1=0.35, g2=0.15, d=0.3, a12=0.7, a21=0.8, tau=2.0),
        plane(5, tau=(1.1, 8.9), a12=(0.33, 1.9)),
        expected=["A", "B"],
        delay="tau",
    ),
]
