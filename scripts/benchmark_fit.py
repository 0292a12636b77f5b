"""Time `fit` beside SciPy. JAX's compilation cache is off. Run nothing else meanwhile (Linux only).

python -m scripts.benchmark_fit hudson-bay-lynx-hare.csv   the same 64 starts on the pelts, on one core
python -m scripts.benchmark_fit ten                        ten simulated species in six cultures, on one core
python -m scripts.benchmark_fit large                      25 simulated species in 100 cultures, on all cores

The last two end with status 1 if a target is missed.
"""

import os
import resource
import sys
import time
import warnings

import jax
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import jaxeco as je

NAMES = ("alpha", "beta", "gamma", "delta", "prey", "predator")
# The least-squares optimum, by SciPy at tolerance 1e-12. Starts lie within a factor of ten of it.
OPTIMUM, SQUARES = np.array([0.540159, 0.0271654, 0.796386, 0.0236946, 34.6024, 5.84451]), 2.018661
_REACHED = SQUARES * 1.0001
_MOST_EVALUATIONS = 100
DAYS, _STEPS_PER_COUNT = np.linspace(0, 22, 12), 8
# The targets of 45 s and of ten minutes, where SciPy took 3 s for one start on the ten species.
_FIRST_CALL_RATIO, _LARGE_RATIO = 15, 200


def by_jaxeco(path: str, starts: np.ndarray) -> int:
    columns = {"prey": "Hare", "predator": "Lynx"}
    fit = je.fit(je.models.lotka_volterra(), path, observe=columns, starts=dict(zip(NAMES, starts.T, strict=True)))
    return int(fit.optima["starts"][fit.optima["sum_of_squares"] < _REACHED].sum())


def by_scipy(path: str, starts: np.ndarray) -> int:
    """In logs of the states and of the parameters, as jaxeco does by itself."""
    table = pd.read_csv(path, comment="#", skipinitialspace=True)
    t, logs = table["Year"].to_numpy(float) - 1900, np.log(table[["Hare", "Lynx"]].to_numpy().T)

    def residuals(u: np.ndarray) -> np.ndarray:
        alpha, beta, gamma, delta = np.exp(u[:4])
        rates = lambda _, z: [alpha - beta * np.exp(z[1]), delta * np.exp(z[0]) - gamma]
        run = solve_ivp(rates, (0, t[-1]), u[4:], "DOP853", t, rtol=1e-8, atol=1e-8)
        return (run.y - logs).ravel() if run.success else np.full(logs.size, 1e3)

    return sum(2 * least_squares(residuals, u, max_nfev=_MOST_EVALUATIONS).cost < _REACHED for u in np.log(starts))


def pelts(path: str) -> bool:
    starts = OPTIMUM * 10 ** np.random.default_rng(0).uniform(-1, 1, (64, len(NAMES)))
    for name, contender in (("jaxeco, first call", by_jaxeco), ("jaxeco", by_jaxeco), ("SciPy", by_scipy)):
        reached, _ = timed(name, lambda contender=contender: contender(path, starts))
        print(f"  {reached} of 64 reach the optimum", flush=True)
    return True


def timed(name, function):
    began, began_cpu = time.perf_counter(), time.process_time()
    result = function()
    seconds = time.perf_counter() - began
    print(f"{name:36}{seconds:8.2f} s, {time.process_time() - began_cpu:.2f} s of CPU", flush=True)
    return result, seconds


def community(species: int, cultures: int, presence: float = 1.0):
    """A Lotka-Volterra model, its true matrix, and counts by culture, day and species, also as a table."""
    rng, guesses = np.random.default_rng(0), {"r": np.full(species, 0.5), "A": -np.eye(species)}
    model = je.Model(lambda t, y, p: {"N": y.N * (p.r + p.A @ y.N)}, {"N": np.full(species, 0.02)}, guesses)
    r, effects = rng.uniform(0.3, 0.9, species), rng.normal(-0.1, 0.15, (species, species)) * 10 / species
    np.fill_diagonal(effects, -1)
    starts = 10 ** rng.uniform(-2.5, -0.5, (cultures, species))
    starts *= rng.random(starts.shape) < presence if presence < 1 else 1
    truth = np.asarray(je.simulate(model, {"r": r, "A": effects}, t=DAYS, y0={"N": starts}).y["N"])
    counts = truth * rng.lognormal(0, 0.1, truth.shape)
    table = pd.DataFrame(counts.reshape(-1, species), columns=[f"N[{i}]" for i in range(species)])
    return (
        model,
        effects,
        counts,
        table.assign(flask=np.repeat(range(cultures), DAYS.size), day=np.tile(DAYS, cultures)),
    )


