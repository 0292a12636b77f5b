"""Bounds on the values of a graph, given bounds on its inputs. An operation that is not known here has none."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxeco.symbolic import host
from jaxeco.symbolic.graph import LINEAR, Node, ancestors

_RISING = {"add", "add_any", "max", "min", "clamp", "exp", "expm1", "log", "log1p", "sqrt", "tanh", "logistic", "atan"}
# Finite, so that a product with zero is zero.
_UNBOUNDED = 1e30


class Enclosure(NamedTuple):
    """The interval in which each entry of a value must lie."""

    low: np.ndarray
    high: np.ndarray


def _unbounded(shape: tuple[int, ...]) -> Enclosure:
    return Enclosure(np.full(shape, -_UNBOUNDED), np.full(shape, _UNBOUNDED))


class Bounds:
    """Each node's interval, worked out when first asked for."""

    def __init__(self, given: Mapping[Node, Enclosure]) -> None:
        self._found = dict(given)

    def __getitem__(self, wanted: Node) -> Enclosure:
        for node in ancestors([wanted], stop=self._found.__contains__):
            if node not in self._found:
                with np.errstate(all="ignore"):
                    low, high = _interval(node, [self._found[arg] for arg in node.args])
                self._found[node] = Enclosure(_limited(node, low, -_UNBOUNDED), _limited(node, high, _UNBOUNDED))
        return self._found[wanted]


def _limited(node: Node, bound: np.ndarray, unknown: float) -> np.ndarray:
    if node.dtype.kind != "f":
        return np.broadcast_to(bound, node.shape)
    bound = np.clip(np.where(np.isnan(bound), unknown, bound), -_UNBOUNDED, _UNBOUNDED)
    return np.broadcast_to(bound, node.shape).astype(node.dtype)


def _hull(values: list[np.ndarray]) -> Enclosure:
    stacked = np.array(np.broadcast_arrays(*values))
    return Enclosure(stacked.min(axis=0), stacked.max(axis=0))


def _interval(node: Node, args: list[Enclosure]) -> Enclosure:
    op = node.op
    exact = [np.array_equal(arg.low, arg.high) for arg in args]
    if op == "constant":
        return Enclosure(node.value, node.value)
    if op in ("input", "past", "while") or "callback" in op:
        return _unbounded(node.shape)
    if all(exact) and all(np.all(np.abs(arg.low) < _UNBOUNDED) for arg in args):
        value = host.apply(node, [arg.low for arg in args])
        return Enclosure(value, value)
    if node.dtype.kind != "f":
        return _unbounded(node.shape)
    indices_are_known = all(known for known, arg in zip(exact, node.args, strict=True) if arg.dtype.kind != "f")
    if op in _RISING or (op in LINEAR and indices_are_known):
        return _at_ends(node, args)
    if op == "select_n":
        return _hull([end for arg in args[1:] for end in arg])
    if op == "convert_element_type":
        return Enclosure(np.zeros(()), np.ones(())) if node.args[0].dtype.kind == "b" else args[0]
    if op in ("sin", "cos"):
        return Enclosure(-np.ones(()), np.ones(()))
    if op == "dot_general" and all(np.all(arg.low >= 0) for arg in args):
        return _at_ends(node, args)
    return _at_corners(node, args)


def _at_ends(node: Node, args: list[Enclosure]) -> Enclosure:
    """For operations that rise with every operand."""
    return Enclosure(host.apply(node, [arg.low for arg in args]), host.apply(node, [arg.high for arg in args]))


def _at_corners(node: Node, args: list[Enclosure]) -> Enclosure:
    """For operations that are monotone in each operand, as long as no divisor or base can change sign."""
    if node.op in ("sub", "mul", "neg"):
        monotone = np.array(True)
    elif node.op == "div":
        monotone = (args[1].low > 0) | (args[1].high < 0)
    elif node.op in ("pow", "integer_pow", "square", "abs"):
        monotone = args[0].low >= 0
    else:
        return _unbounded(node.shape)
    corners = [[end] for end in args[0]] if len(args) == 1 else [[a, b] for a in args[0] for b in args[1]]
    low, high = _hull([host.apply(node, corner) for corner in corners])
    return Enclosure(np.where(monotone, low, -_UNBOUNDED), np.where(monotone, high, _UNBOUNDED))
