"""`sensitivity`: the derivatives and elasticities of a measure with respect to every parameter."""

import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxeco.ensembles.measuring import BoundMeasure, bind
from jaxeco.ensembles.plain import Measure
from jaxeco.errors import InputError, unknown_name
from jaxeco.execution.batches import NamedArrays, member_count
from jaxeco.execution.memory import require_memory
from jaxeco.numerics import precision
from jaxeco.numerics.batched import is_traced
from jaxeco.status import Status
from jaxeco.studies.provenance import flags, provenance, source_of
from jaxeco.symbolic.layout import Layout
from jaxeco.system import Model
from jaxeco.system.members import LOOSEST_RTOL, Overrides, gather
from jaxeco.system.model import with_sampling

# A derivative that changes by this share, when the values move by the root of the rounding error, has a jump.
_JUMP = 0.1
# Changes below these powers of the rounding error are noise: relative to the measure and its derivatives, and absolute.
_RELATIVE_NOISE_POWER, _ABSOLUTE_NOISE_POWER = 0.3, 0.75
# Eight arrays of doubles: the derivatives at the point and on its two sides, and what is worked out from them.
_BYTES_PER_DERIVATIVE = 8 * 8
_MOST_NAMED = 8  # in a warning
# The result's own names. A coordinate that would have one of them gets an underscore.
_TAKEN = ("derivative", "elasticity", "measure", "member", "parameter", "parameter_value", "status", "value")
_NOT_MEASURES = ("status", "invasion_error")


class _MeasureDerivatives(NamedTuple):
    names: list[str]
    value: np.ndarray  # by member and measure
    derivative: np.ndarray  # and by parameter
    status: np.ndarray


def sensitivity(
    model: Model,
    measure: Measure,
    *,
    params: Overrides = None,
    y0: Overrides = None,
    wrt: str | Iterable[str] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
    duration: float | None = None,
) -> xr.Dataset:
    """How a measure responds to each parameter, by implicit differentiation.

    Args:
        model: the model.
        measure: `measure(model, params)` returns a number, an array or a dict of them, made with `jax.numpy` from
            questions that it passes `params` to.
        params: values that override the defaults, by name. Extra leading axes make a batch.
        y0: starting values that override the model's.
        wrt: the parameters, entries such as `"A[0,1]"`, or starting values to vary; by default every parameter.
        rtol: for every question that the measure asks without one of its own.
        atol: likewise.
        seed: for the random numbers of a model with noise; 0 by default.
        duration: the length of an average under noise or chaos; by default, long enough for a small error.

    Returns:
        A Dataset along `parameter` with `derivative`, `elasticity` (d log measure / d log parameter) and `status`,
        and the measure's `value`. Several numbers add the dimension `measure`, and a batch adds `member`.
        Where no derivative exists it is NaN, the status says so, and so does a warning.

    Examples:
        >>> import jaxeco as je
        >>> prey = lambda model, params: je.equilibrium(model, params, absent="x2").y["S"]
        >>> found = je.sensitivity(je.models.hsu_hubbell_waltman(), prey, wrt=["a1", "K"])
        >>> (found.elasticity.values.round(9) + 0).tolist()
        [1.0, 0.0]
    """
    model = with_sampling(model, seed, duration)
    members, shape = gather(model, params, y0, rtol=LOOSEST_RTOL if rtol is None else rtol, atol=atol)
    if is_traced(members):
        raise InputError("sensitivity cannot be put under jit, vmap or grad; apply jax.hessian to the measure itself")
    if not callable(measure):
        example = 'lambda model, params: je.equilibrium(model, params).y["N"]'
        raise InputError(f"the measure must be a function such as {example}, not {measure!r:.60}")
    entries, count = _entries(model, wrt), math.prod(shape)
    if not count:
        raise InputError("the batch is empty; give at least one value of each parameter")
    wanted = {Layout.array_of(key) for key in [*entries, *(y0 or {})]}
    starts = {name: x for name, x in zip(model.traced.starts, members.start, strict=True) if name in wanted}
    values: NamedArrays = dict(zip(model.params, members.params, strict=False)) | starts
    bound = bind(model, measure, {}, {"rtol": rtol, "atol": atol})

    slopes = _derivatives(bound, values, entries)
    above, below = (_derivatives(bound, _nudged(model, values, way), entries) for way in (1, -1))
    at = _chosen(values, entries)
    result = _dataset(slopes, at, _jumps(slopes, at, above, below), entries)

    given = {**(params or {}), **(y0 or {})}
    batched = [key for key, x in given.items() if np.ndim(x) > _own_rank(model, key)]
    fixed = {key: x for key, x in given.items() if key not in batched}
    result = result.assign_coords(_coordinates(values, batched))
    result.attrs = provenance("sensitivity", model, fixed, batched, rtol, atol) | {"measure": source_of(measure)}
    _warn_about(result)
    result = result if shape else result.squeeze("member", drop=True)
    return result if len(slopes.names) > 1 else result.squeeze("measure")


