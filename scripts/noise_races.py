"""The benchmark's sections on noise, with their contenders: a map of annual plants, and paths with white noise."""

from collections.abc import Callable
from typing import Any

import numpy as np

from scripts import workloads
from scripts.table import Table
from scripts.timing import Timing, measure

Job = Callable[[Any], Any]
_BATCHES, _STANDARD_ERRORS, _DISCARDED_YEARS = 64, 4, 200
_PATHS, _PATHS_FOR_ERROR = 4096, 64


def _plants() -> Any:
    import jax.numpy as jnp

    import jaxeco as je

    def seeds(t: Any, y: Any, p: Any) -> dict[str, Any]:
        g1, g2, shared = 1 / (1 + jnp.exp(-p.sigma * p.E1)), 1 / (1 + jnp.exp(-p.sigma * p.E2)), (p.s, p.a, p.b)
        return {
            "N1": y.N1 * workloads.plant_growth(y.N1, y.N2, g1, g2, p.lam1, *shared),
            "N2": y.N2 * workloads.plant_growth(y.N2, y.N1, g2, g1, p.lam2, *shared),
        }

    params, years = workloads.PLANTS | {"lam2": 30.0, "sigma": 1.0}, je.noise.Gaussian()
    return je.Model(seeds, {"N1": 100, "N2": 100}, params, discrete=True, environment={"E1": years, "E2": years})


def plant_map() -> Job:
    """Each cell's outcome: a bit for each species that invades, or -1 if a sign is in doubt."""
    import jaxeco as je

    model = _plants()

    def run(_: Any) -> np.ndarray:
        found = je.scan(model, workloads.PLANT_AXES, progress=False)
        rates, errors = (
            found[name].transpose(*workloads.PLANT_AXES, ...).values for name in ("invasion_rate", "invasion_error")
        )
        return _outcomes(rates, errors)

    return run


