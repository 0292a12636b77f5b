"""`sensitivity`: the derivatives and elasticities of a measure with respect to every parameter."""

import math
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxeco.ensembles import mapping
from jaxeco.ensembles.joint_answers import first_failure
from jaxeco.ensembles.measuring import Measure, Reading
from jaxeco.errors import InputError, unknown_name
from jaxeco.execution.interception import Call
from jaxeco.execution.memory import require_memory
from jaxeco.numerics import precision
from jaxeco.numerics.batched import is_traced, without_derivatives
from jaxeco.status import Status
from jaxeco.studies.provenance import flags, provenance, source_of
from jaxeco.symbolic.layout import Layout
from jaxeco.system import Model
from jaxeco.system.members import Overrides, gather

# A derivative that changes by this share, when the values move by the root of the rounding error, has a jump.
_JUMP = 0.1
_TAKEN = ("derivative", "elasticity", "measure", "member", "parameter", "parameter_value", "status", "value")
_NOT_MEASURES = ("status", "invasion_error")


class _Slopes(NamedTuple):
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
    rtol: Any = None,
    atol: Any = None,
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
    members, shape = gather(model, params, y0, rtol=0.1, atol=None)
    if is_traced(members):
        raise InputError("sensitivity cannot be put under jit, vmap or grad; apply jax.hessian to the measure itself")
    if not callable(measure):
        example = 'lambda model, params: je.equilibrium(model, params).y["N"]'
        raise InputError(f"the measure must be a function such as {example}, not {measure!r:.60}")
    entries, count = _entries(model, wrt), math.prod(shape)
    if not count:
        raise InputError("the batch is empty; give at least one value of each parameter")
    named = {key.split("[")[0].strip() for key in [*entries, *(y0 or {})]}
    starts = {name: x for name, x in zip(model.traced.starts, members.start, strict=True) if name in named}
    values: dict[str, Any] = dict(zip(model.params, members.params, strict=True)) | starts
    reading = Reading(model, measure, {}, {"rtol": rtol, "atol": atol})

    slopes = _slopes(reading, values, entries)
    at = _chosen(values, entries)
    jumps = _jumps(slopes, at, *(_slopes(reading, _nudged(model, values, way), entries) for way in (1, -1)))
    result = _dataset(slopes, at, jumps, entries)
    batched = [key for key, x in {**(params or {}), **(y0 or {})}.items() if np.ndim(x) > _own_rank(model, key)]
    fixed = {key: x for key, x in {**(params or {}), **(y0 or {})}.items() if key not in batched}
    for key in batched:
        own = [entry for entry in _layout(values).entries if key.replace(" ", "") in (entry, entry.split("[")[0])]
        result = result.assign_coords({x + "_" * (x in _TAKEN): ("member", _chosen(values, [x])[:, 0]) for x in own})
    result.attrs = provenance("sensitivity", model, fixed, batched, rtol, atol) | {"measure": source_of(measure)}
    _warn_about(result)
    result = result if shape else result.squeeze("member", drop=True)
    return result if len(slopes.names) > 1 else result.squeeze("measure")


def _own_rank(model: Model, key: str) -> int:
    return np.ndim({**model.params, **model.states}.get(key, 0))


def _entries(model: Model, wrt: Any) -> list[str]:
    names = model.params if wrt is None else [wrt] if isinstance(wrt, str) or not isinstance(wrt, Iterable) else wrt
    layout, entries = _layout({name: x[None] for name, x in {**model.params, **model.states}.items()}), list[str]()
    for name in names:
        if not (positions := layout.positions(str(name))):
            raise InputError(f"in wrt: {unknown_name('parameter', name, layout.names, model.name)}")
        entries += [layout.entries[i] for i in positions]
    if not entries:
        raise InputError(f"there is nothing to vary; give {model.name} params, or name starting values in wrt")
    return list(dict.fromkeys(entries))


def _layout(values: dict[str, Any]) -> Layout:
    return Layout(tuple(values), tuple(x.shape[1:] for x in values.values()))


def _chosen(values: dict[str, np.ndarray], entries: list[str]) -> np.ndarray:
    flat, layout = np.concatenate([x.reshape(len(x), -1) for x in values.values()], axis=1), _layout(values)
    return flat[:, [layout.entries.index(entry) for entry in entries]]


