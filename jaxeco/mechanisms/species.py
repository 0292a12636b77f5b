"""Which species a question about mechanisms concerns."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxeco.errors import InputError
from jaxeco.kinds import Question, require
from jaxeco.questions.residents import conserved_totals
from jaxeco.system import Model
from jaxeco.system.domains import listed
from jaxeco.system.members import entries_of


def single_density(model: Model, species: str) -> int | None:
    """The position of a species that is one state, with a rate that vanishes along with it."""
    entries = np.flatnonzero(entries_of(model, [species], "species"))
    equations = model.traced.equations
    is_per_capita = equations.is_log & model.traced.states.spread(equations.keeps_sign)
    return int(entries[0]) if len(entries) == 1 and is_per_capita[entries[0]] else None


def compared(model: Model, species: str | Iterable[str] | None, left_out: np.ndarray) -> list[str]:
    """The species named or, by default, all those that are not left out."""
    if species is None:
        return [name for name in model.species if not (entries_of(model, name, "species") & left_out).any()]
    names, taken = listed(species), left_out.copy()
    for name in names:
        entries = entries_of(model, [name], "species")
        if name not in model.species and entries.sum() > 1:
            raise InputError(f"{name!r} is an array; list its entries, such as '{name}[0]'")
        if (entries & taken).any():
            raise InputError(f"{name!r} is listed twice, or also has another part, such as absent; give it one")
        taken |= entries
    return names


class Pair(NamedTuple):
    names: list[str]
    positions: tuple[int, ...]
    absent: list[str]


def pair_of(model: Model, species: Sequence[str] | None, absent: str | Iterable[str]) -> Pair:
    """Two species whose densities can be set at will while the rest of the community responds."""
    require(model, Question.NICHES)
    absent = listed(absent)
    gone = entries_of(model, absent, "absent")
    names = compared(model, species, gone)
    if len(names) != 2:
        raise InputError(f"two species are needed, not {', '.join(names) or 'none'}; name the pair with species=")
    positions = tuple(position for name in names if (position := single_density(model, name)) is not None)
    if len(positions) != 2 or model.stages:
        raise InputError(
            f"niche differences need {names[0]!r} and {names[1]!r} to be single densities whose rates vanish with "
            "them, in a model without threshold stages; decompose() takes any species"
        )
    if conserved_totals(model, gone).by_default:
        raise InputError(
            f"{model.name} conserves a total, so a species cannot be held at another density without saying what "
            "gives way; make the total a parameter, and write the free pool as that total less the rest"
        )
    return Pair(names, positions, absent)
