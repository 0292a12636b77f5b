"""Operations whose result is known without running them. None changes a value, apart from the sign of a zero."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

COMPARISONS = frozenset(("lt", "le", "eq", "ne"))

_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor", *COMPARISONS)},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
    **{"max": np.maximum, "min": np.minimum, "sqrt": np.sqrt, "floor": np.floor, "ceil": np.ceil},
}
_NEUTRAL_FIRST = {"add": 0, "mul": 1}
_NEUTRAL_SECOND = {"add": 0, "sub": 0, "mul": 1, "div": 1}
_IDEMPOTENT = frozenset(("and", "or", "max", "min"))


def simplified(op: str, dtype: np.dtype, args: tuple[Any, ...]) -> Any:
    """An instruction or a number that equals the operation on these instructions, or None."""
    first, last = args[0], args[-1]
    if op == "select":
        return args[1 if first.detail else 2] if first.op == "constant" else last if args[1] is last else None
    if first.op == "constant":
        return (
            _of_constants(op, dtype, args) if last.op == "constant" else _with_constant(op, first, last, _NEUTRAL_FIRST)
        )
    if last.op == "constant":
        if op == "ne" and last.detail == 0 and _has_a_bit_set(first):
            return True
        return _with_constant(op, last, first, _NEUTRAL_SECOND)
    if op == "not" and first.op == "not":
        return first.args[0]
    return first if first is last and op in _IDEMPOTENT else None


def _of_constants(op: str, dtype: np.dtype, args: tuple[Any, ...]) -> Any:
    values = [arg.detail for arg in args]
    if op in _ON_CONSTANTS:
        return _ON_CONSTANTS[op](*values)
    if op == "convert" and not (values[0].dtype.kind == "f" and dtype.kind in "iu"):  # which saturates
        return values[0].astype(dtype)
    if op == "div" and dtype.kind == "f":
        return values[0] / values[1]
    if op in ("div", "rem") and dtype.kind == "i" and values[0] >= 0 and values[1] > 0:
        return divmod(values[0], values[1])[op == "rem"]
    return None


def _with_constant(op: str, constant: Any, other: Any, neutral: dict[str, int]) -> Any:
    if constant.dtype.kind == "b":
        if op == "and":
            return other if constant.detail else constant
        return (constant if constant.detail else other) if op == "or" else None
    return other if op in neutral and constant.detail == neutral[op] else None


def _has_a_bit_set(number: Any) -> bool:
    return number.op == "or" and any(arg.op == "constant" and arg.detail != 0 for arg in number.args)
