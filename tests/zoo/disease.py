"""Pathogens: the species is the infection."""

from tests.zoo.case import Case, plane


def frequency_dependent(t, y, p):
    """Transmission does not slacken as hosts get rare, so both can die (Getz & Pickering 1983)."""
    N = y.S + y.I
    new = p.beta * y.S * y.I / N
    return {"S": p.b * N - (p.d + N) * y.S - new, "I": new - (p.d + N + p.alpha) * y.I}


def counted_cases(t, y, p):
    """SIR with births and deaths (Anderson & May 1991), and a running count of cases."""
    new = p.beta * y.S * y.I
    return {
        "S": p.mu * (1 - y.S) - new,
        "I": new - (p.gamma + p.mu) * y.I,
        "R": p.gamma * y.I - p.mu * y.R,
        "cases": new,
    }


def leaky_vaccine(t, y, p):
    """A closed population with a backward bifurcation (Kribs-Zaleta & Velasco-Hernandez 2000)."""
    force = p.beta * y.I
    return {
        "S": p.c * y.I + p.theta * y.V - (force + p.phi) * y.S,
        "V": p.phi * y.S - (p.sigma * force + p.theta) * y.V,
        "I": force * (y.S + p.sigma * y.V) - p.c * y.I,
    }


def superinfection(t, y, p):
    """The more virulent strain takes over hosts of the milder one (Nowak & May 1994)."""
    taken = p.s * p.beta2 * y.I1 * y.I2
    return {
        "S": p.k - p.u * y.S - y.S * (p.beta1 * y.I1 + p.beta2 * y.I2),
        "I1": y.I1 * (p.beta1 * y.S - p.u - p.v1) - taken,
        "I2": y.I2 * (p.beta2 * y.S - p.u - p.v2) + taken,
    }


def ross_macdonald(t, y, p):
    """The infected shares of people and of mosquitoes (Ross 1911; Macdonald 1957)."""
    return {"x": p.m * p.a * p.b * y.z * (1 - y.x) - p.r * y.x, "z": p.a * p.c * y.x * (1 - y.z) - p.g * y.z}


CASES = [
    Case(
        "frequency_dependent",
        frequency_dependent,
        dict(S=0.5, I=0.02),
        dict(b=1.0, d=0.4, beta=3.0, alpha=0.5),
        plane(beta=(0.93, 6.1), alpha=(0.17, 2.3)),
        expected=["I"],
    ),
    Case(
        "counted_cases",
        counted_cases,
        dict(S=0.99, I=0.01, R=0.0, cases=0.0),
        dict(mu=0.05, beta=1.0, gamma=0.3),
        plane(beta=(0.17, 1.9), gamma=(0.093, 1.3)),
        expected=["I"],
        counters=["cases"],
    ),
    Case(
        "leaky_vaccine",
        leaky_vaccine,
        dict(S=0.699, V=0.3, I=0.001),
        dict(beta=3.0, c=1.0, phi=0.5, theta=0.02, sigma=0.1),
        plane(beta=(1.3, 9.1), phi=(0.053, 0.71)),
        expected=["I"],
        total=["S", "V", "I"],
    ),
    Case(
        "superinfection",
        superinfection,
        dict(S=1.0, I1=0.05, I2=0.03),
        dict(k=0.2, u=0.2, beta1=1.0, beta2=1.0, v1=0.1, v2=0.5, s=1.0),
        plane(beta1=(0.19, 2.3), beta2=(0.37, 2.1)),
        expected=["I1", "I2"],
    ),
    Case(
        "ross_macdonald",
        ross_macdonald,
        dict(x=0.05, z=0.02),
        dict(m=2.0, a=0.3, b=0.5, c=0.5, r=0.05, g=0.15),
        plane(m=(0.13, 3.1), a=(0.071, 0.43)),
        species={"malaria": ["x", "z"]},
        domains={"x": (0, 1), "z": (0, 1)},
        ranges={"x": (0, 0.99), "z": (0, 0.99)},
    ),
]
