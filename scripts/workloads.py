"""The problems that the benchmark and the checks run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:  # It imports SciPy, which would count towards the time of a whole process.
    from scripts.independent import PerCapita

PANEL_D = {"K": np.linspace(50, 2500, 200), "a1": np.linspace(10, 490, 200)}
SAMPLED = slice(2, None, 5)  # the cells along each axis of that map that a peer is timed on
START = {"N": 0.5, "P1": 0.3, "P2": 0.1}
LOSS_TIMES = np.linspace(0, 100, 21)  # the loss is the sum of the squared log abundances at these
DELAYS = np.random.default_rng(0).permutation(np.linspace(10, 20, 4096))


def panel_d_per_capita(K: Any, a1: Any) -> PerCapita:
    """Hsu, Hubbell & Waltman (1978), Fig. 1D, written out from the paper."""

    def per_capita(x: Any) -> list[Any]:
        prey, one, two = x
        rates = [
            20 * (1 - prey / K) - 10 * one / (a1 + prey) - 2 * two / (500 + prey),
            prey / (a1 + prey) - 0.5,
            2.8 * prey / (500 + prey) - 1,
        ]
        return [np.log(2) * rate for rate in rates]

    return per_capita


def ensemble_parameters(count: int = 4096) -> dict[str, np.ndarray]:
    """Armstrong-McGehee communities, most of which cycle."""
    random = np.random.default_rng(0)
    b = random.uniform(1.5, 10, count)
    d1 = random.uniform(0.3, 1.1, count) * (b - 1) / (b * (b + 1))
    return {"b": b, "d1": d1, "d2": d1 / (1 - b * d1) * random.uniform(1, 2, count)}


def ensemble_per_capita(b: Any, d1: Any, d2: Any) -> PerCapita:
    def per_capita(x: Any) -> list[Any]:
        prey, one, two = x
        handling = 1 / (1 + b * prey)
        return [1 - prey - handling * one - two, handling * prey - d1, prey - d2]

    return per_capita


def ensemble_rates(t: Any, y: Any, p: Any) -> dict[str, Any]:
    """The same, as a user of jaxeco would write it."""
    f1, f2 = y.N / (1 + p.b * y.N), y.N
    return {"N": y.N * (1 - y.N) - f1 * y.P1 - f2 * y.P2, "P1": y.P1 * (f1 - p.d1), "P2": y.P2 * (f2 - p.d2)}


def ivlev_rates(t: Any, y: Any, p: Any) -> dict[str, Any]:
    """A model that is in neither the catalogue nor the README: an Ivlev consumer against a linear one."""
    import jax.numpy as jnp

    f1, f2 = (1 - jnp.exp(-p.c * y.R)) / p.c, y.R
    return {"R": y.R * (1 - y.R) - f1 * y.A - f2 * y.B, "A": y.A * (f1 - p.d / p.c), "B": y.B * (f2 - p.e)}


class OwnModel(NamedTuple):
    """A user's model of two consumers, of which the first cycles by itself."""

    arguments: tuple[Any, ...]  # of `Model`
    box: dict[str, tuple[float, float]]  # the ends of its map's axes
    saturation: str  # the parameter that shapes the cycle


OWN_MODELS = {
    "README": OwnModel(
        (ensemble_rates, START, {"b": 10.0, "d1": 0.04, "d2": 0.2}, ["P1", "P2"]),
        {"d1": (0.01, 0.1), "d2": (0.01, 0.6)},
        "b",
    ),
    "Ivlev": OwnModel(
        (ivlev_rates, {"R": 0.5, "A": 0.1, "B": 0.1}, {"c": 6.0, "d": 0.5, "e": 0.3}, ["A", "B"]),
        {"d": (0.1, 1.05), "e": (0.01, 1.1)},
        "c",
    ),
}


def grid(box: dict[str, tuple[float, float]], side: int) -> dict[str, np.ndarray]:
    return {name: np.linspace(*ends, side) for name, ends in box.items()}


def relative_slopes(slopes: Any, params: dict[str, np.ndarray]) -> np.ndarray:
    """Each member's gradient in the logs of its parameters, on a scale on which errors are relative."""
    return np.arcsinh(np.stack([np.asarray(slopes[name]) * values for name, values in params.items()], axis=1))


def community_parameters() -> dict[str, np.ndarray]:
    """Random Lotka-Volterra competitors, of which some die out."""
    random = np.random.default_rng(0)
    return {
        "r": random.uniform(0.5, 1.5, (1024, 30)),
        "A": np.where(np.eye(30), 1, random.uniform(0, 0.3, (1024, 30, 30))),
    }


def web_rates(t: Any, y: Any, p: Any) -> dict[str, Any]:
    """Eight prey, a saturating predator and a linear one, with 100 parameters."""
    satiety = 1 + p.h * (p.a @ y.N)
    return {
        "N": y.N * (p.r - p.A @ y.N - p.a * y.P / satiety - p.b * y.M),
        "P": y.P * ((p.e * p.a) @ y.N / satiety - p.d),
        "M": y.M * (p.c * (p.b @ y.N) - p.m),
    }


def web_parameters(cycling: bool) -> dict[str, np.ndarray]:
    near = lambda value, *shape: value * np.random.default_rng(len(shape)).uniform(0.95, 1.05, (64, *shape))
    vectors = dict(zip("rabe", near(1, 4, 8).swapaxes(0, 1), strict=True))
    numbers = {"h": near(2 if cycling else 0.2), "d": near(0.2), "c": near(1), "m": near(0.5)}
    return vectors | numbers | {"A": np.where(np.eye(8), 1, near(0.3, 8, 8))}


# Two annual plants whose germination varies from year to year. Both axes change a resident.
PLANTS = {"s": 0.8, "lam1": 30.0, "a": 0.1, "b": 0.095}
PLANT_AXES = {"lam2": np.linspace(20, 45, 100), "sigma": np.linspace(0.05, 1.5, 100)}


def plant_growth(own: Any, other: Any, g: Any, g_other: Any, lam: Any, s: Any, a: Any, b: Any) -> Any:
    """The factor by which a species' seeds multiply in a year."""
    return s * (1 - g) + g * lam / (1 + a * g * own + b * g_other * other)


# One cycling community of the ensemble, in which each species has white noise in proportion to itself.
NOISY_COMMUNITY = {"b": 5.0, "d1": 0.1, "d2": 0.25}
NOISE_SIZE, NOISY_END = 0.1, 100.0
