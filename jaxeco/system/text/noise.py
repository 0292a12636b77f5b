"""Randomness in a text: `E ~ Gaussian(...)`, and `dN = ...*dt + ...*dW`."""

from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from jaxeco.errors import unknown_name
from jaxeco.system.noise.checks import check_correlation, domain_of
from jaxeco.system.noise.sources import Gaussian, Markov, Resample, Source, White
from jaxeco.system.noise.traced import Environment
from jaxeco.system.text.constants import default_of, number_or_name, numbers
from jaxeco.system.text.expansion import Expansion
from jaxeco.system.text.expressions import Expression
from jaxeco.system.text.mistakes import Token, mistake, pointing_at
from jaxeco.system.text.terms import Term, TermTable, parts_of, traced_values

_SOURCES: dict[str, type[Source]] = {"Gaussian": Gaussian, "Normal": Gaussian, "Markov": Markov, "Resample": Resample}
_EXAMPLES = {
    Gaussian: "Gaussian(mean = 0, sd = sigma)",
    Markov: "Markov([[0.9, 0.1], [0.3, 0.7]])",
    Resample: "Resample([2.1, 0.4, 1.3])",
}
_SUM = "each term needs one dt or one dW as a factor, as in dN = r*N*dt + s*N*dW"


def environment(expansion: Expansion) -> dict[str, Source]:
    """It also tells the expansion the shapes of the variables."""
    known, sources = expansion.definitions, {}
    expansion.shapes |= dict.fromkeys(known.noise, ())
    for name, (_, right) in known.noise.items():
        sources[name] = source = _source(right, expansion)
        given = {key: default_of(x, expansion) if isinstance(x, str) else x for key, x in source.arguments.items()}
        if not known.discrete and np.any(given.get("timescale", 1) == 0):
            raise mistake(
                right.token,
                "in continuous time this needs a timescale, as in Gaussian(sd = 0.2, timescale = 5); "
                "for white noise, write dN = r*N*dt + s*N*dW",
            )
        with pointing_at(right.token):
            checked = Environment({name: source}, expansion.params, "The text", discrete=known.discrete)
        expansion.shapes[name] = checked.typical[name].shape
        if isinstance(source, Markov):
            expansion.levels[name] = len(given["transitions"])
    return sources


def _source(call: Expression, expansion: Expansion) -> Source:
    kind = _SOURCES.get(call.token.text.capitalize())
    if kind is None or call.kind != "call":
        raise mistake(call.token, f"after ~ comes one of {', '.join(_EXAMPLES.values())}")
    names, given = [field.name for field in fields(kind)], dict[str, Any]()
    for position, part in enumerate(call.parts):
        # Papers write both the variance and the standard deviation second, so neither is assumed.
        if part.kind != "named" and (position or kind is Gaussian):
            raise mistake(part.token, f"say what this is, as in {_EXAMPLES[kind]}")
        key, value = (part.token.text, part.parts[0]) if part.kind == "named" else (names[0], part)
        if key not in names:
            raise mistake(part.token, unknown_name("setting", key, names, kind.__name__))
        if key in given:
            raise mistake(part.token, f"{key} is set twice here; keep one")
        if value.kind == "name" and value.token.text in expansion.params:
            given[key] = value.token.text
            expansion.read.add(value.token.text)
        else:
            given[key] = numbers(value, expansion, "give numbers, or the name of one parameter, which may be a list")
    if fields(kind)[0].default is MISSING and names[0] not in given:
        raise mistake(call.token, f"this has no {names[0]}; write it like {_EXAMPLES[kind]}")
    return kind(**given)


def factors(change: Term, place: Token, table: TermTable) -> dict[str, Term]:
    """What multiplies dt and each dW."""
    found: dict[Term, dict[str, Term]] = {}
    for term in parts_of([change]):
        if "differential" not in term.reads:
            continue
        operation, arguments = term.operation, term.arguments
        inner = [found.get(each, {}) for each in arguments]
        if operation == "differential":
            found[term] = {term.value: table.number(1.0, place)}
        elif operation in ("+", "-") and all(inner):
            found[term] = dict(inner[0])
            for key, value in inner[1].items():
                signed = table.term("negative", place, value) if operation == "-" else value
                found[term][key] = table.term(operation, place, inner[0][key], value) if key in inner[0] else signed
        elif operation == "negative" or (operation == "*" and not all(inner)) or (operation == "/" and not inner[1]):
            found[term] = {
                key: _product(operation, [own.get(key, x) for own, x in zip(inner, arguments, strict=True)], table)
                for key in inner[0] or inner[1]
            }
        else:
            raise mistake(term.place, _SUM)
    if "dt" not in found.get(change, {}):
        raise mistake(place, _SUM)
    return found[change]


def _product(operation: str, arguments: list[Term], table: TermTable) -> Term:
    """Without the 1 that stands where the dt or dW stood."""
    if operation == "*" and arguments[1].operation == "number" and arguments[1].value == 1:
        return arguments[0]
    return table.term(operation, arguments[0].place, *arguments)


def white_noise(shocks: dict[str, dict[str, Term]], expansion: Expansion) -> White | None:
    """`shocks` holds the factor of each dW, by state. States with the same dW get the same shocks."""
    known, sources, sizes = expansion.definitions, list[str](), dict[str, Term]()
    for name, own in shocks.items():
        if len(own) > 1:
            place = known.equations[name].left.place
            raise mistake(
                place, "a state takes one dW; for independent ones, write sqrt(a^2 + b^2)*dW for a*dW1 + b*dW2"
            )
        for source, size in own.items():
            sources.append(source)
            sizes[name] = size
    is_shared = len(set(sources)) < len(sources)
    correlation: Any = np.equal.outer(sources, sources).astype(float) if is_shared else 0
    if statement := known.once("correlation"):
        if is_shared or len(sources) < 2:
            raise mistake(statement.place, "this is between sources of white noise; give each state its own dW1, dW2")
        correlation = _correlation(statement.only_item("correlation: rho"), len(sources), expansion)
    return White(lambda t, y, p: traced_values(sizes, t, y, p), correlation) if sizes else None


def _correlation(given: Expression, count: int, expansion: Expansion) -> Any:
    is_matrix = given.kind == "name" and expansion.shapes.get(given.token.text) and given.token.text in expansion.params
    setting: Any = given.token.text if is_matrix else None
    if setting is None:
        setting = numbers(given, expansion) if given.kind == "list" else number_or_name(given, expansion)
    expansion.read.add(given.token.text)
    with pointing_at(given.token):
        domain_of(Gaussian(), "correlation", discrete=False).check(default_of(setting, expansion), "the correlation")
        check_correlation(default_of(setting, expansion), count, "the white noise")
    return setting
