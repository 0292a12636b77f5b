"""The lines of a text that name its species, period, extinction thresholds, domains and logs."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxeco.errors import unknown_name
from jaxeco.system.domains import NONNEGATIVE, POSITIVE, Domain
from jaxeco.system.text.constants import default_of, number, number_or_name
from jaxeco.system.text.definitions import Definitions
from jaxeco.system.text.expansion import Expansion
from jaxeco.system.text.expressions import Expression, parsed
from jaxeco.system.text.mistakes import Token, mistake, pointing_at
from jaxeco.system.text.statements import Statement, split


def species(known: Definitions, starts: Mapping[str, float]) -> dict[str, list[str]] | None:
    groups, taken = dict[str, list[str]](), set[str]()
    for item in (item for statement in known.headed("species") for item in statement.items):
        name, stages = item[0], item[2::2] or item[:1]
        pattern = ["name", "=", *["name", "+"] * len(stages)][:-1] if len(item) > 1 else ["name"]
        if [token.kind for token in item] != pattern:
            raise mistake(name.through(item[-1]), "write species like P1, P2, and one with stages like moth = J + A")
        if name.text in groups:
            raise mistake(name, f"the species {name.text} is listed twice; keep one")
        for stage in stages:
            _check_known(stage, "state", known.states)
            if stage.text in taken:
                raise mistake(stage, f"{stage.text} is listed twice; a state can belong to one species")
            if starts.get(stage.text, 0) < 0:
                raise mistake(stage, f"{stage.text} starts below 0, which a species cannot; check {stage.text}(0)")
            taken.add(stage.text)
        groups[name.text] = [stage.text for stage in stages]
    return groups or None


def _check_known(token: Token, kind: str, known: Collection[str]) -> str:
    if token.text not in known:
        raise mistake(token, unknown_name(kind, token.text, known, "The text"))
    return token.text


def _setting(given: Expression, domain: Domain, what: str, expansion: Expansion) -> float | str:
    setting = number_or_name(given, expansion)
    with pointing_at(given.token):
        domain.check(default_of(setting, expansion), what)
    return setting


def period(expansion: Expansion) -> float | str | None:
    if (statement := expansion.definitions.once("period")) is None:
        return None
    length = _setting(statement.only_item("period: 365"), POSITIVE, "the period", expansion)
    if expansion.definitions.discrete and default_of(length, expansion) % 1:
        raise mistake(statement.items[0][0], "in a map, the period is a whole number of steps; round it")
    return length


def extinction(expansion: Expansion, groups: Collection[str]) -> float | str | dict[str, float | str] | None:
    known, example = expansion.definitions, "extinction: 0.001, or extinction: N = 1, P = 2"
    if (statement := known.once("extinction")) is None:
        return None
    threshold = lambda given: _setting(given, NONNEGATIVE, "an extinction threshold", expansion)
    if len(split(statement.items[0], "=")) == 1:
        return threshold(statement.only_item(example))
    mortal = dict.fromkeys([*groups, *known.states])
    return {_check_known(name, "species", mortal): threshold(value) for name, value in statement.settings(example)}


def domains(expansion: Expansion, starts: Mapping[str, float]) -> dict[str, Domain]:
    known, found = expansion.definitions, dict[str, Domain]()
    values: dict[str, Any] = {**expansion.params, **starts}
    ranges = [(each, POSITIVE) for each in known.headed("positive")]
    ranges += [(each, NONNEGATIVE) for each in known.headed("nonnegative")]
    ranges += [(each, _between(each, expansion)) for each in known.headed("between")]
    for statement, domain in ranges:
        for name in statement.names():
            if _check_known(name, "parameter", values) in found:
                raise mistake(name, f"{name.text} is given two ranges; keep one")
            with pointing_at(name):
                domain.check(np.asarray(values[name.text]), name.text)
            found[name.text] = domain
    return found


def _between(statement: Statement, expansion: Expansion) -> Domain:
    ends = split(statement.head[1:], "and")
    if len(ends) != 2:
        raise mistake(statement.place, "write a range like between 0 and 1: q, or between 1 and inf: n")
    infinite = {"inf": math.inf, "-inf": -math.inf}
    low, high = (
        infinite.get("".join(token.text for token in end).lower()) or number(parsed(end, statement.place), expansion)
        for end in ends
    )
    if low > high:
        raise mistake(statement.place, "this range is empty; put the smaller number first")
    return Domain(low, high)


def logs(known: Definitions) -> dict[str, bool]:
    return {
        _check_known(name, "state", known.states): head == "in logs"
        for head in ("in logs", "not in logs")
        for statement in known.headed(head)
        for name in statement.names()
    }
