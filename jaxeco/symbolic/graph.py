"""A traced function as a graph of operations, which the other modules here read in their own ways."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.typing import ArrayLike, DTypeLike

from jaxeco.numerics import powers
from jaxeco.symbolic.fingerprint import program_digest, snapshot

# Operations that only move or add up some of their operands, with the positions of those operands.
# The remaining operands are indices.
_ALL = slice(None)
LINEAR: dict[str, slice] = {
    **dict.fromkeys(["broadcast_in_dim", "concatenate", "copy", "copy_p", "cumsum", "expand_dims"], _ALL),
    **dict.fromkeys(["pad", "reduce_sum", "reshape", "rev", "slice", "split", "squeeze", "stack"], _ALL),
    **dict.fromkeys(["tile", "transpose", "unstack"], _ALL),
    **dict.fromkeys(["dynamic_slice", "gather"], slice(1)),
    "dynamic_update_slice": slice(2),
    **dict.fromkeys(["scatter", "scatter-add", "scatter_add"], slice(0, 3, 2)),
}
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
SEARCH = "searchsorted"  # of a value in a table, which is kept as one operation
STEPWISE = ("lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem")
_LOOP_BODIES = {"while": "body_jaxpr", "scan": "jaxpr"}
# Calls that only wrap a program, and where each keeps it.
_WRAPPERS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"}
# Jitted functions that compare and round within, but whose results are continuous: those of `jnp.interp` and of
# `Series`. Each is known by its name and its package, since a user's function of the same name may jump.
_JAX_FOLDER, _OWN_FOLDER = Path(jax.__file__).parent, Path(__file__).parents[1]
_CONTINUOUS = {"_interp": _JAX_FOLDER, "interpolated": _OWN_FOLDER}


@dataclass(eq=False)
class Node:
    """One value: an `input`, a `constant`, or the result of the JAX primitive called `op`."""

    op: str
    shape: tuple[int, ...]
    dtype: np.dtype
    args: tuple["Node", ...] = ()
    primitive: Any = None
    params: dict[str, Any] = field(default_factory=dict)
    result: int = 0  # which result, for a primitive that has several
    value: Any = None  # of a constant
    can_jump: bool = False  # while its operands change smoothly

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def rectified_operand(self) -> int | None:
        """The position of x, if the node is the maximum of x and 0."""
        if self.op != "max":
            return None
        first, second = self.args
        if first.equals(0):
            return 1
        return 0 if second.equals(0) else None

    def apply(self, *args: Array | np.ndarray) -> Any:
        """The node's value, with the derivatives that suit a density of zero."""
        if self.dtype.kind == "f":
            if self.op == "pow":
                return powers.power(*(jnp.asarray(arg, self.dtype) for arg in args))
            if self.op == "sqrt":
                return powers.square_root(*args)
            if (position := self.rectified_operand) is not None:
                return jnp.broadcast_to(powers.positive_part(args[position]), self.shape)
        return self.bind(*args)

    def bind(self, *args: Array | np.ndarray) -> Any:
        """The node's value by JAX's own operation."""
        out = self.primitive.bind(*args, **self.primitive.get_bind_params(self.params))
        return out[self.result] if self.primitive.multiple_results else out

    def equals(self, number: float) -> bool:
        return self.op == "constant" and bool(np.all(self.value == number))

    def of(self, *args: "Node") -> "Node":
        """The same operation on other operands, of the same shapes."""
        return self if args == self.args else dataclasses.replace(self, args=args)


def constant(value: ArrayLike, dtype: DTypeLike | None = None) -> Node:
    array = np.asarray(value, dtype)
    return Node("constant", array.shape, array.dtype, value=array)


Values = dict[Node, Any]
Held = Mapping[Node, tuple[Array, Array]]  # which entries of a node are given a value, and that value


