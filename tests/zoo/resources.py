"""Competition for nutrients and light, in chemostats and closed flasks."""

import jax.numpy as jnp
import numpy as np

from tests.zoo.case import Case, plane


def monod(t, y, p):
    """Two species on one nutrient (Hsu, Hubbell & Waltman 1977)."""
    g1, g2 = p.m1 * y.S / (p.K1 + y.S), p.m2 * y.S / (p.K2 + y.S)
    return {"S": p.D * (p.S0 - y.S) - g1 * y.X1 - g2 * y.X2, "X1": y.X1 * (g1 - p.D), "X2": y.X2 * (g2 - p.D)}


def substrate_inhibition(t, y, p):
    """Too much nutrient poisons the first species (Andrews 1968; Butler & Wolkowicz 1985)."""
    g1, g2 = p.m1 * y.S / (p.K1 + y.S + y.S**2 / p.Ki), p.m2 * y.S / (p.K2 + y.S)
    return {"S": p.D * (p.S0 - y.S) - g1 * y.X1 - g2 * y.X2, "X1": y.X1 * (g1 - p.D), "X2": y.X2 * (g2 - p.D)}


def liebig(t, y, p):
    """Three species, each limited by the scarcer of two nutrients (Leon & Tumpson 1975)."""
    growth = p.r * jnp.min(y.R / (p.K + y.R), axis=1)
    return {"R": p.D * (jnp.array([p.S1, p.S2]) - y.R) - (growth * y.N) @ p.c, "N": y.N * (growth - p.D)}


def droop(t, y, p):
    """Growth depends on the quota inside the cell (Droop 1968; Smith & Waltman 1994)."""
    g1, g2 = p.mu1 * (1 - p.q1 / y.Q1), p.mu2 * (1 - p.q2 / y.Q2)
    v1, v2 = p.v1 * y.R / (p.K1 + y.R), p.v2 * y.R / (p.K2 + y.R)
    return {
        "R": p.D * (p.S - y.R) - v1 * y.N1 - v2 * y.N2,
        "Q1": v1 - g1 * y.Q1,
        "Q2": v2 - g2 * y.Q2,
        "N1": y.N1 * (g1 - p.D),
        "N2": y.N2 * (g2 - p.D),
    }


def light(t, y, p):
    """A mixed water column that only the algae darken (Huisman & Weissing 1994)."""
    depth = p.k1 * y.W1 + p.k2 * y.W2
    out = p.I * jnp.exp(-depth)
    return {
        "W1": y.W1 * (p.p1 / depth * jnp.log((p.H1 + p.I) / (p.H1 + out)) - p.loss),
        "W2": y.W2 * (p.p2 / depth * jnp.log((p.H2 + p.I) / (p.H2 + out)) - p.loss),
    }


def closed_plankton(t, y, p):
    """Nutrient, phytoplankton and zooplankton, with nothing gained or lost (Franks, Wroblewski & Flierl 1986)."""
    uptake = p.V * y.N / (p.k + y.N) * y.P
    grazing = p.Rm * (1 - jnp.exp(-p.ivlev * y.P)) * y.Z
    return {
        "N": -uptake + p.m * y.P + p.g * y.Z + p.waste * grazing,
        "P": uptake - p.m * y.P - grazing,
        "Z": (1 - p.waste) * grazing - p.g * y.Z,
    }


CASES = [
    Case(
        "monod",
        monod,
        dict(S=1.0, X1=0.1, X2=0.2),
        dict(m1=1.0, m2=1.7, K1=0.3, K2=1.1, D=0.3, S0=2.0),
        plane(D=(0.13, 1.21), S0=(0.27, 3.1)),
        expected=["X1", "X2"],
    ),
    Case(
        "substrate_inhibition",
        substrate_inhibition,
        dict(S=0.5, X1=1.0, X2=0.3),
        dict(m1=2.0, m2=0.9, K1=0.5, K2=1.1, Ki=0.8, D=0.4, S0=4.0),
        plane(D=(0.17, 0.87), S0=(0.43, 7.3)),
        expected=["X1", "X2"],
    ),
    Case(
        "liebig",
        liebig,
        dict(R=np.array([1.0, 1.0]), N=np.array([0.2, 0.3, 0.1])),
        dict(
            r=1.0,
            D=0.3,
            S1=1.0,
            S2=1.0,
            K=np.array([[0.3, 1.3], [0.7, 0.8], [1.4, 0.35]]),
            c=np.array([[0.3, 1.0], [0.6, 0.65], [1.1, 0.3]]),
        ),
        plane(S1=(0.093, 2.3), S2=(0.21, 2.43)),
        expected=["N[0]", "N[1]", "N[2]"],
    ),
    Case(
        "droop",
        droop,
        dict(R=1.0, Q1=2.0, Q2=2.0, N1=0.1, N2=0.15),
        dict(D=0.3, S=2.0, mu1=1.0, mu2=1.5, q1=1.0, q2=1.0, v1=1.5, v2=3.0, K1=0.4, K2=1.6),
        plane(D=(0.11, 0.83), S=(0.19, 3.1)),
        expected=["N1", "N2"],
        ranges={"Q1": (1.01, 10), "Q2": (1.01, 10)},
    ),
    Case(
        "light",
        light,
        dict(W1=1.0, W2=0.7),
        dict(k1=0.5, k2=0.7, p1=1.0, p2=2.0, H1=10.0, H2=70.0, I=50.0, loss=0.4),
        plane(I=(7.3, 290), loss=(0.23, 1.13)),
        expected=["W1", "W2"],
        rarest=1e-7,
    ),
    Case(
        "closed_plankton",
        closed_plankton,
        dict(N=1.996, P=0.003, Z=0.001),
        dict(V=1.0, k=1.0, m=0.1, Rm=1.0, ivlev=0.7, waste=0.3, g=0.2),
        plane(m=(0.073, 0.79), g=(0.11, 0.59)),
        expected=["P", "Z"],
        total=["N", "P", "Z"],
        rarest=1e-8,
    ),
]
