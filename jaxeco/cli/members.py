"""The members of `jaxeco ensemble`: ranges, a table or a fit's draws, each crossed with any axes."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jaxeco
from jaxeco.cli.assignments import Assignments, parse_assignments
from jaxeco.cli.axes import parse_number
from jaxeco.errors import InputError

if TYPE_CHECKING:
    from jaxeco.cli.model_argument import ChosenModel
    from jaxeco.ensembles.member_tables import Members

SAMPLERS = {"sobol": "sobol", "lhs": "latin_hypercube", "random": "random"}
MEMBERS = 1024  # A power of two, at which Sobol points are balanced.

# For each name, (low, high), (low, high, "log") or a distribution of scipy.stats.
RangeArguments = dict[str, object]


class MemberSources(NamedTuple):
    """The options that say where members come from. None where not given."""

    n: int | None
    sample: str | None
    seed: int | None
    table: Path | None
    fit: Path | None
    experiment: str | None


def parse_words(words: Iterable[str]) -> tuple[Assignments, RangeArguments]:
    """The values and axes, and apart from them the ranges."""
    ranges: RangeArguments = {}
    plain = []
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        if (found := _range(text, word)) is None:
            plain.append(word)
        else:
            ranges["".join(name.split())] = found
            plain.append(f"{name}=range")  # So that its name is checked with the others.
    return {name: x for name, x in parse_assignments(plain).items() if name not in ranges}, ranges


def members_for(chosen: "ChosenModel", ranges: RangeArguments, sources: MemberSources) -> "Members":
    from jaxeco.ensembles.member_tables import crossed, members_of

    model = chosen.model
    params, y0, axes = chosen.overrides
    n = sources.n or MEMBERS
    seed = sources.seed or 0
    parts: list[Any] = [jaxeco.draws.grid({name: axis.values() for name, axis in axes.items()})] if axes else []
    if ranges:
        sampler = getattr(jaxeco.draws, SAMPLERS[sources.sample or "sobol"])
        parts.append(sampler(ranges, n, seed=seed))
    if sources.table is not None:
        parts.append(sources.table)
    if sources.fit is not None:
        sample = jaxeco.load_fit(sources.fit, model).sample(n, seed=seed)
        draws = sample if sources.experiment is None else sample.of(sources.experiment)
        parts.append({name: x for name, x in draws.items() if name not in {*params, *y0, *axes}})
    return crossed([members_of(model, part) for part in parts])


def check_sources(has_axes: bool, ranges: RangeArguments, sources: MemberSources) -> None:
    kinds = {"a range": ranges, "--draws": sources.table, "--fit": sources.fit}
    given = [kind for kind, value in kinds.items() if value]
    if not given and not has_axes:
        raise InputError("nothing varies; add a range NAME=LOW:HIGH, an axis NAME=START:END:COUNT, --draws or --fit")
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} each make the members; choose one")
    sampled = bool(ranges or sources.fit)
    needs = {"n": sampled, "seed": sampled, "sample": bool(ranges), "experiment": bool(sources.fit)}
    if unused := [name for name, met in needs.items() if getattr(sources, name) is not None and not met]:
        wanted = "--fit" if unused[0] == "experiment" else "a range such as K=50:2500"
        raise InputError(f"--{unused[0]} has no effect without {wanted}")


def _range(text: str, word: str) -> object:
    """None if the text is no range."""
    if ends := re.fullmatch(r"([-+.\d][^:]*):([^:]*)(:log)?", text):
        low, high = parse_number(ends[1], word), parse_number(ends[2], word)
        return (low, high, "log") if ends[3] else (low, high)
    if call := re.fullmatch(r"(\w+)\((.*)\)", text):
        return _distribution(call[1], call[2], word)
    return None


def _distribution(name: str, arguments: str, word: str) -> object:
    from scipy import stats

    if not isinstance(family := getattr(stats, name, None), stats.rv_continuous | stats.rv_discrete):
        raise InputError(f"{word}: scipy.stats has no distribution {name!r}; it has norm, lognorm, gamma, beta, ...")
    parts = [part.rpartition("=") for part in arguments.split(",") if part.strip()]
    positional = [parse_number(value, word) for key, _, value in parts if not key]
    keywords = {key.strip(): parse_number(value, word) for key, _, value in parts if key}
    try:
        return family(*positional, **keywords)
    except TypeError:
        names = [family.shapes, "loc=0", "scale=1" if isinstance(family, stats.rv_continuous) else None]
        raise InputError(f"{word}: write {name}({', '.join(filter(None, names))})") from None