def _slopes(reading: Reading, values: dict[str, np.ndarray], entries: list[str]) -> _Slopes:
    """Members are independent, so one change shared by all gives each its own derivative."""
    layout, count = _layout(values), len(next(iter(values.values())))
    placing = layout.split(np.array([layout.mask([entry]) for entry in entries], precision.real()))
    names, statuses = list[str](), list[Any]()

    def measured(change: Any) -> tuple[Any, Any]:
        pairs = zip(values.items(), placing, strict=True)
        moved = {name: x + jnp.tensordot(change, where, 1) if where.any() else x for (name, x), where in pairs}
        heard = _hear(reading, moved, count)
        columns = _columns(heard.values, count)
        names.extend(name for part in columns for name in part[0])
        statuses.append(np.zeros(count, int) if heard.status is None else heard.status)
        require_memory(8 * 8 * count * len(names) * len(entries), f"{count * len(names) * len(entries):,} derivatives")
        return (jnp.concatenate([part[1] for part in columns], axis=1),) * 2

    try:
        derivative, value = jax.jacfwd(measured, has_aux=True)(np.zeros(len(entries), precision.real()))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            "the measure passes a value to NumPy, math or float(), which cannot carry a derivative; use jax.numpy"
        ) from error
    return _Slopes(names, np.asarray(value), np.asarray(derivative), statuses[0])


def _hear(reading: Reading, values: dict[str, Any], count: int) -> mapping.Heard:
    if count > 1:
        return reading.hear(values, count)
    one = {name: x[0] for name, x in values.items()}
    found, asked = mapping.overhear(reading.of_member, one, reading.tolerances, Call.answer)
    statuses = without_derivatives([answer.status for _, answer in asked])
    return mapping.Heard(found, first_failure(statuses, 1) if statuses else None, [])


def _columns(values: dict[str, Any], count: int) -> list[tuple[list[str], Any]]:
    """Names and real columns for everything that can have a derivative."""
    columns = []
    for name, x in values.items():
        if x.dtype.kind in "fc" and name not in _NOT_MEASURES:
            labels = list(Layout((name,), (x.shape[count > 1 :],)).entries)
            parts = {"": x} if x.dtype.kind == "f" else {".real": x.real, ".imag": x.imag}
            columns += [([label + end for label in labels], part.reshape(count, -1)) for end, part in parts.items()]
    if not columns:
        raise InputError("the measure returns only whole numbers or flags, which have no derivative")
    return columns


def _nudged(model: Model, values: dict[str, np.ndarray], way: int) -> dict[str, np.ndarray]:
    random, moved = np.random.default_rng(0), {}
    for name, x in values.items():
        new = x * (1 + way * precision.eps() ** 0.5 * random.uniform(-1, 1, x.shape[1:])).astype(x.dtype)
        moved[name] = np.where(model.traced.domain(name).holds(new), new, x)
    return moved


def _jumps(slopes: _Slopes, at: np.ndarray, above: _Slopes, below: _Slopes) -> np.ndarray:
    """Which derivatives differ on the two sides of the point, as at a kink or where a species just vanishes."""
    size = np.where(at == 0, 1, np.abs(at))[:, None]
    a, b = above.derivative * size, below.derivative * size
    largest = np.nan_to_num(np.maximum(np.abs(a), np.abs(b))).max(axis=-1, keepdims=True)
    noise = precision.eps() ** 0.3 * (largest + np.abs(slopes.value)[..., None]) + precision.eps() ** 0.75
    return ~(np.abs(a - b) <= _JUMP * (np.abs(a) + np.abs(b)) + noise)


def _dataset(slopes: _Slopes, at: np.ndarray, jumps: np.ndarray, entries: list[str]) -> xr.Dataset:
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
        listed = lambda dim, where=where: ", ".join(result[dim].values[where.any(set(where.dims) - {dim}).values][:8])
        members = f" in {int(where.any(['measure', 'parameter']).sum())} members" * (result.sizes["member"] > 1)
        what = f"no derivative in {listed('parameter')}" if code == Status.NO_DERIVATIVE else "no value"
        warnings.warn(f"{listed('measure')}: {what}{members}: {code.meaning}", stacklevel=3)
