"""Which inputs a measure hinges on, over their whole ranges: Sobol indices, and bounds on them from derivatives."""

import json
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import stats

from jaxeco.ensembles.distributions import Distribution, checked_size, distributions_of, drawn
from jaxeco.ensembles.ensemble import FailedMembers, ensemble, listed
from jaxeco.ensembles.plain import Measure
from jaxeco.ensembles.slopes import SLOPES, WithSlopes
from jaxeco.errors import InputError
from jaxeco.shares import by_word, counts_of
from jaxeco.status import Status
from jaxeco.storage.csv_layout import numbers_in
from jaxeco.system import Model
from jaxeco.system.domains import checked_seed
from jaxeco.system.model import with_sampling

# Intervals come from the spread between this many runs of the sequence, each of which is evenly spread itself.
# A bootstrap would treat the points as random, and give intervals several times too wide.
_BLOCKS = 16
_FEWEST = 4 * _BLOCKS
# Leaving out a larger share of the points would describe another distribution than the one asked for.
_MOST_LEFT_OUT = 0.01
# Total indices add up to 1 or more, so bounds that stay below this, sampling error allowed for, have missed something.
_LEAST_TOTAL = 0.9


def sobol_indices(
    model: Model,
    ranges: Mapping[str, object],
    measure: Measure | Sequence[Measure],
    n: int = 1024,
    *,
    seed: int = 0,
    confidence: float = 0.95,
    runs: str | os.PathLike[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """The share of each output's variance that is due to each input: alone, and with all its interactions.

    Args:
        model: the model.
        ranges: parameter or state -> its range or distribution, as for `je.draws.sobol`.
        measure: as for `ensemble`.
        n: a power of two. With k ranges, n (k + 2) members are measured.
        seed: scrambles the Sobol sequence, and is that of any noise.
        confidence: of the intervals.
        runs: the `out=` of the ensemble behind the indices. With a `.zarr` store, the same call resumes.
        **options: any other option of `ensemble`.

    Returns:
        A Dataset along `parameter`, and along `measure` if there are several outputs: `first_order` and
        `total_order`, each with a `_low` and a `_high`.
    """
    distributions = distributions_of(ranges)
    k = len(distributions)
    a, b = np.split(_points(n, 2 * k, k * (k + 2), seed, confidence), 2, axis=1)
    # Two independent samples, and then for each input the first with that input taken from the second.
    unit = np.concatenate([a, b, *(np.where(np.arange(k) == i, b, a) for i in range(k))])
    members = _measured(
        with_sampling(model, seed or None),
        drawn(distributions, unit, f"Saltelli's design, seed {seed}"),
        measure,
        runs,
        options,
    )
    outputs = _outputs(members)
    values, result = _usable(list(outputs), np.reshape(list(outputs.values()), (len(outputs), k + 2, -1)))
    for order in ("first_order", "total_order"):
        estimate = partial(_indices, order)
        result = result.assign(_with_interval(order, estimate, values, result["variance"].values, confidence))
    return _labelled(result, "sobol_indices", members, distributions, {"n": len(a), "confidence": confidence})


def screening(
    model: Model,
    ranges: Mapping[str, object],
    measure: Measure | Sequence[Measure],
    n: int = 256,
    *,
    seed: int = 0,
    confidence: float = 0.95,
    runs: str | os.PathLike[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """An upper bound on each total Sobol index, from the measure's derivatives at only `n` points.

    An input with a small bound can be fixed. The arguments are those of `sobol_indices`, and the measure must be
    written in JAX.

    Returns:
        A Dataset like theirs: `total_bound` with its `_low` and `_high`, `mean_derivative` and `rms_derivative`.
    """
    distributions = distributions_of(ranges)
    unit = _points(n, len(distributions), len(distributions), seed, confidence)
    draws = drawn(distributions, unit, f"Sobol, seed {seed}")
    reach = np.stack([one.reach(draws[name]) for name, one in distributions.items()])
    try:
        members = _measured(
            with_sampling(model, seed or None),
            draws,
            [WithSlopes(one, tuple(draws)) for one in listed(measure)],
            runs,
            options,
        )
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "screening differentiates the measure; write it with jax.numpy, or use sobol_indices"
        ) from error
    outputs = _outputs_with_slopes(members)
    values, result = _usable(list(outputs), np.stack(list(outputs.values())))
    scaled = np.concatenate([values[:, :1], values[:, 1:] * reach], axis=1)
    result = result.assign(_with_interval("total_bound", _bounds, scaled, result["variance"].values, confidence))
    slopes = xr.DataArray(values[:, 1:], dims=("measure", "parameter", "point")).where(result["mean"].notnull())
    result["mean_derivative"] = slopes.mean("point", skipna=False)
    result["rms_derivative"] = (slopes**2).mean("point", skipna=False) ** 0.5
    extra = {"n": len(unit), "confidence": confidence}
    return _labelled(_without_jumps(result), "screening", members, distributions, extra)


def _points(n: object, dimensions: int, values_each: int, seed: object, confidence: object) -> np.ndarray:
    count = checked_size(n, values_each, _FEWEST)
    if count & (count - 1):
        raise InputError(f"n must be a power of two, such as {1 << round(math.log2(count))}, not {count}")
    if not isinstance(confidence, float) or not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, as 0.95 does, not {confidence!r:.60}")
    return stats.qmc.Sobol(dimensions, rng=np.random.default_rng(checked_seed(seed))).random(count)


def _measured(
    model: Model,
    draws: Mapping[str, np.ndarray],
    measure: Measure | Sequence[Measure],
    runs: str | os.PathLike[str] | None,
    options: dict[str, Any],
) -> xr.Dataset:
    if options.get("replicates") is not None:
        raise InputError("indices take one number from each member; average over replicates inside the measure")
    if "out" in options:
        raise InputError("save the indices with je.save; to keep or resume the members behind them, give runs=")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FailedMembers)
        return ensemble(model, draws, measure, out=runs, **options)


def _outputs(members: xr.Dataset) -> dict[str, np.ndarray]:
    """Each number that a member returns. A code such as `outcome` gives a 1 or 0 for each of its words."""
    outputs: dict[str, np.ndarray] = {}
    answered = members["status"].values == Status.OK
    for name, variable in members.drop_vars("status").items():
        if variable.dtype.kind == "c":
            raise InputError(f"the measure's {name!r} is complex; return its real and imaginary parts")
        for label, values in numbers_in(variable, "member").items():
            words = by_word(xr.DataArray(values, attrs=variable.attrs)) if "flag_meanings" in variable.attrs else {}
            parts = {f"{label}={word}": where for word, where in words.items()} or {label: values}
            outputs |= {key: np.where(answered, x, np.nan).astype(float) for key, x in parts.items()}
    if not outputs:
        raise InputError("the measure returns nothing but a status; return a number as well")
    return outputs


def _outputs_with_slopes(members: xr.Dataset) -> dict[str, np.ndarray]:
    """For each number that has derivatives: its values, and below them those by each input."""
    outputs: dict[str, np.ndarray] = {}
    for name in (name for name in members if f"{SLOPES}{name}" in members):
        values = _outputs(members[[name, "status"]])
        slopes = members[f"{SLOPES}{name}"].values.reshape(members.sizes["member"], len(values), -1)
        outputs |= {label: np.vstack([x, slopes[:, i].T]) for i, (label, x) in enumerate(values.items())}
    if not outputs:
        raise InputError("the measure returns no floats, so it has no derivatives; use sobol_indices")
    return outputs


def _usable(outputs: list[str], values: np.ndarray) -> tuple[np.ndarray, xr.Dataset]:
    """`values` are outputs by groups by points. Where a few points lack a number, others count twice instead."""
    lacking = ~np.isfinite(values).all(axis=1)
    left_out, count = lacking.sum(axis=1), values.shape[-1]
    known = left_out <= _MOST_LEFT_OUT * count
    values = np.where(known[:, None, None], values, 0)
    for i in np.flatnonzero(known & (left_out > 0)):
        values[i][:, lacking[i]] = values[i][:, ~lacking[i]][:, : left_out[i]]
    if left_out.any():
        worst = np.argmax(left_out)
        ending = "were left out" if known[worst] else "are too many to leave out, so its results are NaN"
        warnings.warn(
            f"{outputs[worst]!r} failed or is not finite at {left_out[worst]:,} of {count:,} points, which {ending}; "
            "left_out counts them for each output",
            stacklevel=3,
        )
    # Relative to one of the values, so that a constant has no variance at all.
    moments = {"mean": values[:, 0].mean(axis=1), "variance": (values[:, 0] - values[:, 0, :1]).var(axis=1)}
    variables = {name: ("measure", np.where(known, x, np.nan)) for name, x in moments.items()}
    return values, xr.Dataset({**variables, "left_out": ("measure", left_out)}, {"measure": outputs})


def _indices(order: str, values: np.ndarray) -> np.ndarray:
    """By output and input, with the estimators of Saltelli et al. (2010). SciPy changes its arguments."""
    samples = {"f_A": values[:, 0].copy(), "f_B": values[:, 1].copy(), "f_AB": values[:, 2:].swapaxes(0, 1).copy()}
    return np.reshape(getattr(stats.sobol_indices(func=samples, n=values.shape[-1]), order), (len(values), -1))


def _bounds(values: np.ndarray) -> np.ndarray:
    """From each output, followed by its derivatives times the inputs' reach."""
    return np.mean(values[:, 1:] ** 2, axis=-1) / values[:, :1].var(axis=-1)


def _with_interval(
    name: str, estimate: Callable[[np.ndarray], np.ndarray], values: np.ndarray, variance: np.ndarray, confidence: float
) -> dict[str, Any]:
    """A share of the variance, which is NaN where there is none to share."""
    with np.errstate(divide="ignore", invalid="ignore"):
        whole = np.where(variance[:, None] > 0, estimate(values), np.nan)
        spread = np.std([estimate(block) for block in np.split(values, _BLOCKS, axis=-1)], axis=0, ddof=1)
    half = stats.t(_BLOCKS - 1).ppf((1 + confidence) / 2) * spread / math.sqrt(_BLOCKS)
    ends = {name: whole, f"{name}_low": whole - half, f"{name}_high": whole + half}
    return {key: (("measure", "parameter"), x) for key, x in ends.items()}


def _without_jumps(result: xr.Dataset) -> xr.Dataset:
    """The bounds hold only for an output without jumps, which no derivative sees."""
    bounds = ["total_bound", "total_bound_low", "total_bound_high"]
    highest = result["total_bound_high"].fillna(result["total_bound"]).sum("parameter", skipna=False)
    if (jumps := highest < _LEAST_TOTAL).any():
        warnings.warn(
            f"{result['measure'].values[jumps.values][0].item()!r} changes by jumps that derivatives cannot see, "
            "so its bounds are NaN; use sobol_indices",
            stacklevel=3,
        )
    return result.assign(result[bounds].where(~jumps))


def _labelled(
    result: xr.Dataset,
    study: str,
    members: xr.Dataset,
    distributions: Mapping[str, Distribution],
    extra: Mapping[str, float],
) -> xr.Dataset:
    attrs = {**members.attrs, "study": study, "statuses": json.dumps(counts_of(members["status"])), **extra}
    order = sorted(result, key=lambda name: -result[name].ndim)
    result = result[order].assign_coords(parameter=list(distributions)).assign_attrs(attrs)
    return result if result.sizes["measure"] > 1 else result.squeeze("measure")