def community_by_scipy(counts: np.ndarray) -> float:
    """From the same guess, with fixed Runge-Kutta steps in logs, and all the differences taken as one array."""
    (cultures, _, n), h = counts.shape, DAYS[1] / _STEPS_PER_COUNT

    def residuals(x: np.ndarray) -> np.ndarray:
        growth, effects = x[:, None, :n], x[:, n : n + n * n].reshape(-1, n, n).transpose(0, 2, 1)
        rates = lambda z: growth + np.exp(np.minimum(z, 5)) @ effects
        kept = [z := x[:, n + n * n :].reshape(-1, cultures, n)]
        for _ in DAYS[1:]:
            for _ in range(_STEPS_PER_COUNT):
                a = rates(z)
                b = rates(z + h / 2 * a)
                c = rates(z + h / 2 * b)
                z = z + h / 6 * (a + 2 * b + 2 * c + rates(z + h * c))
            kept.append(z)
        return (np.stack(kept, 2) - np.log(counts)).reshape(len(x), -1)

    def jacobian(x: np.ndarray) -> np.ndarray:
        found = residuals(np.vstack([x, x + 1e-7 * np.eye(x.size)]))
        return ((found[1:] - found[0]) / 1e-7).T

    guess = np.r_[np.full(n, 0.5), -np.eye(n).ravel(), np.full(cultures * n, np.log(0.02))]
    return 2 * least_squares(lambda x: residuals(x[None])[0], guess, jacobian).cost


def ten() -> bool:
    model, _, counts, table = community(10, 6)
    first, first_seconds = timed("jaxeco, defaults, with compiling", lambda: je.fit(model, table))
    one, one_seconds = timed("jaxeco, one start", lambda: je.fit(model, table, starts=1))
    with threadpool_limits(1):  # On one core, more would only slow it.
        squares, peer_seconds = timed("SciPy, one start", lambda: community_by_scipy(counts))
    print(f"Sums of squares: {first.sum_of_squares:.6f}, {one.sum_of_squares:.6f} and {squares:.6f}")
    ratios = first_seconds / peer_seconds, one_seconds / peer_seconds
    print(f"Times over SciPy's: {ratios[0]:.2f} (at most {_FIRST_CALL_RATIO}) and {ratios[1]:.2f} (at most 1)")
    reached = max(first.sum_of_squares, one.sum_of_squares) < squares * (1 + 1e-5)
    return reached and ratios[0] <= _FIRST_CALL_RATIO and ratios[1] <= 1


def large() -> bool:
    model, effects, _, table = community(25, 100, presence=0.55)
    fit, seconds = timed("jaxeco, defaults, with compiling", lambda: je.fit(model, table))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    with threadpool_limits(1):
        _, peer_seconds = timed("SciPy on the ten species", lambda: community_by_scipy(community(10, 6)[2]))
    held = np.mean(np.abs(fit.params["A"] - effects) < 1.96 * fit.stderr["A"])
    print(f"{len(fit.estimates)} unknowns, converged: {fit.converged}; {held:.1%} of the intervals of A hold the truth")
    print(f"{gigabytes:.2f} GB (at most 4); time over SciPy's: {seconds / peer_seconds:.0f} (at most {_LARGE_RATIO})")
    return fit.converged and gigabytes <= 4 and seconds <= _LARGE_RATIO * peer_seconds


def main(what: str) -> None:
    if what != "large":
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore")
    sys.exit(not {"ten": ten, "large": large}.get(what, lambda: pelts(what))())


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
