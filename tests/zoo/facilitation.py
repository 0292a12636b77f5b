"""Positive density dependence: Allee effects, cooperation and mutualism."""

from tests.zoo.case import Case, plane


def harvested_allee(t, y, p):
    """An Allee effect, weak for A < 0 and strong above, under harvest (Courchamp, Berec & Gascoigne 2008)."""
    return {"N": p.r * y.N * (y.N - p.A) * (1 - y.N) - p.E * y.N}


def mate_finding(t, y, p):
    """A species that must find mates (Dennis 1989), and a competitor that need not."""
    return {
        "A": y.A * (p.b * y.A / (p.theta + y.A) - p.d - y.A - p.alpha * y.B),
        "B": y.B * (p.r - y.B - p.beta * y.A),
    }


def allee_prey(t, y, p):
    """A predator can push its prey below the threshold (Wang, Shi & Wei 2011)."""
    return {"N": p.r * y.N * (y.N - p.A) * (1 - y.N) - y.N * y.P, "P": y.P * (y.N - p.d)}


def pack_hunting(t, y, p):
    """Predators attack better together (Teixeira Alves & Hilker 2017)."""
    eaten = (1 + p.alpha * y.P) * y.N * y.P
    return {"N": p.sigma * y.N * (1 - y.N / p.K) - eaten, "P": eaten - y.P}


def mutualists(t, y, p):
    """Benefits that saturate (Wright 1989). A partner with r < 0 is obligate, and one with r > 0 facultative."""
    return {
        "A": y.A * (p.r1 + p.b1 * y.B / (1 + y.B) - y.A),
        "B": y.B * (p.r2 + p.b2 * y.A / (1 + y.A) - y.B),
    }


def plant_pollinator(t, y, p):
    """A mutualism with a cost to the plant (Holland & DeAngelis 2010)."""
    return {
        "plant": y.plant * (p.r + p.c * y.bee / (p.h + y.bee) - p.q * y.bee / (p.e + y.plant) - y.plant),
        "bee": y.bee * (p.b * y.plant / (p.h + y.plant) - p.m - p.s * y.bee),
    }


CASES = [
    Case(
        "harvested_allee",
        harvested_allee,
        dict(N=0.8),
        dict(r=2.0, A=0.2, E=0.1),
        plane(A=(-0.53, 0.47), E=(0.031, 0.93)),
        expected=["N"],
    ),
    Case(
        "mate_finding",
        mate_finding,
        dict(A=0.7, B=0.3),
        dict(b=2.0, theta=0.2, d=0.3, alpha=0.5, r=0.8, beta=0.5),
        plane(theta=(0.053, 1.07), beta=(0.13, 1.7)),
        expected=["A", "B"],
    ),
    Case(
        "allee_prey",
        allee_prey,
        dict(N=0.9, P=0.05),
        dict(r=1.5, A=0.2, d=0.7),
        plane(A=(-0.43, 0.51), d=(0.23, 1.17)),
        expected=["N", "P"],
    ),
    Case(
        "pack_hunting",
        pack_hunting,
        dict(N=0.6, P=0.8),
        dict(sigma=3.0, K=0.8, alpha=1.0),
        plane(K=(0.37, 1.33), alpha=(0.11, 2.3)),
        expected=["N", "P"],
    ),
    Case(
        "mutualists",
        mutualists,
        dict(A=1.0, B=0.8),
        dict(r1=-0.2, r2=-0.2, b1=3.0, b2=2.5),
        plane(r1=(-1.37, 0.59), r2=(-1.23, 0.67)),
        expected=["A", "B"],
    ),
    Case(
        "plant_pollinator",
        plant_pollinator,
        dict(plant=0.8, bee=0.4),
        dict(r=0.3, c=1.5, h=0.4, q=0.3, e=0.5, b=1.2, m=0.4, s=0.6),
        plane(r=(-0.41, 0.73), m=(0.13, 0.97)),
        expected=["plant", "bee"],
    ),
]