def _coordinates(values: NamedArrays, batched: list[str]) -> dict[str, tuple[str, np.ndarray]]:
    """Each entry of the overrides that differ between members."""
    layout, coords = _layout(values), {}
    for key in batched:
        for entry in (layout.entries[i] for i in layout.positions(key)):
            coords[f"{entry}_" if entry in _TAKEN else entry] = "member", _chosen(values, [entry])[:, 0]
    return coords


def _own_rank(model: Model, key: str) -> int:
    return np.ndim({**model.params, **model.states}.get(key, 0))


def _entries(model: Model, wrt: object) -> list[str]:
    wrt = model.params if wrt is None else wrt
    names = [wrt] if isinstance(wrt, str) or not isinstance(wrt, Iterable) else wrt
    layout = _layout({name: x[None] for name, x in {**model.params, **model.states}.items()})
    entries: list[str] = []
    for name in names:
        if not (positions := layout.positions(str(name))):
            raise InputError(f"in wrt: {unknown_name('parameter', name, layout.names, model.name)}")
        entries += [layout.entries[i] for i in positions]
    if not entries:
        raise InputError(f"there is nothing to vary; give {model.name} params, or name starting values in wrt")
    return list(dict.fromkeys(entries))


def _layout(values: NamedArrays) -> Layout:
    return Layout(tuple(values), tuple(x.shape[1:] for x in values.values()))


def _chosen(values: dict[str, np.ndarray], entries: list[str]) -> np.ndarray:
    flat, layout = np.concatenate([x.reshape(len(x), -1) for x in values.values()], axis=1), _layout(values)
    return flat[:, [layout.entries.index(entry) for entry in entries]]


def _derivatives(bound: BoundMeasure, values: dict[str, np.ndarray], entries: list[str]) -> _MeasureDerivatives:
    """Members are independent, so one change shared by all gives each its own derivative."""
    layout, count = _layout(values), member_count(values)
    masks = layout.split(np.array([layout.mask([entry]) for entry in entries], precision.real()))
    directions = {
        name: np.broadcast_to(mask[:, None], (len(entries), *x.shape))
        for (name, x), mask in zip(values.items(), masks, strict=True)
        if mask.any()
    }
    moving, names = {name: values[name] for name in directions}, list[str]()

    def changed(moved: NamedArrays) -> tuple[Array, np.ndarray]:
        results, status = bound.differentiable(values | moved)
        names[:], table = _columns(results, count)
        size = table.size * len(entries)
        require_memory(_BYTES_PER_DERIVATIVE * size, f"{size:,} derivatives")
        return table, np.zeros(count, int) if status is None else status

    along = lambda direction: jax.jvp(changed, (moving,), (direction,), has_aux=True)
    try:
        value, derivative, status = jax.vmap(along, out_axes=(None, 0, None))(directions)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            "the measure passes a value to NumPy, math or float(), which cannot carry a derivative; use jax.numpy"
        ) from error
    return _MeasureDerivatives(names, np.asarray(value), np.moveaxis(np.asarray(derivative), 0, -1), np.asarray(status))


