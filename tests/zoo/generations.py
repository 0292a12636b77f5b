"""Maps, with and without noise, and differential equations with noise."""

import jax.numpy as jnp

from tests.zoo.case import Case, plane


def saturating_competitors(t, y, p):
    """Competition that compensates exactly (Leslie & Gower 1958)."""
    return {"A": 2 * y.A / (1 + y.A + p.a12 * y.B), "B": 3 * y.B / (1 + y.B + p.a21 * y.A)}


def boom_and_bust(t, y, p):
    """An overcompensating species, whose swings let a compensating one in (after Adler 1990)."""
    return {"A": y.A * jnp.exp(p.r * (1 - y.A - y.B)), "B": p.lam * y.B / (1 + 2 * (y.A + y.B))}


def clumped_parasitoid(t, y, p):
    """Attacks that follow a negative binomial law (May 1978)."""
    escaped = (1 + p.a * y.P / 0.6) ** -0.6
    return {"H": y.H * jnp.exp(p.r * (1 - y.H)) * escaped, "P": y.H * (1 - escaped)}


def biennial_and_annual(t, y, p):
    """A plant that flowers in its second year, beside an annual."""
    crowding = 1 / (1 + y.R + y.F + y.A)
    return {"R": p.f * y.F * crowding, "F": 0.6 * y.R + 0.1 * y.F, "A": p.lam * y.A / (1 + y.A + 0.4 * (y.R + y.F))}


def lagged_competitors(t, y, p, past):
    """One competitor feels its own density of the year before (after Levin & May 1976)."""
    return {
        "A": y.A * jnp.exp(p.r * (1 - past(t - 1).A - 0.6 * y.B)),
        "B": y.B * jnp.exp(0.7 * (1 - y.B - p.a21 * y.A)),
    }


def two_seasons(t, y, p):
    """Each of two competitors breeds best in every other step."""
    swing = jnp.where(t % 2 == 0, p.swing, -p.swing)
    births = jnp.array([(1 + swing) * y.A, p.b * (1 - swing) * y.B])
    A, B = 3 * births / (1 + 3 * births.sum())
    return {"A": 0.7 * y.A + A, "B": 0.7 * y.B + B}


def reef_fish(t, y, p):
    """The lottery, with two species written out (Chesson & Warner 1981)."""
    first, second = jnp.exp(p.size * p.E[0]) * y.A, jnp.exp(p.mu + p.size * p.E[1]) * y.B
    vacant = 0.3 / (first + second)
    return {"A": 0.7 * y.A + vacant * first, "B": 0.7 * y.B + vacant * second}


def desert_annuals(t, y, p):
    """Wet and dry years, which come in runs, and in which different seeds germinate (after Chesson 1990)."""
    first, second = jnp.array([0.5 + p.swing, 0.5 - p.swing])[p.wet], jnp.array([0.5 - p.swing, 0.5 + p.swing])[p.wet]
    crowding = 1 + first * y.A + second * y.B
    return {
        "A": y.A * (0.8 * (1 - first) + 8 * first / crowding),
        "B": y.B * (0.8 * (1 - second) + p.lam * second / crowding),
    }


def shared_weather(t, y, p):
    """Ricker competitors in one and the same weather, which hides a slow exclusion."""
    return {
        "A": y.A * jnp.exp(0.4 * (1 - y.A - p.a12 * y.B) + p.E),
        "B": y.B * jnp.exp(0.4 * (1 - y.B - p.a21 * y.A) + p.E),
    }


def noisy_predation(t, y, p):
    """A saturating predator, with white noise in both species (after Rudnicki 2003)."""
    eaten = y.N / (1 + y.N)
    return {"N": y.N * (1 - y.N / 2) - eaten * y.P, "P": y.P * (eaten - p.d)}


def flickering_chemostat(t, y, p):
    """A gleaner and an opportunist, whose supply follows coloured noise (after Grover 1990)."""
    first, second = y.R / (0.2 + y.R), 3 * y.R / (p.K2 + y.R)
    return {
        "R": 0.5 * (jnp.exp(p.size * p.E) - y.R) - first * y.A - second * y.B,
        "A": y.A * (first - 0.5),
        "B": y.B * (second - 0.5),
    }


def _pair(rates, params, axes, **options):
    return Case(rates.__name__, rates, dict(A=0.4, B=0.3), params, axes, **{"expected": ["A", "B"]} | options)


CASES = [
    _pair(saturating_competitors, dict(a12=0.3, a21=1.0), plane(a12=(0.13, 0.97), a21=(0.7, 3.5)), discrete=True),
    _pair(boom_and_bust, dict(r=2.3, lam=2.9), plane(r=(1.3, 3.1), lam=(2.13, 3.37)), discrete=True),
    Case(
        "clumped_parasitoid",
        clumped_parasitoid,
        dict(H=0.5, P=0.2),
        dict(a=3.0, r=1.0),
        plane(a=(0.45, 6.1), r=(0.3, 2.4)),
        expected=["H", "P"],
        discrete=True,
        rarest=1e-9,
    ),
    Case(
        "biennial_and_annual",
        biennial_and_annual,
        dict(R=0.4, F=0.3, A=0.3),
        dict(f=5.0, lam=2.0),
        plane(f=(1.1, 11.3), lam=(0.83, 4.7)),
        species={"biennial": ["R", "F"], "annual": ["A"]},
        discrete=True,
    ),
    _pair(lagged_competitors, dict(r=0.8, a21=0.7), plane(r=(0.33, 1.27), a21=(0.43, 1.57)), discrete=True, delay=1),
    _pair(two_seasons, dict(swing=0.5, b=1.0), plane(swing=(0.13, 0.93), b=(0.63, 1.55)), discrete=True, period=2),
    _pair(
        reef_fish,
        dict(size=1.0, mu=0.1),
        plane(6, size=(0.3, 1.3), mu=(-0.93, 0.81)),
        discrete=True,
        environment={"E": ("Gaussian", dict(sd=[1.0, 1.0]))},
    ),
    _pair(
        desert_annuals,
        dict(swing=0.3, lam=8.0),
        plane(6, swing=(0.05, 0.45), lam=(3.1, 14.3)),
        discrete=True,
        environment={"wet": ("Markov", dict(transitions=[[0.7, 0.3], [0.4, 0.6]]))},
    ),
    _pair(
        shared_weather,
        dict(a12=0.8, a21=0.8),
        plane(6, a12=(0.73, 1.27), a21=(0.71, 1.29)),
        discrete=True,
        environment={"E": ("Gaussian", dict(sd=0.2, timescale=2.0))},
    ),
    Case(
        "noisy_predation",
        noisy_predation,
        dict(N=0.8, P=0.3),
        dict(s=0.4, d=0.4),
        plane(6, s=(0.1, 0.9), d=(0.33, 0.71)),
        expected=["N", "P"],
        diffusion=lambda t, y, p: {"N": p.s * y.N, "P": 0.2 * y.P},
    ),
    Case(
        "flickering_chemostat",
        flickering_chemostat,
        dict(R=0.5, A=0.4, B=0.3),
        dict(size=1.0, K2=1.2),
        plane(6, size=(0.1, 1.3), K2=(0.63, 2.1)),
        expected=["A", "B"],
        environment={"E": ("Gaussian", dict(sd=1.0, timescale=2.0))},
    ),
]
