"""Models with noise whose long-run answers are known, from formulas or quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco import Kind

QUOTED = 0.005  # the largest error at default settings


def assert_within_error(value, error, expected):
    assert abs(value - expected) <= error < QUOTED, (value, error, expected)


def _lottery(t, y, p):
    larvae = jnp.exp(p.E) * y.N
    return {"N": (1 - p.d) * y.N + p.d @ y.N * larvae / larvae.sum()}


lottery = je.Model(
    _lottery,
    {"N": [0.5, 0.5]},
    {"d": [0.2, 0.2], "mu": [0.3, 0.45], "s": [0.9, 0.7], "rho": 0.25},
    discrete=True,
    environment={"E": je.noise.Gaussian("mu", "s", correlation="rho")},
)


def test_the_lottery_has_its_rate_and_its_derivatives():
    found = je.invasion_rate(lottery, invader="N[0]")
    assert found.kind == Kind.STOCHASTIC
    assert_within_error(found.rate, found.error, 0.044112435)
    slopes = jax.grad(lambda p: je.invasion_rate(lottery, p, invader="N[0]").rate)({"d[0]": 0.2, "s[0]": 0.9})
    assert_allclose([slopes["d[0]"], slopes["s[0]"]], [-0.98043785, 0.10585557], atol=0.002)


@pytest.mark.slow
def test_the_lottery_has_its_five_parts():
    def parts(rho):
        factors = {"E": lambda t, y, p: p.E, "C": lambda t, y, p: p.E[1] - jnp.log(p.d[1])}
        growth = lambda f, p: {"N": jnp.log(1 - p.d + jnp.exp(f.E - f.C))}
        return je.mechanisms.decompose(lottery, {"rho": rho}, invader="N[0]", factors=factors, growth=growth)

    found, expected = parts(0.25), [-0.028253811, 0.020386749, -0.0031604916, 0.00026124529, 0.054878743]
    for name, value in zip(found.terms, expected, strict=False):
        assert_within_error(found.terms[name], found.error[name], value)
    assert_allclose(jax.grad(lambda rho: parts(rho).storage_effect)(0.25), -0.091984842, atol=0.002)
    by_default, name = je.mechanisms.decompose(lottery, invader="N[0]"), "covariance of environment and competition"
    assert_within_error(by_default.storage_effect, by_default.error[name], 0.054878743)


def test_fluctuating_germination_gives_a_storage_effect():
    def year(t, y, p):
        germinated = p.g[:, p.k] * y.N
        return {"N": p.s * (y.N - germinated) + p.lam * germinated / (1 + 0.1 * germinated.sum())}

    params = {"g": [[0.8, 0.2], [0.15, 0.7]], "lam": [20, 14], "s": [0.8, 0.7]}
    years = {"k": je.noise.Markov([[0.4, 0.6], [0.4, 0.6]])}
    model = je.Model(year, {"N": [100, 100]}, params, discrete=True, environment=years)
    alone, found = je.attractor(model, absent="N[1]"), je.invasion_rate(model, invader="N[1]")
    assert abs(alone.mean["N"][0] - 326.47860) < alone.error["N"][0] < 1
    assert_within_error(found.rate, found.error, 0.10492374)
    parts = je.mechanisms.decompose(model, invader="N[1]")
    assert_within_error(parts.storage_effect, parts.error["covariance of environment and competition"], 0.33822887)


competition = je.Model(
    lambda t, y, p: {"N1": y.N1 * (1 - y.N1), "N2": y.N2 * (0.8 - 0.85 * y.N1)},
    {"N1": 0.5, "N2": 0.1},
    {"s1": 0.6, "s2": 0.3},
    diffusion=lambda t, y, p: {"N1": p.s1 * y.N1, "N2": p.s2 * y.N2},
)


def test_white_noise_gives_a_gamma_law_and_a_rate():
    law, found = je.attractor(competition, absent="N2"), je.invasion_rate(competition, invader="N2")
    assert abs(law.mean["N1"] - 0.82) < law.error["N1"] < 0.01
    assert_allclose(law.lyapunov, -0.82, atol=0.03)
    assert_within_error(found.rate, found.error, 0.058)
    slope = jax.grad(lambda s: je.invasion_rate(competition, {"s1": s}, invader="N2").rate)(0.6)
    assert_allclose(slope, 0.51, atol=QUOTED)
    N = je.simulate(competition, t=[0, 20], replicates=100_000).y["N1"][:, -1]
    assert_allclose([(N**2).mean(), (N < 0.3).mean()], [0.82, 0.047224859], rtol=0.06)


def test_noise_in_a_resource_keeps_a_second_consumer_out():
    def rates(t, y, p):
        return {"R": y.R * (1.5 - y.R - y.P1), "P1": y.P1 * (y.R - 0.6), "P2": y.P2 * (y.R / (0.4 + y.R) - 0.58)}

    white = lambda t, y, p: {"R": p.s * y.R}
    model = je.Model(rates, {"R": 1.0, "P1": 0.5, "P2": 0.5}, {"s": 0.5}, ["P1", "P2"], diffusion=white)
    for invader, absent, expected in [("P1", "P2", 0.775), ("P2", "P1", 0.18210560), ("P2", (), -0.0090309656)]:
        found = je.invasion_rate(model, invader=invader, absent=absent)
        assert_within_error(found.rate, found.error, expected)
    slope = jax.grad(lambda s: je.invasion_rate(model, {"s": s}, invader="P2").rate)(0.5)
    assert_allclose(slope, -0.11160236, atol=QUOTED)


@pytest.mark.slow
def test_coloured_noise_gives_the_mean_of_a_lognormal():
    def rates(t, y, p):
        return {"N": y.N * (0.4 + p.E - jnp.log(y.N)), "M": y.M * (jnp.exp(-0.5 * p.E) / y.N**0.8 - 0.8)}

    weather = {"E": je.noise.Gaussian(sd=0.5, timescale="tau")}
    model = je.Model(rates, {"N": 1.0, "M": 0.1}, {"tau": 2.0}, environment=weather)
    found = je.invasion_rate(model, invader="M")
    assert_within_error(found.rate, found.error, 0.044720057)
    slope = jax.grad(lambda tau: je.invasion_rate(model, {"tau": tau}, invader="M").rate)(2.0)
    assert_allclose(slope, 0.016894401, atol=0.002)


def test_switching_between_two_bad_environments_lets_a_species_in():
    def rates(t, y, p):
        rx, ry, a, b, c, d = p.table[:, p.E]
        return {"x": rx * y.x * (1 - a * y.x - b * y.y), "y": ry * y.y * (1 - c * y.x - d * y.y)}

    table, switching = [[1, 5], [5, 1], [1, 3], [1, 3], [2, 4], [2, 5]], {"E": je.noise.Markov([[0, 6], [3, 0]])}
    model = je.Model(rates, {"x": 0.5, "y": 0.2}, {"table": table}, environment=switching)
    for invader, expected in [("y", 0.080717353), ("x", 0.37476839)]:
        found = je.invasion_rate(model, invader=invader)
        assert_within_error(found.rate, found.error, expected)


def test_dispersal_between_two_noisy_sinks_gives_growth():
    rates = lambda t, y, p: {"X": p.mu * y.X + 0.5 * (y.X[::-1] - y.X)}
    white = je.noise.White(lambda t, y, p: {"X": p.s * y.X}, correlation=0.2)
    model = je.Model(rates, {"X": [1.0, 1.0]}, {"mu": [0.4, 0.25], "s": [1.0, 0.8]}, {"X": "X"}, diffusion=white)
    found = je.invasion_rate(model, invader="X")
    assert_within_error(found.rate, found.error, 0.062475299)
    slope = jax.grad(lambda s: je.invasion_rate(model, {"s[0]": s}, invader="X").rate)(1.0)
    assert_allclose(slope, -0.31827997, atol=QUOTED)


@pytest.mark.parametrize(
    ("model", "invader", "rate"), [(lottery, "N[0]", 0.044112435), (competition, "N2", 0.058)], ids=["map", "sde"]
)
def test_half_the_error_holds_the_true_rate_for_most_seeds(model, invader, rate):
    found = je.invasion_rate(model, invader=invader, seed=np.arange(200), duration=10_000)
    assert 0.9 <= (abs(found.rate - rate) < found.error / 2).mean() <= 0.99
