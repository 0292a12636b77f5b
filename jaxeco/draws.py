"""Members for `ensemble`. Each function returns a dict of equally long arrays, by parameter or state.

A range is `(low, high)` for a uniform distribution, `(low, high, "log")` for a log-uniform one, or any SciPy
distribution. The same seed gives the same draws.
"""

import math
import warnings
from collections.abc import Callable, Mapping

import numpy as np

from jaxeco.ensembles.distributions import DescribedDraws, checked_size, distributions_of, drawn
from jaxeco.errors import InputError
from jaxeco.execution.memory import require_memory
from jaxeco.system.domains import as_numbers, checked_seed

__all__ = ["grid", "latin_hypercube", "random", "sobol"]


def grid(axes: Mapping[str, object]) -> dict[str, np.ndarray]:
    """Every combination of the axes' values. The last axis changes fastest.

    Examples:
        >>> import jaxeco as je
        >>> {name: x.tolist() for name, x in je.draws.grid({"r": [1, 2], "K": [10, 20]}).items()}
        {'r': [1.0, 1.0, 2.0, 2.0], 'K': [10.0, 20.0, 10.0, 20.0]}
    """
    if not isinstance(axes, Mapping) or not axes:
        raise InputError(f'axes must be a dict such as {{"K": np.linspace(50, 2500, 200)}}, not {axes!r:.60}')
    values = {str(name): as_numbers(given, f"the axis {name!r}") for name, given in axes.items()}
    for name, axis in values.items():
        if not axis.ndim or not axis.size:
            raise InputError(f"the axis {name!r} must list at least one value; a fixed value goes in params")
    shape = [len(axis) for axis in values.values()]
    size = math.prod(shape)
    member_bytes = sum(axis[0].nbytes + np.intp().nbytes for axis in values.values())  # a value and its index
    require_memory(size * member_bytes, f"a grid of {size:,} members", "use fewer values per axis, or je.draws.sobol")
    indices = np.unravel_index(np.arange(size), shape)
    return DescribedDraws(
        {name: axis[index] for (name, axis), index in zip(values.items(), indices, strict=True)},
        {name: f"grid of {len(axis)} values" for name, axis in values.items()},
    )


def random(ranges: Mapping[str, object], n: int, *, seed: int = 0) -> dict[str, np.ndarray]:
    """`n` independent draws. A larger `n` keeps the members of a smaller one."""
    return _sample(ranges, n, seed, "random", lambda count, columns, rng: rng.random((count, columns)))


def latin_hypercube(ranges: Mapping[str, object], n: int, *, seed: int = 0) -> dict[str, np.ndarray]:
    """`n` draws, one in each of `n` equally likely slices of every range."""
    from scipy.stats import qmc

    sampler = lambda count, columns, rng: qmc.LatinHypercube(columns, rng=rng).random(count)
    return _sample(ranges, n, seed, "Latin hypercube", sampler)


def sobol(ranges: Mapping[str, object], n: int, *, seed: int = 0) -> dict[str, np.ndarray]:
    """The first `n` points of a scrambled Sobol sequence. They are most even when `n` is a power of two."""
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return _sample(ranges, n, seed, "Sobol", lambda count, columns, rng: qmc.Sobol(columns, rng=rng).random(count))


def _sample(
    ranges: object, n: object, seed: object, method: str, sampler: Callable[[int, int, np.random.Generator], np.ndarray]
) -> DescribedDraws:
    distributions = distributions_of(ranges)
    columns = len(distributions)
    unit = sampler(checked_size(n, columns), columns, np.random.default_rng(checked_seed(seed)))
    return drawn(distributions, unit, f"{method}, seed {seed}")
