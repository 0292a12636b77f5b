"""Pulses in a text: `every 7: ...`, `at 5: ...` and `when N > H: ...`."""

from typing import Any

from jaxeco.system.domains import POSITIVE
from jaxeco.system.pulses import Pulse
from jaxeco.system.text.constants import default_of, number, number_or_name
from jaxeco.system.text.expansion import Expansion
from jaxeco.system.text.expressions import parsed
from jaxeco.system.text.mistakes import Token, mistake, pointing_at
from jaxeco.system.text.statements import Statement, split
from jaxeco.system.text.terms import Term, traced_values

_PRESENT = ("time", "state", "parameter", "noise")


def pulses(expansion: Expansion) -> list[Pulse]:
    return [_pulse(statement, expansion) for statement in expansion.definitions.headed("every", "at", "when")]


def _pulse(statement: Statement, expansion: Expansion) -> Pulse:
    word, *rest = statement.head
    timing = {"every": _every, "at": _at, "when": _when}[word.text.lower()](word, rest, expansion)
    effects = {
        expansion.definitions.check_state(name): _of_the_present(expansion.value(value), name)
        for name, value in statement.settings("every 7: N = N/2")
    }
    if expansion.definitions.discrete:
        times = [each for given in timing.values() for each in (given if isinstance(given, list) else [given])]
        if any(default_of(time, expansion) % 1 for time in times):
            raise mistake(statement.place, "in a map, the times of a pulse are whole numbers; round these")
    return Pulse(lambda t, y, p: traced_values(effects, t, y, p), **timing)


def _of_the_present(term: Term, place: Token) -> Term:
    return term.check_reads(_PRESENT, place, "a pulse", "use the states as they are just before it")


def _every(word: Token, tokens: list[Token], expansion: Expansion) -> dict[str, Any]:
    cut = next((i for i, token in enumerate(tokens) if i and token.text == "from"), len(tokens))
    interval = number_or_name(parsed(tokens[:cut], word), expansion)
    with pointing_at(tokens[0]):
        POSITIVE.check(default_of(interval, expansion), "the interval")
    if cut == len(tokens):
        return {"every": interval}
    return {"every": interval, "start": number(parsed(tokens[cut + 1 :], tokens[cut]), expansion)}


def _at(word: Token, tokens: list[Token], expansion: Expansion) -> dict[str, Any]:
    if [token.text for token in tokens[:2]] == [expansion.definitions.time, "="]:
        tokens = tokens[2:]
    times = [parsed(piece, word) for piece in split(tokens, ",")]
    if len(times) == 1:
        return {"at": number_or_name(times[0], expansion)}
    return {"at": [number(time, expansion, "give each named time a line of its own") for time in times]}


def _when(word: Token, tokens: list[Token], expansion: Expansion) -> dict[str, Any]:
    if expansion.definitions.discrete:
        raise mistake(word, "in a map, write a rule at a threshold into the equation, as in if(N > H, N/2, N)")
    condition = None if len(split(tokens, "=")) > 1 else parsed(tokens, word)
    while condition is not None and condition.kind == "group":
        condition = condition.parts[0]
    if condition is None or len(condition.parts) != 2 or not condition.joined_by("<", "<=", ">", ">="):
        raise mistake(word, "write one comparison: when N > H acts as N rises through H, and when N < H as it falls")
    low, high = map(expansion.value, condition.parts[:: 1 if "<" in condition.token.text else -1])
    level = _of_the_present(expansion.table.term("-", condition.token, high, low), condition.token)
    if not level.reads & {"state", "time", "noise"}:
        raise mistake(condition.token, "this never changes during a run; compare a state, as in when N > H")
    return {"when": lambda t, y, p: traced_values({"level": level}, t, y, p)["level"]}
