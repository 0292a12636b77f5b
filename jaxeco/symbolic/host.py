"""Values of a graph at plain numbers, in NumPy. JAX would compile each operation, which takes far longer."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxeco.symbolic.graph import LINEAR, Graph, Node, Values, ancestors

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "cos", "exp", "expm1", "log", "log1p", "sin", "sqrt", "tanh")},
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"pow": np.power, "square": np.square, "max": np.maximum, "min": np.minimum, "rem": np.fmod},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
}


def _broadcast_in_dim(node: Node, x: np.ndarray) -> np.ndarray:
    others = [axis for axis in range(len(node.shape)) if axis not in node.params["broadcast_dimensions"]]
    return np.broadcast_to(np.expand_dims(x, others), node.shape)


def _dot_general(node: Node, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    left, right, result = dot_axes(node)
    return np.einsum(a, left, b, right, result)


def dot_axes(node: Node) -> tuple[list[int], list[int], list[int]]:
    """The axes of a matrix product's operands and result, numbered as for `einsum`."""
    summed, shared = node.params["dimension_numbers"]
    left = list(range(len(node.args[0].shape)))
    paired = dict(zip((*summed[1], *shared[1]), (*summed[0], *shared[0]), strict=True))
    right = [paired.get(axis, len(left) + axis) for axis in range(len(node.args[1].shape))]
    return left, right, [*shared[0], *(axis for axis in left + right if axis not in paired.values())]


# These take the node first, for its parameters.
_WITH_PARAMETERS: dict[str, Any] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda node, *parts: np.concatenate(parts, node.params["dimension"]),
    "convert_element_type": lambda node, x: x.astype(node.params["new_dtype"]),
    "dot_general": _dot_general,
    "integer_pow": lambda node, x: x ** node.params["y"],
    "reduce_sum": lambda node, x: x.sum(axis=tuple(node.params["axes"])),
    "squeeze": lambda node, x: x.reshape(node.shape),
    "transpose": lambda node, x: x.transpose(node.params["permutation"]),
}


def apply(node: Node, args: Sequence[ArrayLike]) -> np.ndarray:
    """The node's value, given those of its operands."""
    operands = [np.asarray(arg) for arg in args]
    if all(operand.dtype.kind == "f" for operand in operands):
        with np.errstate(all="ignore"):
            if node.op in _ELEMENTWISE:
                return np.asarray(_ELEMENTWISE[node.op](*operands))
            if node.op in _WITH_PARAMETERS:
                return np.asarray(_WITH_PARAMETERS[node.op](node, *operands))
    with jax.core.eval_context():
        return np.asarray(node.apply(*operands))


class Evaluation:
    """Each node's value, worked out when first asked for, given those of the inputs and the look-ups.

    A loop of unknown length or a call to outside code is not run on made-up numbers: its value is NaN.
    """

    def __init__(self, given: Mapping[Node, ArrayLike]) -> None:
        self._values: Values = {node: np.asarray(value, node.dtype) for node, value in given.items()}

    def __getitem__(self, wanted: Node) -> np.ndarray:
        for node in ancestors([wanted], stop=self._values.__contains__):
            if node not in self._values:
                self._values[node] = self._value(node)
        return np.asarray(self._values[wanted])

    def _value(self, node: Node) -> np.ndarray:
        if node.op == "constant":
            return node.value
        if node.op == "while" or "callback" in node.op:
            return np.full(node.shape, np.nan if node.dtype.kind == "f" else 0, node.dtype)
        return apply(node, [self._values[arg] for arg in node.args])


def at_arbitrary_values(graph: Graph, chosen: Mapping[Node, ArrayLike], zero: Mapping[Node, ArrayLike]) -> Evaluation:
    """With the `chosen` values, zero where flagged, and unrelated numbers near 1 for all other inputs and look-ups."""
    random = np.random.default_rng(0)
    unknown = [*graph.inputs, *(node for node in graph.nodes if node.op == "past")]
    values = {node: np.where(zero.get(node, False), 0, random.uniform(0.5, 1.5, node.shape)) for node in unknown}
    return Evaluation({**values, **chosen})


def fixed_value(node: Node, given: Mapping[Node, ArrayLike] | None = None) -> np.ndarray | None:
    """The node's value if it depends on no input but those `given`."""
    given = given or {}
    if any(other.op in ("input", "past") and other not in given for other in ancestors([node])):
        return None
    return Evaluation(given)[node]


def fixed_indices(node: Node) -> dict[int, np.ndarray] | None:
    """By position, the operands that tell a linear operation where to read or write. None if one can change."""
    moved = range(len(node.args))[LINEAR.get(node.op, slice(None))]
    indices = {}
    for position, arg in enumerate(node.args):
        if position not in moved:
            if (value := fixed_value(arg)) is None:
                return None
            indices[position] = value
    return indices
