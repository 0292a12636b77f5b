"""Expressions with all their shorthand written out, in which equal parts are one object, and their values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco.numerics.precision import real
from jaxeco.system.text.functions import COMPARISONS, LOGIC, applied
from jaxeco.system.text.limits import LONGEST_CHAIN, MOST_DELAYS, MOST_OPERATIONS
from jaxeco.system.text.mistakes import Token, mistake

# Operations that read something from outside. "past" is all the states at the time that is its argument, and a
# "state" with an argument is taken from that. The arguments of a "parameter" or of "noise" are indices.
_INPUTS = {
    "time": "the time",
    "state": "a state",
    "past": "the past",
    "parameter": "a parameter",
    "noise": "the environment",
    "differential": "dt or dW",
}
TOO_LARGE = (
    f"with its shorthand written out, the text has over {MOST_OPERATIONS:,} operations; "
    "check for shorthand that doubles from line to line, or write the model in Python"
)


@dataclass(frozen=True, eq=False)
class Term:
    operation: str
    arguments: tuple["Term", ...] = field(repr=False)
    value: Any  # of a "number", or the name of an input
    place: Token  # where it was first met
    order: int  # later than that of its arguments
    reads: frozenset[str]  # the inputs in it
    size: int
    depth: int

    @property
    def is_condition(self) -> bool:
        return self.operation in (*COMPARISONS, *LOGIC.values()) or isinstance(self.value, bool)

    def check_reads(self, allowed: Iterable[str], place: Token, subject: str, advice: str) -> "Term":
        if others := sorted(self.reads - set(allowed)):
            raise mistake(place, f"{subject} cannot depend on {_INPUTS[others[0]]}; {advice}")
        return self


class TermTable:
    def __init__(self) -> None:
        self._terms: dict[tuple[Any, ...], Term] = {}
        self._delays = 0

    def number(self, value: float, place: Token) -> Term:
        return self.term("number", place, value=value)

    def term(self, operation: str, place: Token, *arguments: Term, value: Any = None) -> Term:
        reads = frozenset({operation} & _INPUTS.keys()).union(*(each.reads for each in arguments))
        if arguments and not reads:
            return self.number(_folded(operation, arguments, place), place)
        key = operation, arguments, repr(value)
        if key not in self._terms:
            size, depth = 1 + sum(x.size for x in arguments), 1 + max((x.depth for x in arguments), default=0)
            self._delays += operation == "past"
            if size > MOST_OPERATIONS:
                raise mistake(place, TOO_LARGE)
            if depth > LONGEST_CHAIN:
                raise mistake(place, f"over {LONGEST_CHAIN} operations follow on one another; group them in brackets")
            if self._delays > MOST_DELAYS:
                raise mistake(place, f"a text may read {MOST_DELAYS} earlier times; write this model in Python")
            self._terms[key] = Term(operation, arguments, value, place, len(self._terms), reads, size, depth)
        return self._terms[key]


def _folded(operation: str, arguments: Sequence[Term], place: Token) -> float | bool:
    with np.errstate(all="ignore"):
        value = np.asarray(applied(operation, [np.array(each.value)[()] for each in arguments], np))
    if not np.isfinite(value):
        raise mistake(place, f"this works out as {value}, which is not a finite number; check its numbers")
    return value.item()


def parts_of(terms: Iterable[Term]) -> list[Term]:
    """Each after its arguments."""
    found, waiting = set[Term](), list(terms)
    while waiting:
        if (term := waiting.pop()) not in found:
            found.add(term)
            waiting += term.arguments
    return sorted(found, key=lambda term: term.order)


def traced_values(
    terms: Mapping[str, Term], t: Any, y: Any, p: Any, past: Callable[[Any], Any] | None = None
) -> dict[str, Any]:
    """For the arguments of a model's functions. A map's time and a Markov state arrive as integers."""
    values: dict[Term, Any] = {}
    for term in parts_of(terms.values()):
        arguments = [values[each] for each in term.arguments]
        if term.operation == "number":
            values[term] = term.value
        elif term.operation == "time":
            values[term] = jnp.asarray(t, real())
        elif term.operation == "past" and past is not None:
            values[term] = past(arguments[0])
        elif term.operation == "state":
            values[term] = (arguments[0] if arguments else y)[term.value]
        elif term.operation in ("parameter", "noise"):
            indices = tuple(p[x.value] if x.operation == "noise" else int(x.value) for x in term.arguments)
            values[term] = jnp.asarray(p[term.value][indices] if indices else p[term.value], real())
        else:
            values[term] = applied(term.operation, arguments, jnp)
    return {name: values[term] for name, term in terms.items()}


def value_at_start(term: Term, params: Mapping[str, np.ndarray]) -> float:
    """Of a term that reads only parameters and the time, which is taken to be 0."""
    values: dict[Term, Any] = {}
    for part in parts_of([term]):
        arguments = [values[each] for each in part.arguments]
        if part.operation in ("number", "time"):
            values[part] = np.array(0.0 if part.value is None else part.value)[()]
        elif part.operation == "parameter":
            values[part] = params[part.value][tuple(map(int, arguments))]
        else:
            with np.errstate(all="ignore"):
                values[part] = applied(part.operation, arguments, np)
    return float(values[term])
