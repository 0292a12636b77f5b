"""Characters to tokens, with what people paste from papers put in its plain spelling."""

import math
import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache

from jaxeco.errors import InputError
from jaxeco.system.text.limits import LONGEST_NAME, MOST_CHARACTERS
from jaxeco.system.text.mistakes import Token, mistake

KEYWORDS = ("if", "then", "else", "and", "or", "not")
CLOSING = {"(": ")", "[": "]", "{": "}"}

_LINE_END = re.compile("\r\n|[\r\v\f\x85\u2028\u2029]")
# These can steer a terminal, or make a line look like another. A lone surrogate cannot be saved.
_UNSAFE = re.compile("[\x00-\x08\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_LOOKALIKES = {
    "-": "\u2212\u2010\u2011\u2012\u2013\u2014",  # the minus sign, hyphens and dashes
    "*": "\u00d7\u00b7\u22c5\u2219\u2217\u2022\u2062",  # crosses and dots
    "/": "\u00f7\u2215\u2044",
    "'": "\u2032\u2019\u02b9\u00b4",  # primes, and what a word processor makes of them
    "^": "\u02c6",
    "~": "\u223c\u02dc",
    "\u0394": "\u2206",  # Delta
    " ": "\u200b\u200e\u200f\u2060\u2061\ufeff",  # invisible
}
_PLAIN = {other: plain for plain, others in _LOOKALIKES.items() for other in others}
_SYNONYMS = {"**": "^", "%%": "%", ":=": "=", "&&": "and", "&": "and", "||": "or", "|": "or", "!": "not"}
_SYNONYMS |= {"≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "≠": "!=", "≡": "="}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<power>⁻?[{_RAISED}]+)
    | (?P<name>[^\W\d](?:[^\W{_RAISED}]|[\u0300-\u036f])*|√)
    | (?P<symbol>\*\*|%%|:=|&&|\|\||[<>=!]=|[-+*/^%<>=~,;:'()\[\]{{}}&|!≤≥⩽⩾≠≡])
    | (?P<stop>\.\s*$)""",
    re.VERBOSE,
)
_SUBSCRIPT = re.compile(r"\{\s*(\w+)\s*([,}])")
_ADVICE = {
    "\\": "LaTeX is not read; write a/b for \\frac{a}{b}, and alpha for \\alpha",
    ".": "write * for a product, and _ within a name",
    "∂": "only equations in time can be written, as in dN/dt = ...",
    **dict.fromkeys("∑∏", "write out each term"),
    "∫": "write the integral as a state with a rate of its own",
}


def cleaned(text: object) -> str:
    """Without a byte-order mark, and with plain line ends."""
    if not isinstance(text, str):
        raise InputError(
            f"from_text takes the equations as a string, not a {type(text).__name__}; "
            'for a file, pass Path(file).read_text(encoding="utf-8")'
        )
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"the text has over {MOST_CHARACTERS:,} characters; write so large a model in Python")
    text = _LINE_END.sub("\n", text.lstrip("\ufeff").rstrip("\x1a"))
    if found := _UNSAFE.search(text):
        lines = text[: found.start()].split("\n")
        token = Token("", "", text.split("\n")[len(lines) - 1], len(lines), len(lines[-1]), len(lines[-1]) + 1)
        raise mistake(token, f"the hidden character U+{ord(found[0]):04X} is not plain text; delete it")
    return text


def lines_of(text: str) -> list[list[Token]]:
    """The tokens of each line that has any."""
    return [tokens for row, line in enumerate(text.split("\n"), 1) if (tokens := list(_tokens(line, row)))]


@lru_cache(maxsize=1024)
def _plain(character: str) -> str:
    """One character for one, so that columns stay. A raised one is left alone, since it is no part of a name."""
    if character in _PLAIN or unicodedata.decomposition(character).startswith("<super>"):
        return _PLAIN.get(character, character)
    same = unicodedata.normalize("NFKC", character)
    return same if len(same) == 1 else character


def _tokens(line: str, row: int) -> Iterator[Token]:
    plain, column = "".join(map(_plain, line.partition("#")[0])), 0
    while column < len(plain):
        found = _TOKEN.match(plain, column)
        if found is None:
            advice = _ADVICE.get(plain[column], "delete it, or put # before a comment")
            raise mistake(Token("", "", line, row, column, column + 1), f"{line[column]!r} cannot be read; {advice}")
        token, column = Token(str(found.lastgroup), found[0], line, row, *found.span()), found.end()
        if token.kind == "symbol":
            symbol = _SYNONYMS.get(token.text, token.text)
            yield token._replace(kind=symbol, text=symbol)
        elif token.kind == "power":
            yield token._replace(kind="^", text="^")
            yield _number(token._replace(text=unicodedata.normalize("NFKC", token.text).replace("\u2212", "-")))
        elif token.kind == "number":
            yield _number(token)
        elif token.kind == "name":
            tokens = _name(token, plain)
            column = tokens[-1].stop
            yield from tokens


def _number(token: Token) -> Token:
    value, digits = float(token.text), token.text.lower().partition("e")[0]
    if math.isinf(value) or (value == 0 and digits.strip("-0.")):
        raise mistake(token, "this number is beyond the range of 1e-308 to 1e308; change the units")
    return token._replace(kind="number")


def _name(token: Token, plain: str) -> list[Token]:
    """With its subscript: a_{12} is a_12, N_{t+1} is N{t+1}, and N_{1,t} is N_1{t}."""
    text, stop, opening = token.text, token.stop, []
    if text.endswith("_") and len(text) > 1 and plain.startswith("{", stop):
        if subscript := _SUBSCRIPT.match(plain, stop):
            text, stop = text + subscript[1], subscript.end()
            opening = [token._replace(kind="{", text="{", start=stop - 1, stop=stop)] * (subscript[2] == ",")
        else:
            text = text[:-1]
    text = "sqrt" if text == "√" else unicodedata.normalize("NFC", text)
    if len(text) > LONGEST_NAME:
        raise mistake(token, f"a name may have {LONGEST_NAME} characters; shorten this one")
    return [token._replace(kind=text if text in KEYWORDS else "name", text=text, stop=stop), *opening]
