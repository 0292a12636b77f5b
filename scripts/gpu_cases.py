"""The questions that are compiled for a GPU, and compared on one: each kind of model, with and without derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxeco as je
from scripts import workloads

Case = Callable[[int], Any]  # from a number of members to an array with a row for each, NaN where it has no answer

_TIMES = np.linspace(0, 100, 21)


def _consumers(**options: Any) -> je.Model:
    return je.Model(*workloads.OWN_MODELS["README"].arguments, **options)


def _deaths(count: int) -> dict[str, np.ndarray]:
    """The first consumer cycles at the lower of these, and rests at the higher."""
    return {"d1": np.resize(np.stack([np.linspace(0.04, 0.07, count), np.linspace(0.085, 0.09, count)], 1), count)}


def _spread(name: str, low: float, high: float, count: int) -> dict[str, np.ndarray]:
    return {name: np.linspace(low, high, count)}


def _delayed() -> je.Model:
    def rates(t: Any, y: Any, p: Any, past: Any) -> dict[str, Any]:
        return {"N": p.r * y.N * (1 - past(t - 1).N), "M": y.M * (1.2 - y.N**2 - y.M)}

    return je.Model(rates, {"N": 0.5, "M": 0.1}, {"r": 1.0})


def _closed_pool() -> je.Model:
    def rates(t: Any, y: Any, p: Any) -> dict[str, Any]:
        return {"R": p.d * y.N - y.R * y.N, "N": y.N * (y.R - p.d)}

    return je.Model(rates, {"R": 1.0, "N": 0.5}, {"d": 0.1})


def _slope(question: Callable[[dict[str, Any]], Any], count: int) -> Any:
    return jax.grad(lambda params: question(params).sum())(_deaths(count))["d1"]


def _white_noise(count: int) -> Any:
    model = _consumers(diffusion=lambda t, y, p: {"N": workloads.NOISE_SIZE * y.N})
    return je.simulate(model, _deaths(count), t=_TIMES[:3]).y["N"]


def _varying_years(count: int) -> Any:
    model = je.models.annual_plants(fluctuating=True)
    return je.invasion_rate(model, _spread("lam[1]", 20, 45, count), invader="N[1]").rate


def _single_precision(count: int) -> Any:
    """Of a model that has a matrix product of its own."""
    competition = np.where(np.eye(12), 1, np.random.default_rng(0).uniform(0, 0.1, (12, 12)))
    with jax.enable_x64(False):
        rates = lambda t, y, p: {"N": y.N * (p.r - p.A @ y.N**1.5)}
        model = je.Model(rates, {"N": np.full(12, 0.1)}, {"r": 1.0, "A": competition})
        return je.equilibrium(model, _spread("r", 1, 2, count)).eigenvalues.real


def _fit(count: int) -> Any:
    """One fit, whatever the count."""
    model = je.Model(lambda t, y, p: {"N": p.r * y.N * (1 - y.N / p.K)}, {"N": 0.1}, {"r": 1.0, "K": 1.0})
    t = np.arange(12.0)
    counts = 2 / (1 + 19 * np.exp(-0.8 * t)) * np.exp(np.random.default_rng(0).normal(0, 0.05, t.size))
    return np.array([list(je.fit(model, {"time": t, "N": counts}, starts=4).params.values())])


CASES: dict[str, Case] = {
    "simulate": lambda n: je.simulate(_consumers(), _deaths(n), t=_TIMES).y["N"],
    "equilibrium": lambda n: je.equilibrium(_consumers(), _deaths(n)).eigenvalues.real,
    "attractor": lambda n: je.attractor(_consumers(), {"d2": 2.0, **_deaths(n)}).mean["N"],
    "invasion": lambda n: je.invasion_rate(_consumers(), _deaths(n), invader="P2").rate,
    "conserved": lambda n: je.equilibrium(_closed_pool(), _spread("d", 0.1, 0.5, n)).eigenvalues.real[:, 0],
    "single": _single_precision,
    "simulate-slope": lambda n: _slope(lambda p: je.simulate(_consumers(), p, t=_TIMES).y["N"], n),
    "invasion-slope": lambda n: _slope(lambda p: je.invasion_rate(_consumers(), p, invader="P2").rate, n),
    "delay-simulate": lambda n: je.simulate(_delayed(), _spread("r", 1, 1.8, n), t=_TIMES).y["N"],
    "delay-invasion": lambda n: je.invasion_rate(_delayed(), _spread("r", 1, 1.8, n), invader="M").rate,
    "map-simulate": lambda n: je.simulate(je.models.ricker(), _spread("r", 1, 2.3, n), t=_TIMES).y["N"],
    "map-attractor": lambda n: je.attractor(je.models.ricker(), _spread("r", 1, 2.3, n)).mean["N"],
    "noise-simulate": _white_noise,
    "noise-invasion": _varying_years,
    "fit": _fit,
}