class Graph:
    """The operations that lead from `inputs` to `outputs`, in an order in which they can be run."""

    def __init__(self, traced: core.ClosedJaxpr) -> None:
        traced = snapshot(traced)
        self.inputs = [Node("input", aval.shape, aval.dtype) for aval in traced.in_avals]
        self._seen: dict[Hashable, Node] = {}
        # A callback can hold values that no digest sees. The graph is then not `transparent`.
        self._digest, self.transparent = program_digest(traced)
        self._set_outputs(self._inline(traced, self.inputs))

    def _set_outputs(self, outputs: list[Node]) -> None:
        self.outputs = outputs
        # Look-ups come as late as they can, so that all those that do not need one another are made at once.
        depth: dict[Node, int] = {}
        for node in ancestors(self.outputs):
            depth[node] = max((depth[arg] for arg in node.args), default=0) + (node.op == "past")
        self.nodes = sorted(depth, key=depth.__getitem__)

    def run(
        self, inputs: Sequence[ArrayLike], past: Callable[[Node, Values], Any] | None = None, held: Held | None = None
    ) -> Values:
        """Every node's value. `past(node, values)` answers look-ups, given the values found so far."""
        values: Values = dict(zip(self.inputs, inputs, strict=True))
        for node in self.nodes:
            if node.op == "past" and past is not None:
                values[node] = past(node, values)
            elif node.op != "input":
                values[node] = node.value if node.op == "constant" else node.apply(*(values[arg] for arg in node.args))
            if held and node in held:
                values[node] = jnp.where(*held[node], values[node])
        return values

    def digest(self) -> str:
        """A hash of the operations and constants."""
        return self._digest

    def derive(self, function: Callable[..., Any], *args: Node) -> Node:
        """The node for a continuous `function` of other nodes."""
        with jax.core.eval_context():
            traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in args))
        return self._inline(traced, args, continuous=True)[0]

    def replace(self, old: Node, new: Node) -> None:
        """Put `new`, which has the same value, wherever `old` is read. It may itself read `old`."""
        moved = substituted(self.outputs, {old: new})
        self._set_outputs([moved[node] for node in self.outputs])

    def _inline(self, traced: core.ClosedJaxpr, args: Sequence[Node], continuous: bool = False) -> list[Node]:
        jaxpr = traced.jaxpr
        nodes = dict(zip(jaxpr.invars, args, strict=True))
        nodes.update(zip(jaxpr.constvars, map(self._constant, traced.consts), strict=True))

        def read(atom: core.Var | core.Literal) -> Node:
            if isinstance(atom, core.Literal):
                return self._constant(atom.val, getattr(atom.aval, "dtype", None))
            return nodes[atom]

        for eqn in jaxpr.eqns:
            operands = tuple(map(read, eqn.invars))
            if _is_search(eqn):
                types = _type_of(eqn.outvars[0])
                results = [
                    self._add(Node(SEARCH, *types, operands, eqn.primitive, eqn.params, can_jump=not continuous))
                ]
            elif eqn.primitive.name == "cond" and _hides_a_jump(eqn):
                branches = [self._inline(branch, operands[1:], continuous) for branch in eqn.params["branches"]]
                results = [self.derive(lax.select_n, operands[0], *cases) for cases in zip(*branches, strict=True)]
            elif (inner := _wrapped(eqn)) is not None:
                results = self._inline(inner, operands, continuous or _is_continuous(inner))
            else:
                name = eqn.primitive.name
                jumps = not continuous and _can_jump(eqn)
                results = [
                    self._add(Node(name, *_type_of(var), operands, eqn.primitive, eqn.params, i, can_jump=jumps))
                    for i, var in enumerate(eqn.outvars)
                ]
            nodes.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, value: ArrayLike, dtype: DTypeLike | None = None) -> Node:
        node = constant(value, dtype)
        return self._seen.setdefault((node.dtype, node.shape, node.value.tobytes()), node)

    def _add(self, node: Node) -> Node:
        """The node, or its twin if the same thing was computed before."""
        node = _without_cancellation(node)
        try:
            twin = self._seen.setdefault((node.op, node.args, tuple(node.params.items()), node.result), node)
        except TypeError:  # an unhashable parameter
            return node
        twin.can_jump |= node.can_jump
        return twin


def _type_of(var: core.Var | core.Literal) -> tuple[tuple[int, ...], np.dtype]:
    aval = cast(jax.core.ShapedArray, var.aval)
    dtype = aval.dtype if isinstance(aval.dtype, np.dtype) else np.dtype(object)  # a random key has its own
    return aval.shape, dtype


