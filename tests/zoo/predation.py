"""Predators and their prey: functional responses, and small food webs."""

import jax.numpy as jnp
import numpy as np

from tests.zoo.case import Case, plane


def type_one(t, y, p):
    """Intake rises in a straight line to a ceiling (Holling 1959)."""
    eaten = jnp.minimum(p.a * y.N, p.most)
    return {"N": y.N * (1 - y.N / p.K) - eaten * y.P, "P": y.P * (p.e * eaten - p.d)}


def hill_response(t, y, p):
    """From type II to type III, by an exponent (Real 1977)."""
    eaten = y.N**p.h / (1 + y.N**p.h)
    return {"N": y.N * (1 - y.N / p.K) - eaten * y.P, "P": y.P * (eaten - p.d)}


def ivlev(t, y, p):
    """Ivlev's response, as in Rosenzweig (1971)."""
    eaten = p.most * (1 - jnp.exp(-p.c * y.N))
    return {"N": y.N * (1 - y.N / p.K) - eaten * y.P, "P": p.e * eaten * y.P - p.d * y.P}


def group_defence(t, y, p):
    """Dense prey are harder to catch (Freedman & Wolkowicz 1986)."""
    eaten = y.N / (1 + y.N**2)
    return {"N": y.N * (1 - y.N / p.K) - eaten * y.P, "P": y.P * (eaten - p.d)}


def interference(t, y, p):
    """Two predators, one of which wastes time on its own kind (Beddington 1975; DeAngelis et al. 1975)."""
    f1, f2 = p.a1 * y.N / (1 + p.b * y.N + p.w * y.P1), p.a2 * y.N / (1 + p.b * y.N)
    return {"N": y.N * (1 - y.N) - f1 * y.P1 - f2 * y.P2, "P1": y.P1 * (f1 - p.d1), "P2": y.P2 * (f2 - p.d2)}


def ratio_dependent(t, y, p):
    """Intake depends on the prey per predator (Arditi & Ginzburg 1989; Kuang & Beretta 1998)."""
    eaten = p.a * y.N * y.P / (y.N + y.P)
    return {"N": y.N * (1 - y.N) - eaten, "P": p.e * eaten - p.d * y.P}


def ratio_chain(t, y, p):
    """A ratio-dependent food chain (Hsu, Hwang & Kuang 2003)."""
    grazed, hunted = y.X * y.Y / (y.X + y.Y), y.Y * y.Z / (y.Y + y.Z)
    return {
        "X": y.X * (1 - y.X) - p.c1 * grazed,
        "Y": p.m1 * grazed - p.d1 * y.Y - p.c2 * hunted,
        "Z": p.m2 * hunted - p.d2 * y.Z,
    }


def leslie_gower(t, y, p):
    """A generalist whose carrying capacity rises with its prey (Aziz-Alaoui & Daher Okiye 2003)."""
    return {"N": y.N * (1 - y.N - p.a * y.P / (p.k1 + y.N)), "P": p.s * y.P * (1 - y.P / (p.k2 + y.N))}


def intraguild(t, y, p):
    """The predator also eats its prey's food (Holt & Polis 1997)."""
    return {
        "R": y.R * (1 - y.R / p.K - p.a * y.N - p.c * y.P),
        "N": y.N * (p.b * p.a * y.R - p.m - p.alpha * y.P),
        "P": y.P * (p.e * p.c * y.R + p.beta * p.alpha * y.N - p.d),
    }


def apparent_competition(t, y, p):
    """Two prey that meet only through their predator (Holt 1977)."""
    return {
        "N1": y.N1 * (p.r1 * (1 - y.N1 / p.K) - p.a1 * y.P),
        "N2": y.N2 * (p.r2 * (1 - y.N2 / p.K) - p.a2 * y.P),
        "P": y.P * (p.b * (p.a1 * y.N1 + p.a2 * y.N2) - p.d),
    }


def allometric_web(t, y, p):
    """Two plants, a herbivore and a carnivore, with rates set by body mass (Yodzis & Innes 1992; Brose et al. 2006)."""
    x = p.ax * p.mass**-0.25 * (1 - p.plant)
    food = p.diet * y.B**p.h  # eaters in rows
    flow = (x * p.most * y.B / (p.B0**p.h * (1 + p.c * y.B) + food.sum(axis=1)))[:, None] * food
    growth = p.plant * y.B * (1 - p.overlap @ y.B / p.K)
    return {"B": growth - x * y.B + flow.sum(axis=1) - (flow / p.e[:, None]).sum(axis=0)}


