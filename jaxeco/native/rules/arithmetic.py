"""Operations on one element at a time, with XLA's answers where C would have none."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from jaxeco.native.instructions import BOOL, Instruction, Untranslatable
from jaxeco.native.tensors import (
    ComplexNumber,
    Element,
    Indices,
    InRegisters,
    Target,
    Tensor,
    real_type,
    where,
)

# Those that the C library has under the same name.
_LIBRARY = "exp exp2 expm1 log log1p sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc cbrt"
LIBRARY_FUNCTIONS = frozenset([*_LIBRARY.split(), "pow", "hypot"])


def _named(op: str) -> Callable[..., Instruction]:
    return lambda *numbers: numbers[0].builder.apply(op, *numbers)


def _like(x: Instruction, value: float) -> Instruction:
    return x.builder.constant(value, x.dtype)


def is_nan(x: Instruction) -> Instruction:
    return x.differs(x)


def is_finite(x: Instruction) -> Instruction:
    return abs(x) < math.inf


def _quotient(a: Instruction, b: Instruction) -> Instruction:
    if a.dtype.kind == "f":
        return a / b
    if a.dtype.kind == "u":
        return where(b.equals(0), ~_like(a, 0), a / _harmless_divisor(b))
    return where(b.equals(0), _like(a, -1), where(b.equals(-1), -a, a / _harmless_divisor(b)))


def _remainder(a: Instruction, b: Instruction) -> Instruction:
    return a % b if a.dtype.kind == "f" else where(b.equals(0), a, a % _harmless_divisor(b))


def _harmless_divisor(b: Instruction) -> Instruction:
    """A processor stops the program at a division of integers by 0, or of the least by -1."""
    return where(b.equals(0) | (b.dtype.kind == "i" and b.equals(-1)), _like(b, 1), b)


def _shift(op: str, x: Instruction, by: Instruction) -> Instruction:
    bits = 8 * x.dtype.itemsize
    is_within = (by >= 0) & (by < bits)
    shifted = x.builder.apply(op, x, where(is_within, by, _like(by, bits - 1)))
    return shifted if op == "ashr" else where(is_within, shifted, _like(x, 0))


def _sign(x: Instruction) -> Instruction:
    return where(x > 0, _like(x, 1), where(x < 0, -_like(x, 1), x))


def _round(x: Instruction, *, rounding_method: lax.RoundingMethod) -> Instruction:
    return x.builder.apply("roundeven" if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN else "round", x)


def _power(base: Instruction, exponent: Instruction) -> Instruction:
    return base.builder.apply("pow", base, exponent.to(base.dtype))


def _strict_product(slope: Instruction, change: Instruction) -> Instruction:
    return where(change.equals(0) | (is_nan(slope) & is_nan(change)), _like(change, 0), slope * change)


def product(a: Element, b: Element) -> Element:
    if isinstance(a, ComplexNumber):
        return ComplexNumber(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)
    return a * b


def total(a: Element, b: Element) -> Element:
    return ComplexNumber(a.real + b.real, a.imag + b.imag) if isinstance(a, ComplexNumber) else a + b


def _complex_quotient(a: ComplexNumber, b: ComplexNumber) -> ComplexNumber:
    """Smith's (1962) method, which does not overflow on the way; with C's limits at a divisor of 0 or infinity."""
    is_flat = abs(b.real) >= abs(b.imag)
    large, small = where(is_flat, b.real, b.imag), where(is_flat, b.imag, b.real)
    ratio = where(small.equals(0) | (~is_finite(large) & ~is_nan(small)), _like(small, 0), small / large)
    size = large + where(ratio.equals(0), ratio, small * ratio)
    real = where(is_flat, a.real + a.imag * ratio, a.real * ratio + a.imag)
    imag = where(is_flat, a.imag - a.real * ratio, a.imag * ratio - a.real)
    return ComplexNumber(real / size, imag / size)


def _complex_exp(z: ComplexNumber) -> ComplexNumber:
    size, cosine, sine = _named("exp")(z.real), _named("cos")(z.imag), _named("sin")(z.imag)
    return ComplexNumber(size * cosine, where(z.imag.equals(0), z.imag, size * sine))


def _integer_power(x: Element, *, y: int) -> Element:
    first = x.real if isinstance(x, ComplexNumber) else x
    one: Element = ComplexNumber(_like(first, 1), _like(first, 0)) if isinstance(x, ComplexNumber) else _like(x, 1)
    if y < 0:
        return (_complex_quotient if isinstance(x, ComplexNumber) else _quotient)(one, _integer_power(x, y=-y))
    if y <= 1:
        return x if y else one
    even = _integer_power(product(x, x), y=y // 2)
    return product(x, even) if y % 2 else even


def converted(x: Element, dtype: np.dtype) -> Element:
    if dtype.kind == "c":
        real, imag = x if isinstance(x, ComplexNumber) else (x, x.builder.constant(0, real_type(dtype)))
        return ComplexNumber(converted(real, real_type(dtype)), converted(imag, real_type(dtype)))
    if isinstance(x, ComplexNumber):
        return x.real.differs(0) | x.imag.differs(0) if dtype == BOOL else x.real.to(dtype)
    return x.differs(0) if dtype == BOOL and x.dtype != BOOL else x.to(dtype)


def _selected(which: Instruction, *cases: Element) -> Element:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    chosen = cases[0]
    for i, case in enumerate(cases[1:], 1):
        chosen = where(which >= i, case, chosen)
    return chosen


_ON_REALS: dict[str, Callable[..., Element]] = {
    **{op: _named(op) for op in ("add", "sub", "mul", "neg", "abs", "max", "min", "sqrt", "floor", "ceil")},
    **{op: _named(op) for op in ("and", "or", "xor", "not", "eq", "ne", "lt", "le", *_LIBRARY.split())},
    "add_any": operator.add,
    # In the order of sorting, where NaN comes last.
    "lt_to": lambda a, b: (a < b) | (is_nan(b) & ~is_nan(a)),
    "le_to": lambda a, b: (a <= b) | is_nan(b),
    "gt": operator.gt,
    "ge": operator.ge,
    "div": _quotient,
    "rem": _remainder,
    "sign": _sign,
    "round": _round,
    "pow": _power,
    "integer_pow": _integer_power,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "rsqrt": lambda x: 1 / _named("sqrt")(x),
    "logistic": lambda x: 1 / (1 + _named("exp")(-x)),
    "clamp": lambda low, x, high: x.at_least(low).at_most(high),
    "is_finite": is_finite,
    "shift_left": partial(_shift, "shl"),
    "shift_right_logical": partial(_shift, "lshr"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "complex": ComplexNumber,
    "select_n": _selected,
    # Those of `numerics.nan_safe`.
    "strict_product": _strict_product,
    "gained": lambda time, rate: _like(rate, 0),
}
_ON_COMPLEX: dict[str, Callable[..., Element]] = {
    "add": total,
    "add_any": total,
    "sub": lambda a, b: ComplexNumber(a.real - b.real, a.imag - b.imag),
    "mul": product,
    "div": _complex_quotient,
    "neg": lambda z: ComplexNumber(-z.real, -z.imag),
    "conj": lambda z, input_dtype: ComplexNumber(z.real, -z.imag),
    "abs": lambda z: _named("hypot")(*z),
    "exp": _complex_exp,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "eq": lambda a, b: a.real.equals(b.real) & a.imag.equals(b.imag),
    "ne": lambda a, b: a.real.differs(b.real) | a.imag.differs(b.imag),
    "integer_pow": _integer_power,
    "square": lambda z: product(z, z),
    "select_n": _selected,
}


def elementwise(target: Target, function: Callable[..., Element], *operands: Tensor) -> Tensor:
    """An operand may have no axes, or a length of 1 along some."""
    size = math.prod(target.shape)
    if size <= target.builder.few_elements and all(operand.size in (1, size) for operand in operands):
        columns = [operand.elements() * (size if operand.size == 1 else 1) for operand in operands]
        return InRegisters(*target, list(map(function, *columns)))
    operands = tuple(operand if operand.size == size else operand.reusable() for operand in operands)

    def element(indices: Indices) -> Element:
        own = lambda operand: [0 if length == 1 else i for i, length in zip(indices, operand.shape, strict=False)]
        return function(*(operand.at(own(operand)) for operand in operands))

    return target.of(element, 1 + sum(operand.cost for operand in operands))


def _rule(name: str, target: Target, *operands: Tensor, **parameters: Any) -> Tensor:
    function = (_ON_COMPLEX if operands[-1].dtype.kind == "c" else _ON_REALS).get(name)
    if function is None:
        raise Untranslatable(f"{name} of {operands[-1].dtype}")
    return elementwise(target, partial(function, **parameters) if parameters else function, *operands)


def _select(target: Target, which: Tensor, *cases: Tensor) -> Tensor:
    """A choice that is known, as that of a member which is sure to be active, copies nothing."""
    if which.uniform is not None:
        condition = which.uniform if which.uniform.known is None else which.uniform.known
        if condition.op == "constant" and 0 <= condition.detail < len(cases):
            return cases[int(condition.detail)]
    return _rule("select_n", target, which, *cases)


def _convert(target: Target, x: Tensor, *, new_dtype: np.dtype) -> Tensor:
    return x if x.dtype == target.dtype else elementwise(target, lambda number: converted(number, target.dtype), x)


def _bitcast(target: Target, x: Tensor, *, new_dtype: np.dtype) -> Tensor:
    if x.shape != target.shape or "c" in (x.dtype.kind, target.dtype.kind):
        raise Untranslatable("a bitcast between sizes")
    return elementwise(target, lambda number: target.builder.apply("bitcast", number, dtype=target.dtype), x)


RULES: dict[str, Callable[..., Any]] = {name: partial(_rule, name) for name in (*_ON_REALS, *_ON_COMPLEX)} | {
    "select_n": _select,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    **dict.fromkeys(["stop_gradient", "copy", "copy_p"], lambda target, x: x),
}
