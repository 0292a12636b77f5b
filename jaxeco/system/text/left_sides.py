"""What the left side of an equation says is being defined."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jaxeco.system.text.mistakes import Token, mistake
from jaxeco.system.text.tokens import CLOSING, KEYWORDS

_NAME = r"[^\W\d][\w\u0300-\u036f]*"
_DOT_ABOVE = "\u0307"
# Over the tokens with a space between each two, in which N stands for the name and T for the time.
_FORMS = [
    (role, re.compile(form.replace("N", f"(?P<name>{_NAME})").replace("T", f"(?P<time>{_NAME})")))
    for role, form in [
        ("rate", r"d ?N / d ?T"),
        ("rate", r"d ?N \( T \) / d ?(?P=time)"),
        ("rate", r"d \( N \) / d ?T"),
        ("rate", r"d / d ?T N(?: \( (?P=time) \))?"),
        ("rate", r"d / d ?T \( N \)"),
        ("rate", r"N '(?: \( T \))?"),
        ("next", r"N \( T \+ 1 \)"),
        ("start", r"N \( 0(?:\.0*)? \)"),
        ("value", rf"N(?: \( (?P<arguments>{_NAME}(?: , {_NAME})*) \))?"),
    ]
]


class LeftSide(NamedTuple):
    role: str  # "rate", "next", "start" or "value"; later also "change", for dN = ..., and "noise"
    name: str
    place: Token
    time: str | None = None
    arguments: tuple[str, ...] = ()


def left_side(tokens: Sequence[Token]) -> LeftSide:
    place = tokens[0].through(tokens[-1])
    if keywords := [token for token in tokens if token.kind in KEYWORDS]:
        advice = "put a comma between two equations, and write == to compare"
        raise mistake(keywords[0], f"{keywords[0].text!r} is for conditions, on the right of =; {advice}")
    spelt = " ".join("(" if x.kind in CLOSING else ")" if x.kind in CLOSING.values() else x.text for x in tokens)
    for role, form in _FORMS:
        if found := form.fullmatch(spelt):
            parts = found.groupdict()
            name, arguments = parts["name"], tuple(parts["arguments"].split(" , ") if parts.get("arguments") else ())
            letters = unicodedata.normalize("NFD", name)
            if role == "value" and letters[1:2] == _DOT_ABOVE and len(arguments) <= 1:  # Newton's dot
                undotted = unicodedata.normalize("NFC", letters[0] + letters[2:])
                return LeftSide("rate", undotted, place, parts["arguments"])
            if len(set(arguments)) < len(arguments):
                raise mistake(place, f"two arguments of {name} have one name; give each its own")
            return LeftSide(role, name, place, parts.get("time"), arguments)
    raise mistake(place, _advice(spelt))


def _advice(spelt: str) -> str:
    if "' '" in spelt or re.match(r"d (\^ )?2|d2", spelt):
        return "only first derivatives can be written; make the rate a state, as in dx/dt = v, dv/dt = ..."
    if re.search(r"/ d ?t\b|'", spelt):
        return "a rate must stand alone on the left; move any factor to the right, as in dN/dt = N*(...)"
    if re.search(r"t [-+] ", spelt):
        return "a map gives the value one step on; write N(t+1) = ..., with N(t) and N(t - 1) on the right"
    if re.fullmatch(rf"{_NAME} \( [-\d ,.]+ \)", spelt):
        return "a starting value is that at time 0, as in N(0) = 1. For one of several, write a1 = ... or a12 = ..."
    return "the left of = must be like dN/dt, N(t+1), N(0), a name, or f(x); a comment starts with #"
