"""Tokens to the tree of one expression."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxeco.errors import InputError
from jaxeco.system.text.functions import COMPARISONS, FUNCTIONS
from jaxeco.system.text.limits import DEEPEST_BRACKETS
from jaxeco.system.text.mistakes import Token, mistake
from jaxeco.system.text.tokens import CLOSING, KEYWORDS

# From the loosest to the tightest. Signs and powers are tighter still.
_LEVELS = (("or",), ("and",), COMPARISONS, ("+", "-"), ("*", "/", "%", "mod"))
_OF_COMPARISONS = _LEVELS.index(COMPARISONS)


class Expression(NamedTuple):
    """A "number", "name", "call", "list", "group", "prefix", "chain", "if" or "named" argument."""

    kind: str
    token: Token
    parts: tuple["Expression", ...] = ()
    operators: tuple[Token, ...] = ()  # between the parts of a chain

    def names(self) -> Iterator[Token]:
        if self.kind in ("name", "call"):
            yield self.token
        for part in self.parts:
            yield from part.names()

    def joined_by(self, *operators: str) -> bool:
        return self.kind == "chain" and all(each.text in operators for each in self.operators)


def parsed(tokens: Sequence[Token], beside: Token) -> Expression:
    """`beside` is pointed at if there are no tokens. Their brackets must match."""
    if not tokens:
        raise mistake(beside, f"something is missing beside this {beside.text!r}; write a number or an expression")
    parser = _ExpressionParser(tokens)
    expression = parser.expression()
    parser.expect("end")
    return expression


class _ExpressionParser:
    def __init__(self, tokens: Sequence[Token]) -> None:
        self._tokens, self._position, self._depth = [*tokens, tokens[-1]._replace(kind="end", text="")], 0, 0

    @property
    def _next(self) -> Token:
        return self._tokens[self._position]

    def _take(self) -> Token:
        self._position += 1
        return self._tokens[self._position - 1]

    def expect(self, kind: str) -> None:
        if self._next.kind != kind:
            raise _out_of_place(self._tokens[self._position - 1], self._next, kind)
        self._take()

    def _descend(self) -> None:
        self._depth += 1
        if self._depth > DEEPEST_BRACKETS:
            raise mistake(self._next, f"this is nested over {DEEPEST_BRACKETS} deep; give a part of it a name")

    def expression(self) -> Expression:
        value = self._chain(0)
        if self._next.kind != "if":
            return value
        word = self._take()
        condition = self._chain(0)
        return Expression("if", word, (condition, value, self._otherwise()))

    def _otherwise(self) -> Expression:
        self.expect("else")
        self._descend()
        value = self.expression()
        self._depth -= 1
        return value

    def _chain(self, level: int) -> Expression:
        if level == len(_LEVELS):
            return self._factor()
        parts, operators = [self._chain(level + 1)], []
        while self._next.text in _LEVELS[level]:
            operators.append(self._take())
            if operators[-1].kind == "%" and self._next.kind in ("+", "-", "*", "/", "end", ")"):
                raise mistake(operators[-1], "% is the remainder of a division; write 0.05 for 5%")
            parts.append(self._chain(level + 1))
        return Expression("chain", operators[0], tuple(parts), tuple(operators)) if operators else parts[0]

    def _factor(self) -> Expression:
        self._descend()
        if self._next.kind in ("+", "-", "not"):
            sign = self._take()
            value = Expression(
                "prefix", sign, (self._chain(_OF_COMPARISONS) if sign.kind == "not" else self._factor(),)
            )
        else:
            value = self._atom()
            if self._next.kind == "^":
                power = self._take()
                value = Expression("chain", power, (value, self._factor()), (power,))
                self._check_power(value.parts[0])
        self._depth -= 1
        return value

    def _check_power(self, base: Expression) -> None:
        """Papers print sin^2(x) and N^2(t)."""
        name, following = base.token.text, [token.text for token in self._tokens[self._position : self._position + 2]]
        if base.kind == "name" and following[0] == "(" and (name in FUNCTIONS or following[1] == "t"):
            raise mistake(self._next, f"a power goes after the brackets, as in {name}(t)^2; a product needs *")

    def _atom(self) -> Expression:
        token = self._next
        if token.kind in CLOSING:
            parts = self._bracketed()
            if not parts or (len(parts) > 1 and token.kind != "["):
                raise mistake(token, "these brackets must hold one value. A decimal has a point, and a list is [1, 2]")
            return Expression("group" if len(parts) == 1 else "list", token, parts)
        if token.kind == "if":
            return self._choice()
        if token.kind not in ("name", "number"):
            raise _no_value(self._tokens[max(self._position - 1, 0)], token)
        self._take()
        if token.kind == "name" and self._next.kind in CLOSING:
            return Expression("call", token, self._bracketed())
        return Expression(token.kind, token)

    def _choice(self) -> Expression:
        """if(condition, a, b), or if condition then a else b."""
        word = self._take()
        if self._opens_several():
            return Expression("call", word, self._bracketed())
        condition = self._chain(0)
        self.expect("then")
        return Expression("if", word, (condition, self._chain(0), self._otherwise()))

    def _opens_several(self) -> bool:
        depth = 0
        for position in range(self._position, len(self._tokens)):
            kind = self._tokens[position].kind
            depth += (kind in CLOSING) - (kind in CLOSING.values())
            if depth <= 0 or (depth == 1 and kind == ","):
                break
        return depth > 0

    def _bracketed(self) -> tuple[Expression, ...]:
        closing, parts = CLOSING[self._take().kind], list[Expression]()
        while self._next.kind != closing:
            if parts:
                self.expect(",")
            if self._next.kind == "name" and self._tokens[self._position + 1].kind == "=":
                name, _ = self._take(), self._take()
                parts.append(Expression("named", name, (self.expression(),)))
            else:
                parts.append(self.expression())
        self._take()
        return tuple(parts)


def _no_value(before: Token, token: Token) -> InputError:
    if token.kind in KEYWORDS:
        return mistake(token, f"{token.text!r} is part of a condition and cannot be a name; a value is missing here")
    if before.kind == "*":
        return mistake(before, "a value is missing after this *. A name cannot end in *; write R_star for R*")
    if token.kind == "end":
        return mistake(before, f"a value is missing after this {before.text!r}; finish the expression")
    if token.kind == "or":
        return mistake(token, "a value is missing here; write abs(x) for |x|")
    return mistake(token, f"a value is missing before this {token.text!r}; a comment starts with #")


def _out_of_place(before: Token, token: Token, wanted: str) -> InputError:
    if wanted in ("then", "else"):
        return mistake(token, f"{wanted!r} is missing here; write if(N > H, a, b), or a if N > H else b")
    if token.kind in ("name", "number", *CLOSING):
        left = before.text if before.kind in ("name", "number") else "(...)"
        right = "(...)" if token.kind in CLOSING else token.text
        unit = ". If it is a unit or a remark, put # before it" * (before.kind == "number" and token.kind != "number")
        if before.kind == token.kind == "number":
            return mistake(token, "two numbers stand side by side; write one without gaps, or put * between them")
        if before.kind == "name" and before.text in FUNCTIONS:
            return mistake(token, f"a function needs brackets; write {left}(...)")
        if token.text == "for":
            return mistake(token, "write a case like if(t < 5, a, b), and the time before 0 like history: N = 1")
        return mistake(token, f"a product needs *; write {left}*{right}{unit}")
    advice = {
        "'": f"a prime marks a rate, on the left of = only; as a name, write {before.text}_prime",
        "=": "this = is out of place; write == to compare, and a comma between two equations",
    }
    return mistake(
        token, advice.get(token.kind, f"this {token.text!r} is out of place; delete it, or check the brackets")
    )