CASES = [
    Case(
        "type_one",
        type_one,
        dict(N=0.5, P=0.2),
        dict(a=1.0, most=1.0, e=0.5, K=1.0, d=0.2),
        plane(K=(0.23, 2.9), d=(0.083, 0.61)),
        expected=["N", "P"],
    ),
    Case(
        "hill_response",
        hill_response,
        dict(N=1.0, P=0.3),
        dict(h=1.5, K=2.1, d=0.4),
        plane(h=(1, 2.4), d=(0.17, 0.93)),
        expected=["N", "P"],
    ),
    Case(
        "ivlev",
        ivlev,
        dict(N=0.5, P=0.2),
        dict(most=1.0, c=1.5, e=0.6, K=1.0, d=0.2),
        plane(K=(0.21, 3.1), d=(0.11, 0.67)),
        expected=["N", "P"],
        rarest=1e-8,
    ),
    Case(
        "group_defence",
        group_defence,
        dict(N=0.7, P=0.5),
        dict(K=2.0, d=0.3),
        plane(K=(0.43, 4.7), d=(0.21, 0.54)),
        expected=["N", "P"],
    ),
    Case(
        "interference",
        interference,
        dict(N=0.5, P1=0.1, P2=0.15),
        dict(a1=2.0, a2=1.0, b=0.8, w=1.0, d1=0.3, d2=0.2),
        plane(w=(0.3, 9.1), d2=(0.071, 0.63)),
        species=["P1", "P2"],
    ),
    Case(
        "ratio_dependent",
        ratio_dependent,
        dict(N=0.5, P=0.1),
        dict(a=1.0, e=0.6, d=0.2),
        plane(a=(0.41, 2.93), d=(0.093, 1.13)),
        expected=["N", "P"],
    ),
    Case(
        "ratio_chain",
        ratio_chain,
        dict(X=0.6, Y=0.2, Z=0.05),
        dict(c1=0.7, m1=1.1, d1=0.4, c2=0.3, m2=0.6, d2=0.3),
        plane(c1=(0.33, 2.3), d2=(0.13, 0.87)),
        expected=["X", "Y", "Z"],
    ),
    Case(
        "leslie_gower",
        leslie_gower,
        dict(N=0.5, P=0.3),
        dict(a=0.5, k1=0.2, k2=0.3, s=0.6),
        plane(a=(0.13, 1.1), k2=(0.11, 1.23)),
        expected=["N", "P"],
    ),
    Case(
        "intraguild",
        intraguild,
        dict(R=1.0, N=0.3, P=0.2),
        dict(K=2.0, a=1.0, b=0.6, m=0.2, c=0.6, e=0.5, d=0.4, alpha=0.8, beta=0.5),
        plane(K=(0.27, 4.3), beta=(0.07, 1.13)),
        expected=["R", "N", "P"],
    ),
    Case(
        "apparent_competition",
        apparent_competition,
        dict(N1=0.5, N2=0.4, P=0.2),
        dict(r1=1.0, r2=0.7, a1=1.0, a2=0.8, b=0.5, d=0.3, K=1.0),
        plane(K=(0.23, 2.7), r2=(0.13, 2.1)),
        expected=["N1", "N2", "P"],
    ),
    Case(
        "allometric_web",
        allometric_web,
        dict(B=np.array([0.5, 0.4, 0.2, 0.1])),
        dict(
            plant=np.array([1.0, 1, 0, 0]),
            mass=np.array([1.0, 1, 5, 25]),
            diet=np.array([[0, 0, 0, 0], [0, 0, 0, 0], [0.7, 0.3, 0, 0], [0, 0, 1, 0]]),
            overlap=np.array([[1, 0.5, 0, 0], [0.6, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]),
            e=np.array([1, 1, 0.45, 0.85]),
            ax=0.314,
            most=4.0,
            B0=0.5,
            c=1.0,
            h=1.5,
            K=1.0,
        ),
        plane(6, K=(0.23, 1.9), h=(1.2, 2)),
        expected=["B[0]", "B[1]", "B[2]", "B[3]"],
    ),
]