def _columns(values: NamedArrays, count: int) -> tuple[list[str], Array]:
    """Names and real columns for everything that can have a derivative."""
    names, columns = list[str](), []
    for name, x in values.items():
        if x.dtype.kind not in "fc" or name in _NOT_MEASURES:
            continue
        parts = {"": x} if x.dtype.kind == "f" else {".real": x.real, ".imag": x.imag}
        for ending, part in parts.items():
            names += [entry + ending for entry in Layout((name,), (x.shape[1:],)).entries]
            columns.append(part.reshape(count, -1))
    if not columns:
        raise InputError("the measure returns only whole numbers or flags, which have no derivative")
    return names, jnp.concatenate(columns, axis=1)


def _nudged(model: Model, values: dict[str, np.ndarray], way: int) -> dict[str, np.ndarray]:
    """The values a little to one side (`way` is 1 or -1), wherever their domains allow."""
    random, moved = np.random.default_rng(0), {}
    for name, x in values.items():
        new = x * (1 + way * precision.eps() ** 0.5 * random.uniform(-1, 1, x.shape[1:])).astype(x.dtype)
        moved[name] = np.where(model.traced.domain(name).holds(new), new, x)
    return moved


def _jumps(
    slopes: _MeasureDerivatives, at: np.ndarray, above: _MeasureDerivatives, below: _MeasureDerivatives
) -> np.ndarray:
    """Which derivatives differ on the two sides of the point, as at a kink or where a species just vanishes."""
    size = np.where(at == 0, 1, np.abs(at))[:, None]
    a, b = above.derivative * size, below.derivative * size
    largest = np.nan_to_num(np.maximum(np.abs(a), np.abs(b))).max(axis=-1, keepdims=True)
    scale = largest + np.abs(slopes.value)[..., None]
    noise = precision.eps() ** _RELATIVE_NOISE_POWER * scale + precision.eps() ** _ABSOLUTE_NOISE_POWER
    return ~(np.abs(a - b) <= _JUMP * (np.abs(a) + np.abs(b)) + noise)


def _dataset(slopes: _MeasureDerivatives, at: np.ndarray, jumps: np.ndarray, entries: list[str]) -> xr.Dataset:
    value, dims = slopes.value[..., None], ("member", "measure", "parameter")
    failure = np.where(slopes.status == Status.OK, Status.NOT_FINITE, slopes.status)[:, None, None]
    causes = [~np.isfinite(value), jumps | ~np.isfinite(slopes.derivative)]
    status = np.select(causes, [failure, Status.NO_DERIVATIVE], Status.OK).astype(np.int8)
    derivative = np.where(status == Status.OK, slopes.derivative, np.nan)
    variables = {
        "derivative": (dims, derivative),
        "elasticity": (dims, derivative * at[:, None] / np.where(value == 0, np.nan, value)),
        "status": (dims, status, flags(Status, np.int8)),
        "value": (dims[:2], slopes.value),
        "parameter_value": (("member", "parameter"), at),
    }
    return xr.Dataset(variables, {"measure": slopes.names, "parameter": entries})


def _warn_about(result: xr.Dataset) -> None:
    status = result["status"]
    for code in map(Status, np.unique(status.values[status.values != Status.OK])):
        where = status == code
        what = f"no derivative in {_names_along('parameter', where)}" if code == Status.NO_DERIVATIVE else "no value"
        if result.sizes["member"] > 1:
            what += f" in {int(where.any(['measure', 'parameter']).sum())} members"
        warnings.warn(f"{_names_along('measure', where)}: {what}: {code.meaning}", stacklevel=3)


def _names_along(dim: str, where: xr.DataArray) -> str:
    anywhere = where.any(set(where.dims) - {dim}).values
    return ", ".join(where[dim].values[anywhere][:_MOST_NAMED])
