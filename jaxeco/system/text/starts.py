"""The starting values of a text, and how they meet its histories."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from jaxeco.system.text.expansion import Expansion
from jaxeco.system.text.mistakes import mistake
from jaxeco.system.text.terms import Term, parts_of, value_at_start


def starting_values(
    expansion: Expansion, histories: Mapping[str, Term], changed: Mapping[str, Any]
) -> dict[str, float]:
    known, found = expansion.definitions, dict[str, float]()
    for name, (left, _) in known.starts.items():
        known.check_state(left.place, name)
    for name, (left, _) in known.equations.items():
        if name in known.starts:
            found[name] = _written(name, expansion)
        elif name in histories:
            found[name] = value_at_start(histories[name], expansion.params)
        else:
            raise mistake(left.place, f"{name} has no starting value; {_advice(name, expansion)}")
        if not math.isfinite(found[name]):
            place = known.starts[name].left.place if name in known.starts else histories[name].place
            raise mistake(place, f"{name} starts at {found[name]}, which is not a finite number; check its values")
    return {name: float(changed.get(name, value)) for name, value in found.items()}


def _advice(name: str, expansion: Expansion) -> str:
    if alike := [each for each in (f"{name}0", f"{name}_0") if each in expansion.params and each not in expansion.read]:
        return f"write {name}(0) in place of {alike[0]}"
    is_constant = not any(expansion.definitions.equations[name].right.names())
    return f"add a line such as {name}(0) = 1" + f". If {name}' is a parameter, call it {name}_prime" * is_constant


def _written(name: str, expansion: Expansion) -> float:
    left, right = expansion.definitions.starts[name]
    if right.kind == "list":
        raise mistake(right.token, f"a state is one number; write {name}1 and {name}2, each with its own equation")
    term = expansion.value(right).check_reads(("parameter",), left.place, "a starting value", "write a number")
    value = value_at_start(term, expansion.params)
    if followed := [part.value for part in parts_of([term]) if part.operation == "parameter"]:
        warnings.warn(
            f"line {left.place.row}: {name}(0) is worked out once, as {value:g}, and stays so if {followed[0]} is "
            f"changed, scanned or fitted. To say that this is meant, write {name}(0) = {value:g}",
            stacklevel=2,
        )
    return value


def with_jumps(histories: Mapping[str, Term], starts: Mapping[str, float], expansion: Expansion) -> dict[str, Term]:
    """A model starts where its history ends, so a history must end on any starting value that is given beside it."""
    joined, table = dict(histories), expansion.table
    for name, history in histories.items():
        is_pinned = name in expansion.definitions.starts and "parameter" in history.reads
        if is_pinned or value_at_start(history, expansion.params) != starts[name]:
            place = history.place
            before = table.term("<", place, expansion.now, table.number(0.0, place))
            joined[name] = table.term("where", place, before, history, table.number(starts[name], place))
    return joined
