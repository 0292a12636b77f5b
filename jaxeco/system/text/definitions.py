"""The statements of a text, sorted: what each name is, and the lines that have a head."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxeco.errors import InputError, unknown_name
from jaxeco.system.text.expressions import Expression, parsed
from jaxeco.system.text.left_sides import LeftSide, left_side
from jaxeco.system.text.limits import MOST_STATES
from jaxeco.system.text.mistakes import Token, mistake
from jaxeco.system.text.statements import Statement, split, statements_of

# Heads that are all words, and the first words of those that go on.
_WHOLE_HEADS = ("species", "period", "history", "extinction", "positive", "nonnegative", "correlation")
_WHOLE_HEADS_OF_LOGS = ("in logs", "not in logs")
_OPEN_HEADS = ("every", "at", "when", "between", "stage")
HEADS = (*_WHOLE_HEADS, *_WHOLE_HEADS_OF_LOGS, *_OPEN_HEADS)
_STAGE_RATES, _STAGE_NAMES = ("growth", "threshold", "recruitment", "mortality"), ("duration", "hazard")


class Definition(NamedTuple):
    left: LeftSide
    right: Expression


class WrittenStage(NamedTuple):
    place: Token
    rates: dict[str, Expression]
    duration: str
    hazard: str


class Definitions:
    def __init__(self, text: str) -> None:
        self.equations: dict[str, Definition] = {}  # by state
        self.starts: dict[str, Definition] = {}
        self.values: dict[str, Definition] = {}  # parameters, shorthand and functions
        self.noise: dict[str, Definition] = {}
        self.stages: dict[str, WrittenStage] = {}
        self.places: dict[str, Token] = {}  # of every name
        self._headed, plain = list[tuple[str, Statement]](), list[Definition]()
        for statement in statements_of(text):
            if statement.head:
                self._headed.append((_head_of(statement), statement))
            else:
                plain += _definitions_in(statement)
        has_own_dt = any(each.left.name == "dt" for each in plain)
        plain = plain if has_own_dt else list(map(_as_change, plain))
        self.time, self.discrete = _time_of([each.left for each in plain])
        for definition in plain:
            self._enter(definition)
        for statement in self.headed("stage"):
            self._enter_stage(statement)
        derived = [each for name, stage in self.stages.items() for each in (name, stage.duration, stage.hazard)]
        self.states = dict.fromkeys([*self.equations, *derived])
        if len(self.states) > MOST_STATES:
            place = self.places[list(self.states)[MOST_STATES]]
            raise mistake(place, f"a text may have {MOST_STATES} states; write so large a model in Python, with arrays")

    def headed(self, *heads: str) -> list[Statement]:
        return [statement for head, statement in self._headed if head in heads]

    def once(self, head: str) -> Statement | None:
        first, *others = [*self.headed(head), None]
        if first is not None and others[0] is not None:
            raise mistake(others[0].place, f"{head} is already given in line {first.place.row}; keep one")
        return first

    def check_state(self, token: Token, name: str | None = None) -> str:
        """It must have an equation of its own."""
        name = name or token.text
        if name in self.states and name not in self.equations:
            raise mistake(token, f"the stage works out {name} from the other states; leave it out here")
        if name not in self.equations:
            raise mistake(token, unknown_name("state", name, self.equations, "The text"))
        return name

    def _enter(self, definition: Definition) -> None:
        left = definition.left
        if left.role == "start":
            if left.name in self.starts:
                raise mistake(left.place, f"{left.name}(0) is already in line {self.starts[left.name].left.place.row}")
            self.starts[left.name] = definition
            return
        if left.arguments == (self.time,):  # r(t) = ... is shorthand like any other
            definition = Definition(left._replace(arguments=()), definition.right)
        self._claim(left.name, left.place, is_state=left.role not in ("value", "noise"))
        {"value": self.values, "noise": self.noise}.get(left.role, self.equations)[left.name] = definition

    def _claim(self, name: str, place: Token, *, is_state: bool) -> None:
        if name == self.time:
            raise mistake(
                place, f"{name} is the time, and is not set in the text; for something else, use another name"
            )
        if name in self.places:
            advice = "keep one"
            if is_state != (name in self.equations):
                advice = f"write {name}(0) = 1 for its start, history: {name} = 1 for its past, or another name"
            raise mistake(place, f"{name} is already defined in line {self.places[name].row}; {advice}")
        self.places[name] = place

    def _enter_stage(self, statement: Statement) -> None:
        example = "stage L: growth = a*R, threshold = m, recruitment = b*A, mortality = d"
        if [token.kind for token in statement.head] != ["name", "name"]:
            raise mistake(statement.place, f"a stage has one name, as in {example}")
        if self.discrete:
            raise mistake(statement.place, "a stage is for continuous time; in a map, write each stage as a state")
        name, given = statement.head[1], dict[str, Expression]()
        for key, value in statement.settings(example):
            if key.text not in (*_STAGE_RATES, *_STAGE_NAMES):
                raise mistake(key, unknown_name("setting", key.text, (*_STAGE_RATES, *_STAGE_NAMES), "A stage"))
            if key.text in _STAGE_NAMES and value.kind != "name":
                raise mistake(value.token, f"the {key.text} is worked out; give only a name for it, or leave it out")
            given[key.text] = value
        if missing := [key for key in _STAGE_RATES if key not in given]:
            raise mistake(statement.place, f"this stage has no {missing[0]}; write it like {example}")
        duration, hazard = (
            given.pop(key).token if key in given else name._replace(text=f"{prefix}_{name.text}")
            for key, prefix in zip(_STAGE_NAMES, ("tau", "Q"), strict=True)
        )
        for token in (name, duration, hazard):
            self._claim(token.text, token, is_state=token.text in self.equations)
        self.stages[name.text] = WrittenStage(name, given, duration.text, hazard.text)


def _head_of(statement: Statement) -> str:
    words = " ".join(token.text for token in statement.head).lower().replace("non - negative", "nonnegative")
    if words in (*_WHOLE_HEADS, *_WHOLE_HEADS_OF_LOGS):
        return words
    if (first := words.split()[0]) in _OPEN_HEADS:
        return first
    known = unknown_name("heading", words[:40], HEADS, "A text")
    raise mistake(statement.place, f"{known}. Equations and values need none, and a comment starts with #")


def _definitions_in(statement: Statement) -> Iterator[Definition]:
    for item in statement.items:
        if item[0].text in ("where", "with") and [token.kind for token in item[1:2]] == ["name"]:
            item = item[1:]
        if len(item) > 1 and item[0].kind == "name" and item[1].kind == "~":
            yield Definition(LeftSide("noise", item[0].text, item[0]), parsed(item[2:], item[1]))
            continue
        *lefts, right = split(item, "=")
        if not lefts or not all(lefts):
            raise mistake(item[0].through(item[-1]), _why_no_equation(item, statement))
        if item[0].text.lower() in HEADS and len(lefts[0]) > 1 and lefts[0][1].kind in ("name", "number"):
            raise mistake(item[0], _colon_missing(item[0].text.lower()))
        sides, value = list(map(left_side, lefts)), parsed(right, item[-1])
        if len(sides) > 1 and {side.role for side in sides} not in ({"value"}, {"start"}):
            advice = "put a comma between two equations. A prime marks a rate, so write a_prime for a parameter a'"
            raise mistake(sides[1].place, f"only parameters, or only starting values, can share a value; {advice}")
        yield from (Definition(side, value) for side in sides)


def _why_no_equation(item: list[Token], statement: Statement) -> str:
    kinds, first = [token.kind for token in item], item[0].text.lower()
    if kinds[0] == "number" and item is not statement.items[0]:
        return "a comma parts two equations; write a number as 0.5 or 1000, and a list as [1, 2]"
    if (opening := statement.items[0][0].text.lower()) in HEADS or first in HEADS:
        return _colon_missing(first if first in HEADS else opening)
    if kinds[1:3] == ["<", "-"]:
        return "write = for <-"
    if {"<", ">", "<=", ">="} & set(kinds):
        if any(token.text == "t" for token in item):
            return "write a case like if(t < 5, a, b), and the time before 0 like history: N = 1"
        return "this is no equation; write a range like positive: r, K or between 0 and 1: q"
    return "this is no equation; write it like dN/dt = r*N or r = 0.5, or put # before a comment"


def _colon_missing(head: str) -> str:
    return f"a colon is missing, as in {'every 7: N = N/2' if head in _OPEN_HEADS else head + ': ...'}"


def _as_change(definition: Definition) -> Definition:
    """dN = (...)*dt + (...)*dW looks like shorthand, but for its dt."""
    left, right = definition
    is_change = left.role == "value" and left.name.startswith("d") and left.arguments in ((), ("t",))
    if is_change and left.name[1:2].isalpha() and any(token.text == "dt" for token in right.names()):
        return Definition(LeftSide("change", left.name[1:].removesuffix("_t"), left.place, "t"), right)
    return definition


def _time_of(sides: list[LeftSide]) -> tuple[str, bool]:
    """What the time is called, and whether it passes in steps."""
    equations = [side for side in sides if side.role in ("rate", "next", "change")]
    if not equations:
        advice = "the text has no equation for a state; write one like dN/dt = r*N, or N(t+1) = r*N for a map"
        raise mistake(sides[0].place, advice) if sides else InputError(advice)
    first, time = equations[0], next((side.time for side in equations if side.time), "t")
    for side in equations:
        if (side.role == "next") != (first.role == "next"):
            raise mistake(
                side.place,
                f"this and line {first.place.row} mix a map with a differential equation; write all states one way. "
                "For a yearly step in continuous time, write every 1: N = ...",
            )
        if side.time not in (None, time):
            raise mistake(side.place, f"the time is called {side.time} here, but {time} above; use one name")
    return time, first.role == "next"
