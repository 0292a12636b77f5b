"""Competitors, stages and patches."""

import jax.numpy as jnp
import numpy as np

from tests.zoo.case import Case, plane


def theta_logistic(t, y, p):
    """Competitors whose own crowding is not linear (Gilpin & Ayala 1973)."""
    return {
        "A": p.r1 * y.A * (1 - (y.A / p.K1) ** p.theta - p.a12 * y.B / p.K1),
        "B": p.r2 * y.B * (1 - (y.B / p.K2) ** p.theta - p.a21 * y.A / p.K2),
    }


def rock_paper_scissors(t, y, p):
    """Three unequal competitors, each of which can beat the next (Chi, Hsu & Wu 1998)."""
    return {
        "A": y.A * (1 - y.A - p.alpha * y.B - 0.6 * y.C),
        "B": y.B * (1 - p.beta * y.A - y.B - 1.2 * y.C),
        "C": y.C * (1 - 1.3 * y.A - 0.5 * y.B - y.C),
    }


def crowded_juveniles(t, y, p):
    """By eating adults a predator speeds maturation, and so feeds itself (van Kooten, de Roos & Persson 2005)."""
    maturing = y.J / (1 + y.J**2)
    return {
        "J": p.b * y.A - maturing - p.mJ * y.J,
        "A": maturing - p.mA * y.A - y.A * y.P,
        "P": y.P * (p.e * y.A - p.d),
    }


def two_patches(t, y, p):
    """Two competitors, in rows, that move between two patches, in columns (Levin 1974)."""
    crowding = jnp.array([[1.0, p.a12], [p.a21, 1.0]]) @ y.N
    return {"N": y.N * (1 - crowding / p.K) + p.D * (y.N[:, ::-1] - y.N)}


def source_and_sink(t, y, p):
    """One species that leaks from a good patch into a bad one (Holt 1985)."""
    moving = p.D * (y.source - y.sink)
    return {"source": y.source * (p.r - y.source) - moving, "sink": moving - p.m * y.sink}


def colonisers(t, y, p):
    """A better competitor and a better coloniser, as habitat is destroyed (Nee & May 1992; Tilman et al. 1994)."""
    return {
        "A": p.c1 * y.A * (1 - p.lost - y.A) - p.m * y.A,
        "B": p.c2 * y.B * (1 - p.lost - y.A - y.B) - p.m * y.B - p.c1 * y.A * y.B,
    }


CASES = [
    Case(
        "theta_logistic",
        theta_logistic,
        dict(A=0.4, B=0.3),
        dict(r1=1.0, r2=0.7, K1=1.0, K2=1.2, a12=0.5, a21=1.1, theta=1.5),
        plane(theta=(0.43, 3.1), a12=(0.29, 1.37)),
        expected=["A", "B"],
    ),
    Case(
        "rock_paper_scissors",
        rock_paper_scissors,
        dict(A=0.3, B=0.2, C=0.4),
        dict(alpha=1.3, beta=0.6),
        plane(alpha=(0.29, 1.83), beta=(0.19, 1.43)),
        expected=["A", "B", "C"],
        longest=3e4,
    ),
    Case(
        "crowded_juveniles",
        crowded_juveniles,
        dict(J=1.0, A=0.5, P=0.2),
        dict(b=1.2, mJ=0.05, mA=0.2, e=1.0, d=0.4),
        plane(mA=(0.13, 1.27), d=(0.11, 0.83)),
        species={"prey": ["J", "A"], "P": ["P"]},
    ),
    Case(
        "two_patches",
        two_patches,
        dict(N=np.array([[0.5, 0.2], [0.3, 0.4]])),
        dict(K=np.array([[1.2, 0.8], [0.7, 1.1]]), D=0.15, a12=1.0, a21=1.0),
        plane(a12=(0.47, 2.1), a21=(0.41, 1.93)),
        species=["N[0]", "N[1]"],
    ),
    Case(
        "source_and_sink",
        source_and_sink,
        dict(source=0.3, sink=0.1),
        dict(r=0.4, D=0.3, m=0.5),
        plane(r=(0.053, 0.61), D=(0.071, 1.3)),
        species={"N": ["source", "sink"]},
    ),
    Case(
        "colonisers",
        colonisers,
        dict(A=0.2, B=0.3),
        dict(c1=0.5, c2=2.0, m=0.25, lost=0.2),
        plane(lost=(0.031, 0.89), c2=(0.37, 3.1)),
        expected=["A", "B"],
        ranges={"A": (0, 0.5), "B": (0, 0.5)},
    ),
]
