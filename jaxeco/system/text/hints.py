"""What a name that the text never defines was probably meant to be."""

import re
import unicodedata
from collections.abc import Collection

from jaxeco.errors import InputError, unknown_name
from jaxeco.system.text.definitions import Definitions
from jaxeco.system.text.functions import FUNCTIONS
from jaxeco.system.text.mistakes import Token, mistake

WIENER = re.compile(r"d[WB]\w*")


def undefined(token: Token, definitions: Definitions, arguments: Collection[str], *, is_called: bool) -> InputError:
    name, known = token.text, [*definitions.places, *arguments]
    if advice := _advice(name, known, definitions, is_called):
        return mistake(token, f"{name} is not defined; {advice}")
    if is_called:
        own = [key for key, value in definitions.values.items() if value.left.arguments]
        message = unknown_name("function", name, [*own, *definitions.states, *FUNCTIONS], "The text")
        return mistake(token, f"{message.partition(' The text has')[0]} Define it like {name}(x) = ...")
    message = unknown_name("name", name, known, "The text").partition(" The text has")[0]
    return mistake(token, f"{message} If it is a parameter, add a line such as {name} = 1")


def _advice(name: str, known: list[str], definitions: Definitions, is_called: bool) -> str:
    time = definitions.time
    if name in FUNCTIONS and not is_called:
        return f"the function needs brackets, as in {name}(x), and a power goes after them"
    if name == "e":
        return "give it a value, as in e = 0.5, or write exp(1) for Euler's number"
    if name == "t" or (name.lower() == "time" and not is_called):
        return f"the time is called {time}"
    if alike := [each for each in known if _spelt_out(each) == _spelt_out(name)]:
        return f"did you mean {alike[0]!r}? Spell it one way throughout"
    if name == "d" + time or (WIENER.fullmatch(name) and name[1:] not in definitions.states):
        return "give it a value, or for white noise write the whole equation like dN = r*N*dt + s*N*dW"
    if name.startswith("d") and name[1:] in definitions.states:
        return f"give it a value. If the rate of {name[1:]} is meant, make that shorthand and use it in both places"
    if name.removesuffix(time) in definitions.states:
        return f"write {name.removesuffix(time)}({time})"
    if factors := _factors(name, {*known, time, "pi", "π"}, FUNCTIONS if is_called else ()):
        return f"a product needs *, as in {'*'.join(factors)}. If it is one name, give it a value"
    return ""


def _spelt_out(name: str) -> str:
    """The same for a Greek letter and its name, and with or without underscores."""
    words = [unicodedata.name(letter, "").split() for letter in name]
    letters = [word[-1].lower() if word[:1] == ["GREEK"] else letter for letter, word in zip(name, words, strict=True)]
    return "".join(letters).replace("lamda", "lambda").replace("_", "")


def _factors(name: str, known: Collection[str], last: Collection[str]) -> list[str]:
    """The fewest known names that spell this one, or none."""
    best: dict[int, list[str]] = {0: []}
    for stop in range(1, len(name) + 1):
        allowed = known if stop < len(name) else {*known, *last}
        if ways := [[*way, name[start:stop]] for start, way in best.items() if name[start:stop] in allowed]:
            best[stop] = min(ways, key=len)
    return best.get(len(name), [])
