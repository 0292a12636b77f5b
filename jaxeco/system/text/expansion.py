"""Expressions to terms: each name is looked up, and shorthand and functions are written out."""

import math
from collections.abc import Mapping
from functools import reduce
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxeco.system.text.definitions import Definitions
from jaxeco.system.text.expressions import Expression
from jaxeco.system.text.functions import COMPARISONS, FUNCTIONS, LOGIC
from jaxeco.system.text.hints import WIENER, undefined
from jaxeco.system.text.limits import DEEPEST_SHORTHAND, MOST_OPERATIONS
from jaxeco.system.text.mistakes import Token, mistake
from jaxeco.system.text.terms import TOO_LARGE, Term, TermTable


class Context(NamedTuple):
    """Where an expression stands."""

    time: Term  # earlier than now, within shorthand that is read with a delay
    arguments: Mapping[str, Term] = MappingProxyType({})  # of the function that it is in
    has_differentials: bool = False  # on the right of dN = ...


class Expansion:
    """Its `params`, `shapes` and `levels` are filled in before any expression that reads them is expanded."""

    def __init__(self, definitions: Definitions) -> None:
        self.definitions, self.table = definitions, TermTable()
        self.params: dict[str, np.ndarray] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}  # of the parameters and the environment
        self.levels: dict[str, int] = {}  # how many states each Markov variable has
        self.now = self.table.term("time", next(iter(definitions.places.values())))
        self.read: set[str] = set()  # the names that have been met
        self._known: dict[tuple[object, ...], Term] = {}
        self._open: list[str] = []  # the definitions that are being written out, each within the one before
        self._work, self._depth = 0, 0

    def value(self, expression: Expression, context: Context | None = None) -> Term:
        """A condition counts as 1 or 0."""
        return self._as_number(self.expand(expression, context or Context(self.now)), expression.token)

    def expand(self, expression: Expression, context: Context) -> Term:
        self._work, self._depth = self._work + 1, self._depth + 1
        if self._work > MOST_OPERATIONS:
            raise mistake(expression.token, TOO_LARGE)
        if self._depth > DEEPEST_SHORTHAND:
            raise mistake(expression.token, f"with its shorthand written out, this is over {DEEPEST_SHORTHAND} deep")
        kind, token, parts, _ = expression
        self.read.add(token.text)
        if kind == "number":
            term = self.table.number(float(token.text), token)
        elif kind == "name":
            term = self._name(token, context)
        elif kind == "call":
            term = self._call(token, parts, context)
        elif kind == "chain":
            term = self._chain(expression, context)
        elif kind == "if":
            term = self._built_in(token, parts, context)
        elif kind == "group" or token.kind == "+":
            term = self.expand(parts[0], context)
        elif token.kind == "not":
            term = self.table.term(LOGIC["not"], token, self._condition(parts[0], context))
        elif kind == "prefix":
            term = self.table.term("negative", token, self.value(parts[0], context))
        elif kind == "list":
            raise mistake(token, "a list holds only numbers, and has a line of its own, as in g = [0.2, 0.8]")
        else:
            raise mistake(token, f"no name is set within brackets; write {token.text} == ... to compare")
        self._depth -= 1
        return term

    def _as_number(self, term: Term, place: Token) -> Term:
        if not term.is_condition:
            return term
        return self.table.term("where", place, term, self.table.number(1.0, place), self.table.number(0.0, place))

    def _condition(self, expression: Expression, context: Context) -> Term:
        term = self.expand(expression, context)
        if not term.is_condition:
            raise mistake(expression.token, "a condition belongs here; compare two values, as in N > 0")
        return term

    def _chain(self, chain: Expression, context: Context) -> Term:
        first, make = chain.token, self.table.term
        if first.text in LOGIC:
            conditions = [self._condition(part, context) for part in chain.parts]
            return reduce(lambda left, right: make(LOGIC[first.text], first, left, right), conditions)
        if first.text == "^" and self._is_exponential(chain, context):
            return make("exp", first, self.value(chain.parts[1], context))
        values = [self.value(part, context) for part in chain.parts]
        if first.text in COMPARISONS:
            pairs = [make(x.text, x, *values[i : i + 2]) for i, x in enumerate(chain.operators)]
            return reduce(lambda left, right: make(LOGIC["and"], first, left, right), pairs)
        term = values[0]
        for operator, value in zip(chain.operators, values[1:], strict=True):
            term = make("%" if operator.text == "mod" else operator.text, operator, term, value)
        return term

    def _is_exponential(self, power: Expression, context: Context) -> bool:
        base, exponent = power.parts
        if (base.kind, base.token.text) != ("name", "e"):
            return False
        is_own = "e" in self.definitions.places or "e" in context.arguments
        if is_own and exponent.kind != "number":
            raise mistake(base.token, "the text has its own e; write exp(...) for the exponential, or (e)^ for yours")
        return not is_own

    def _name(self, token: Token, context: Context) -> Term:
        name, known = token.text, self.definitions
        if name in context.arguments:
            return context.arguments[name]
        if name == known.time:
            return context.time
        if name in known.states:
            return self._state(name, token, context.time)
        if name in self.shapes:
            return self._entry(token, (), context)
        if name in known.values:
            return self.defined(token, (), context.time)
        if name in ("pi", "π"):
            return self.table.number(math.pi, token)
        if (stem := name.removesuffix(f"_{known.time}")) in known.places:
            if token.line[token.stop : token.stop + 2] in ("-1", "+1", "-2", "\u22121", "\u22122"):
                raise mistake(token, f"this could be a lag or a sum; write {stem}({known.time} - 1), or {stem} - 1")
            return self._name(token._replace(text=stem), context)
        if context.has_differentials and (name == "dt" or WIENER.fullmatch(name)):
            return self.table.term("differential", token, value=stem)
        raise undefined(token, known, context.arguments, is_called=False)

    def _state(self, name: str, place: Token, time: Term) -> Term:
        earlier = [] if time is self.now else [self.table.term("past", place, time)]
        return self.table.term("state", place, *earlier, value=name)

    def _entry(self, token: Token, indices: tuple[Expression, ...], context: Context) -> Term:
        """Of a parameter, or of a variable of the environment."""
        name, shape = token.text, self.shapes[token.text]
        if name not in self.params and context.time is not self.now:
            raise mistake(token, f"{name} is random, and its earlier values are not kept; carry it in a state")
        if len(indices) != len(shape):
            raise mistake(token, f"{name} is a list; choose an entry, as in {name}[{', '.join('0' * len(shape))}]")
        terms = [self.value(index, context) for index in indices]
        for index, term, length in zip(indices, terms, shape, strict=True):
            if term.operation == "noise" and term.value in self.levels:
                if self.levels[term.value] != length:
                    count = self.levels[term.value]
                    raise mistake(index.token, f"{term.value} has {count} states; give {name} one entry for each")
            elif term.operation != "number" or term.value not in range(length):
                raise mistake(index.token, f"the entries of {name} count from 0 to {length - 1}; give one of those")
        return self.table.term("parameter" if name in self.params else "noise", token, *terms, value=name)

    def defined(self, token: Token, arguments: tuple[Term, ...], time: Term) -> Term:
        """Shorthand, a function of the text's own, or in a map a state's next value."""
        name = token.text
        left, right = self.definitions.values.get(name) or self.definitions.equations[name]
        if len(arguments) != len(left.arguments):
            raise mistake(token, f"{name} is a function; write it like {name}({', '.join(left.arguments)})")
        return self._once(token, right, Context(time, dict(zip(left.arguments, arguments, strict=True))))

    def _once(self, token: Token, expression: Expression, context: Context) -> Term:
        key = token.text, context.time, *context.arguments.values()
        if key not in self._known:
            if token.text in self._open:
                circle = " needs ".join([*self._open[self._open.index(token.text) :], token.text])
                raise mistake(
                    token, f"{token.text} is defined by itself: {circle}. Give one of them a number or a rate"
                )
            self._open.append(token.text)
            self._known[key] = self.expand(expression, context)
            self._open.pop()
        return self._known[key]

    def _call(self, token: Token, parts: tuple[Expression, ...], context: Context) -> Term:
        name, known = token.text, self.definitions
        if name in context.arguments or name == known.time:
            raise mistake(token, f"a product needs *; write {name}*(...)")
        if self.shapes.get(name):
            return self._entry(token, parts, context)
        if name in known.values and known.values[name].left.arguments:
            return self.defined(token, tuple(self.value(part, context) for part in parts), context.time)
        if name in known.places or (context.has_differentials and WIENER.fullmatch(name)):
            return self._at_a_time(token, parts, context)
        if name in FUNCTIONS:
            return self._built_in(token, parts, context)
        if name == "maturing":
            return self._maturing(token, parts, context.time)
        if name in ("pi", "π"):
            raise mistake(token, f"a product needs *; write {name}*(...)")
        raise undefined(token, known, context.arguments, is_called=True)

    def _built_in(self, token: Token, parts: tuple[Expression, ...], context: Context) -> Term:
        operation, count = FUNCTIONS[token.text]
        if len(parts) != (count or max(len(parts), 2)):
            shown = {1: "x", 2: "x, y", 3: "N > H, a, b", None: "x, y, ..."}[count]
            raise mistake(token, f"this has {len(parts)} in its brackets; write it like {token.text}({shown})")
        conditions = [self._condition(parts[0], context)] if operation == "where" else []
        values = [self.value(part, context) for part in parts[len(conditions) :]]
        if count is None:
            return reduce(lambda left, right: self.table.term(operation, token, left, right), values)
        return self.table.term(operation, token, *conditions, *values)

    def _at_a_time(self, token: Token, parts: tuple[Expression, ...], context: Context) -> Term:
        """N(t), N(t - tau) or N(t+1). Anything else in the brackets is a product without its *."""
        name, clock = token.text, self.definitions.time
        when = parts[0] if len(parts) == 1 else Expression("list", token)
        first = when.parts[0] if when.joined_by("+", "-") else when
        if (first.kind, first.token.text) != ("name", clock) or (name in self.params and when is not first):
            advice = f", or for a delay {name}({clock} - tau)" * (name in self.definitions.states)
            if when.kind == "number" and advice:
                raise mistake(
                    token, f"the equations cannot read {name} at a fixed time; use a parameter for that value"
                )
            raise mistake(token, f"a product needs *; write {name}*(...){advice}")
        time = self.value(when, context)
        if when is not first and all(operator.text == "+" for operator in when.operators):
            is_next = len(when.parts) == 2 and when.parts[1].token.text == "1" and context.time is self.now
            if is_next and self.definitions.discrete and name in self.definitions.equations:
                return self.defined(token, (), self.now)
        term = self._name(token, context._replace(time=time))
        if when is not first and not term.reads & {"time", "state"}:
            raise mistake(token, f"{name} does not change in time, and a product needs *; write {name}*(...)")
        return term

    def _maturing(self, token: Token, parts: tuple[Expression, ...], time: Term) -> Term:
        """As `ThresholdStage.maturing`, but written out here, so that the limits hold for stages that feed stages."""
        if len(parts) != 1 or parts[0].kind != "name" or parts[0].token.text not in self.definitions.stages:
            raise mistake(token, "maturing takes the name of a stage, as in maturing(L) with a line stage L: ...")
        stage, make = self.definitions.stages[parts[0].token.text], self.table.term

        def rate(key: str, time: Term) -> Term:
            label = token._replace(text=f"the {key} of {stage.place.text}")
            return self._as_number(self._once(label, stage.rates[key], Context(time)), token)

        born = make("-", token, time, self._state(stage.duration, token, time))
        survival = make("exp", token, make("negative", token, self._state(stage.hazard, token, time)))
        pace = make("/", token, rate("growth", time), rate("growth", born))
        return make("*", token, make("*", token, rate("recruitment", born), survival), pace)