def _wrapped(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The program that an operation merely calls. JAX's `relu` is a maximum, apart from its slope at zero."""
    if eqn.primitive.name == "custom_jvp_call":
        inner = eqn.params["call_jaxpr"]
        is_relu = inner.jaxpr.debug_info.func_name == "relu" and _is_defined_in(inner, _JAX_FOLDER)
        return inner if is_relu else None
    if eqn.primitive.name not in _WRAPPERS:
        return None
    inner = eqn.params.get(_WRAPPERS[eqn.primitive.name])
    return inner if inner is None or isinstance(inner, core.ClosedJaxpr) else core.ClosedJaxpr(inner, ())


def _operations_within(eqn: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    for program in core.jaxprs_in_params(eqn.params):
        for inner in program.eqns:
            yield inner
            yield from _operations_within(inner)


def _hides_a_jump(branching: core.JaxprEqn) -> bool:
    """All branches are then worked out, as under `vmap`; unless one may not end, or does more than give a value."""
    within = list(_operations_within(branching))
    is_safe = not branching.effects and all(
        each.primitive.name != "while" and "callback" not in each.primitive.name for each in within
    )
    return is_safe and any(map(_can_jump, within))


def has_jump_in_loop(graph: Graph) -> bool:
    """Whether a loop of the user's own compares or rounds something, and reads a state."""
    of_states = descendants(graph.nodes, state_nodes(graph))
    bodies = [node.params[_LOOP_BODIES[node.op]] for node in of_states if node.op in _LOOP_BODIES]
    operations = [eqn for body in bodies if not _is_defined_in(body, _JAX_FOLDER) for eqn in body.jaxpr.eqns]
    return any(map(_can_jump, operations))


def _is_search(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name not in ("jit", "pjit") or eqn.params["name"] != SEARCH or len(eqn.invars) != 2:
        return False
    (shape, dtype), program = _type_of(eqn.invars[0]), eqn.params["jaxpr"]
    return len(shape) == 1 and dtype.kind in "fi" and _is_defined_in(program, _JAX_FOLDER)


def _is_continuous(program: core.ClosedJaxpr) -> bool:
    folder = _CONTINUOUS.get(program.jaxpr.debug_info.func_name)
    return folder is not None and _is_defined_in(program, folder)


def _is_defined_in(program: core.ClosedJaxpr, folder: Path) -> bool:
    file = program.jaxpr.debug_info.func_filename
    return file is not None and Path(file).is_relative_to(folder)


def _can_jump(eqn: core.JaxprEqn) -> bool:
    truncates = eqn.primitive.name == "convert_element_type" and eqn.params["new_dtype"].kind in "iu"
    if not (truncates or eqn.primitive.name in STEPWISE):
        return False
    _, dtype = _type_of(eqn.invars[0])
    return dtype.kind == "f"


def _without_cancellation(node: Node) -> Node:
    """Turn 1 - exp(x) and log(1 + x) into forms that keep their digits at the x of a deep trough."""

    def unary(primitive: core.Primitive, arg: Node, params: dict[str, Any]) -> Node:
        return Node(primitive.name, node.shape, node.dtype, (arg,), primitive, params)

    if node.op == "sub":
        for one, other in (node.args, node.args[::-1]):
            if one.equals(1) and other.op == "exp" and other.shape == node.shape:
                less_one = unary(lax.expm1_p, other.args[0], other.params)
                return unary(lax.neg_p, less_one, {}) if one is node.args[0] else less_one
    if node.op == "log" and node.args[0].op == "add":
        for one, other in (node.args[0].args, node.args[0].args[::-1]):
            if one.equals(1) and other.shape == node.shape:
                return unary(lax.log1p_p, other, node.params)
    return node


def state_nodes(graph: Graph) -> list[Node]:
    """Of a graph of rates, whose inputs are (t, *states, *params)."""
    return graph.inputs[1 : 1 + len(graph.outputs)]


def parameter_nodes(graph: Graph) -> list[Node]:
    """Of a graph of rates."""
    return graph.inputs[1 + len(graph.outputs) :]


def ancestors(outputs: Iterable[Node], stop: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """The outputs and all they are made of, operands first, not looking behind a node where `stop` holds."""
    done: dict[Node, None] = {}
    stack = [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, expanded = stack.pop()
        if expanded or stop(node):
            done.setdefault(node)
        elif node not in done:
            stack += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(done)


def evaluate(outputs: Iterable[Node], given: Values) -> Values:
    """The values of the outputs and of all they are made of, from those of the inputs that they read."""
    values = dict(given)
    for node in ancestors(outputs, stop=given.__contains__):
        if node not in values:
            values[node] = node.value if node.op == "constant" else node.apply(*(values[arg] for arg in node.args))
    return values


def substituted(outputs: Iterable[Node], changes: Mapping[Node, Node]) -> dict[Node, Node]:
    """For the outputs and all they are made of, the node that results once the `changes` are made."""
    moved = dict(changes)
    for node in ancestors(outputs, stop=changes.__contains__):
        if node not in moved:
            moved[node] = node.of(*(moved[arg] for arg in node.args))
    return moved


def descendants(nodes: Iterable[Node], sources: Iterable[Node]) -> set[Node]:
    """The `sources`, and those of the `nodes`, operands first, that depend on them."""
    found = set(sources)
    for node in nodes:
        if not found.isdisjoint(node.args):
            found.add(node)
    return found
