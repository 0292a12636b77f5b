"""What a text with delays has beyond its equations: histories, threshold stages, and lags that must make sense."""

from collections.abc import Callable, Iterable
from typing import Any

from jaxeco.system.maps import LONGEST_LAG
from jaxeco.system.text.expansion import Expansion
from jaxeco.system.text.mistakes import mistake
from jaxeco.system.text.terms import Term, parts_of, traced_values, value_at_start
from jaxeco.system.threshold_stage import ThresholdStage

# What each setting of a stage may read. They are worked out at earlier times too, for which no noise is kept.
_MAY_READ = {
    "growth": ("time", "state", "parameter"),
    "mortality": ("time", "state", "parameter"),
    "recruitment": ("time", "state", "parameter", "past"),
    "threshold": ("parameter",),
}


def histories(expansion: Expansion, *, has_delays: bool) -> dict[str, Term]:
    known, found = expansion.definitions, dict[str, Term]()
    for statement in known.headed("history"):
        if not has_delays:
            raise mistake(statement.place, "no equation reads the past, as N(t - tau) would; give only N(0) = ...")
        # N(t) = ... says the same as N = ...
        items = [[x[0], *x[4:]] if [y.text for y in x[1:4]] == ["(", known.time, ")"] else x for x in statement.items]
        for name, value in statement._replace(items=items).settings("history: N = 1 + sin(t)"):
            if known.check_state(name) in found:
                raise mistake(name, f"{name.text} already has a history; keep one")
            term = expansion.value(value)
            found[name.text] = term.check_reads(("time", "parameter"), name, "a history", "use the time and parameters")
    return found


def stages(expansion: Expansion) -> list[ThresholdStage]:
    found = []
    for name, stage in expansion.definitions.stages.items():
        terms = {
            key: expansion.value(value).check_reads(_MAY_READ[key], value.token, f"a stage's {key}", "leave that out")
            for key, value in stage.rates.items()
        }
        check_lags(terms.values(), expansion)
        found.append(ThresholdStage(name, **_functions(terms), duration=stage.duration, hazard=stage.hazard))
    return found


def _functions(terms: dict[str, Term]) -> dict[str, Callable[..., Any]]:
    value = lambda key, *arguments: traced_values({key: terms[key]}, *arguments)[key]
    return {
        "growth": lambda t, y, p: value("growth", t, y, p),
        "mortality": lambda t, y, p: value("mortality", t, y, p),
        "recruitment": lambda t, y, p, past: value("recruitment", t, y, p, past),
        "threshold": lambda p: value("threshold", None, None, p),
    }


def check_lags(terms: Iterable[Term], expansion: Expansion) -> None:
    """At time 0 and the default parameters. A lag that depends on a state is checked as the model runs."""
    for term in parts_of(terms):
        if term.operation != "past" or not term.arguments[0].reads <= {"time", "parameter"}:
            continue
        lag = -value_at_start(term.arguments[0], expansion.params)
        if lag < 0:
            raise mistake(term.place, "this reads the future; a delay is written with a minus, as in N(t - tau)")
        if expansion.definitions.discrete and (lag % 1 or lag > LONGEST_LAG):
            raise mistake(
                term.place, f"this looks back {lag:g} steps; in a map, use a whole number up to {LONGEST_LAG}"
            )