def _outcomes(rates: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return np.where((np.abs(rates) > errors).all(axis=-1), (rates > 0) @ [1, 2], -1)


def plant_map_by_numba() -> Job:
    """For so many years a cell. All cells share their random numbers, and both invasions their germination."""
    import numba

    growth, (s, lam1, a, b) = numba.njit(workloads.plant_growth), workloads.PLANTS.values()

    @numba.njit(fastmath=True)
    def batch_means(lams: Any, sigmas: Any, normal: Any, length: int) -> Any:
        means = np.zeros((len(lams), len(sigmas), 2, _BATCHES))
        for i, lam2 in enumerate(lams):
            for j, sigma in enumerate(sigmas):
                N1 = N2 = 100.0  # each alone
                for year in range(-_DISCARDED_YEARS, _BATCHES * length):
                    g1, g2 = 1 / (1 + np.exp(-sigma * normal[year, 0])), 1 / (1 + np.exp(-sigma * normal[year, 1]))
                    if year >= 0:
                        means[i, j, 0, year // length] += np.log(growth(0.0, N2, g1, g2, lam1, s, a, b))
                        means[i, j, 1, year // length] += np.log(growth(0.0, N1, g2, g1, lam2, s, a, b))
                    N1 *= growth(N1, 0.0, g1, g2, lam1, s, a, b)
                    N2 *= growth(N2, 0.0, g2, g1, lam2, s, a, b)
        return means / length

    def run(years: int) -> np.ndarray:
        normal = np.random.default_rng(0).normal(size=(years + _DISCARDED_YEARS, 2))
        means = batch_means(*workloads.PLANT_AXES.values(), normal, years // _BATCHES)
        return _outcomes(means.mean(axis=-1), _STANDARD_ERRORS * means.std(axis=-1, ddof=1) / np.sqrt(_BATCHES))

    return run


def long_average(duration: float) -> Job:
    import jaxeco as je

    model = _plants()
    return lambda _: je.invasion_rate(model, {"sigma": np.linspace(0.5, 1, 16)}, invader="N1", duration=duration).rate


def plants(table: Table) -> None:
    table.begin("Annual plants in a varying environment, 100 x 100")
    ours = table.add("jaxeco", measure("noise_races.plant_map", repeats=1))
    peer = measure("noise_races.plant_map_by_numba", [1 << 15, 1 << 17], repeats=1)
    table.add("numba, for 2^15 and 2^17 years", peer)
    (outcome,), in_doubt = ours.values, [(values < 0).sum() for values in peer.values]
    differ = ((outcome != peer.values[-1]) & (outcome >= 0) & (peer.values[-1] >= 0)).sum()
    seconds = np.exp(np.interp(np.log((outcome < 0).sum()), np.log(in_doubt[::-1]), np.log(peer.seconds[::-1])))
    print(f"  => {(outcome < 0).sum()} cells in doubt, against {', '.join(map(str, in_doubt))}; {differ} differ")
    print(f"  => with as many in doubt: {seconds / ours.seconds[0]:.1f} times as fast")
    short, long = (
        table.add(f"16 averages over {years:.0e} years", measure("noise_races.long_average", duration=years, repeats=1))
        for years in (1e5, 1e7)
    )
    print(f"  => a hundred times as long: {long.megabytes / short.megabytes:.2f} times the memory")


def _communities(mixed: bool, count: int) -> dict[str, np.ndarray]:
    if mixed:
        return {name: values[:count] for name, values in workloads.ensemble_parameters().items()}
    return {name: np.full(count, value) for name, value in workloads.NOISY_COMMUNITY.items()}


def paths(mixed: bool, count: int = _PATHS) -> Job:
    """Log abundances at the end. Every tolerance follows the same Brownian paths."""
    import jaxeco as je

    noise = lambda t, y, p: {name: workloads.NOISE_SIZE * getattr(y, name) for name in workloads.START}
    model = je.Model(workloads.ensemble_rates, workloads.START, workloads.NOISY_COMMUNITY, diffusion=noise)

    def run(rtol: float) -> np.ndarray:
        batch = {"params": _communities(mixed, count)} if mixed else {"replicates": count}
        logs = je.simulate(model, t=[0, workloads.NOISY_END], rtol=rtol, **batch).log_y
        return np.stack(list(logs.values()), axis=1)[..., -1]

    return run


def paths_by_diffrax(mixed: bool, solver: str, count: int | None = None) -> Job:
    """In logs, where the noise is additive, at a fixed step.

    A `count` of paths come from a Brownian tree, so that steps can be compared. Otherwise they come from diffrax's
    quickest source, which cannot be refined.
    """
    from scripts import peers  # noqa: I001  # which sets JAX up
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    params, keys = _communities(mixed, count or _PATHS), jax.random.split(jax.random.key(0), count or _PATHS)
    method, size, end = getattr(diffrax, solver)(), workloads.NOISE_SIZE, workloads.NOISY_END
    area = diffrax.SpaceTimeLevyArea

    def solve(member: Any, step: Any) -> Any:
        (p, key), start = member, jnp.log(jnp.array(list(workloads.START.values())))
        if count is None:
            path = diffrax.UnsafeBrownianPath((3,), key, area)
        else:
            path = diffrax.VirtualBrownianTree(0, 128, 2.0**-5, (3,), key, area)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda *given: peers.consumers_field(*given) - size**2 / 2),
            diffrax.ControlTerm(lambda *_: lineax.DiagonalLinearOperator(jnp.full(3, size)), path),
        )
        return diffrax.diffeqsolve(terms, method, 0, end, step, start, p, throw=False, **peers.forward_only()).ys[0]

    return peers.in_chunks(solve, (params, keys), len(keys))


def _with_errors(contender: str, settings: list[float], finest: float, **options: Any) -> Timing:
    """The times of all paths, with the errors of a few against the same paths at the `finest` setting."""
    *values, exact = measure(contender, [*settings, finest], repeats=1, count=_PATHS_FOR_ERROR, **options).values
    return measure(contender, settings, **options)._replace(values=[each - exact for each in values])


def white_noise(table: Table) -> None:
    """The peer is diffrax's solver of the highest order for such noise. Its Heun is slower at every error."""
    none = np.zeros((_PATHS_FOR_ERROR, 3))
    for mixed, what in [(False, "of one community"), (True, "of different communities")]:
        table.begin(f"4096 paths with white noise, {what}")
        ours = table.add("jaxeco", _with_errors("noise_races.paths", [1e-8, 1e-10], 1e-15, mixed=mixed), none)
        peer = _with_errors("noise_races.paths_by_diffrax", [1.0, 2**-1, 2**-2], 2**-5, mixed=mixed, solver="ShARK")
        table.race(ours, {"diffrax ShARK": peer}, none)
