"""Lines of tokens to statements: long ones are joined, and those that share a line are parted."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxeco.system.text.expressions import Expression, parsed
from jaxeco.system.text.functions import FUNCTIONS
from jaxeco.system.text.mistakes import Token, mistake
from jaxeco.system.text.tokens import CLOSING, lines_of

# A line goes on if it ends in one of these, or if the next starts with one.
_JOINING = ("+", "-", "*", "/", "^", "=", "and", "or", "then", "else")
_EQUATION_NUMBERS = (["(", "number", ")"], ["(", "number", "name", ")"])


class Statement(NamedTuple):
    """`head: item, item`, or items alone."""

    head: list[Token]
    items: list[list[Token]]

    @property
    def place(self) -> Token:
        return self.head[0].through(self.head[-1])

    def only_item(self, example: str) -> Expression:
        if len(self.items) != 1:
            raise mistake(self.items[1][0], f"one value belongs here, as in {example}")
        return parsed(self.items[0], self.place)

    def names(self) -> list[Token]:
        """The items, each of which must be one name."""
        for item in self.items:
            if len(item) > 1 or item[0].kind != "name":
                raise mistake(item[min(1, len(item) - 1)], "list only names here, with commas between them")
        return [item[0] for item in self.items]

    def settings(self, example: str) -> list[tuple[Token, Expression]]:
        """The items, each of which must be `name = expression`."""
        found: dict[str, tuple[Token, Expression]] = {}
        for item in self.items:
            if [token.kind for token in item[:2]] != ["name", "="]:
                raise mistake(item[0], f"write a name, = and a value here, as in {example}")
            if item[0].text in found:
                raise mistake(item[0], f"{item[0].text} is set twice here; keep one")
            found[item[0].text] = item[0], parsed(item[2:], item[1])
        return list(found.values())


def statements_of(text: str) -> list[Statement]:
    statements = []
    for line in _joined(lines_of(text)):
        own = list[Statement]()
        for piece in filter(None, split(line, ";")):
            *heads, body = split(piece, ":")
            items = [item for item in split(body, ",") if item]
            if len(heads) > 1 or (heads and not (heads[0] and items)):
                colon = piece[sum(map(len, heads)) + len(heads) - 1]
                raise mistake(colon, "a line has one colon, with words on both sides, as in species: P1, P2")
            if heads or not own:
                own.append(Statement(heads[0] if heads else [], items))
            else:
                own[-1].items.extend(items)
        statements += own
    return statements


def split(tokens: Sequence[Token], separator: str) -> list[list[Token]]:
    """At each separator that is outside all brackets."""
    pieces, depth = [list[Token]()], 0
    for token in tokens:
        depth += (token.kind in CLOSING) - (token.kind in CLOSING.values())
        if token.kind == separator and not depth:
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def _joined(lines: list[list[Token]]) -> Iterator[list[Token]]:
    tokens, opened = list[Token](), list[Token]()
    for line, following in zip(lines, [*lines[1:], []], strict=False):
        for token in line:
            _match_bracket(token, opened)
        _check_number(line)
        tokens += line
        last = line[-1]
        if not opened and last.kind == ",":  # the list goes on, unless the next line has a head of its own
            tokens.append(last._replace(kind=";"))
        goes_on = opened or last.kind in (*_JOINING, ",", ":") or (following and following[0].kind in _JOINING)
        starts_anew = not opened and last.kind in _JOINING and any(each.kind in ("=", ":") for each in following)
        if not following or not goes_on or starts_anew:
            if opened:
                raise mistake(opened[-1], f"this bracket is never closed; add a {CLOSING[opened[-1].kind]}")
            yield tokens
            tokens = []


def _check_number(line: list[Token]) -> None:
    """A paper's own number for an equation, such as (2) or (2a), stands apart at the end of its line."""
    for count in (3, 4):
        if len(line) > count and [token.kind for token in line[-count:]] in _EQUATION_NUMBERS:
            before, opening = line[-count - 1], line[-count]
            is_apart = not before.touches(opening) and before.text not in FUNCTIONS
            if before.kind in ("name", "number", ",", *CLOSING.values()) and is_apart:
                raise mistake(opening.through(line[-1]), "put # before the number of an equation")


def _match_bracket(token: Token, opened: list[Token]) -> None:
    if token.kind in CLOSING:
        opened.append(token)
    elif token.kind in CLOSING.values():
        if not opened:
            raise mistake(token, "this bracket closes nothing; delete it, or add the one that opens")
        if CLOSING[(opening := opened.pop()).kind] != token.kind:
            raise mistake(opening, f"this bracket is closed by a {token.kind}; add a {CLOSING[opening.kind]}")
