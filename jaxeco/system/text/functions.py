"""All that a text can compute."""

import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
    "^": operator.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "negative": operator.neg,
}
_OF_ONE = (
    "exp expm1 log log1p log2 log10 sqrt abs sign floor ceil round sin cos tan sinh cosh tanh arcsin arccos arctan"
)
# Each function's operation, which is an operator or has that name in NumPy and JAX, and its number of arguments.
# None stands for two or more.
FUNCTIONS: dict[str, tuple[str, int | None]] = {
    **{name: (name, 1) for name in _OF_ONE.split()},
    **{name: ("arc" + name[1:], 1) for name in ("asin", "acos", "atan")},
    "ln": ("log", 1),
    "ceiling": ("ceil", 1),
    "mod": ("%", 2),
    "pow": ("^", 2),
    **dict.fromkeys(("min", "pmin"), ("minimum", None)),
    **dict.fromkeys(("max", "pmax"), ("maximum", None)),
    **dict.fromkeys(("if", "ifelse"), ("where", 3)),
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
LOGIC = {"and": "logical_and", "or": "logical_or", "not": "logical_not"}
_IN_LIBRARY = {operation for operation, _ in FUNCTIONS.values()} - set(_OPERATORS) | set(LOGIC.values())
# A whole exponent up to this is worked out by multiplying, as Python's `N**2` is.
_LARGEST_WHOLE_POWER = 64


def applied(operation: str, arguments: list[Any], library: ModuleType) -> Any:
    """`library` is NumPy or jax.numpy."""
    if operation in _IN_LIBRARY:
        return getattr(library, operation)(*arguments)
    if operation == "^" and isinstance(power := arguments[1], float) and abs(power) <= _LARGEST_WHOLE_POWER:
        arguments = [arguments[0], power if power % 1 else int(power)]
    return _OPERATORS[operation](*arguments)
