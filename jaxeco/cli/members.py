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
    from jaxeco.cli.model_argument import Chosen
    from jaxeco.ensembles.member_tables import Members

SAMPLERS = {"sobol": "sobol", "lhs": "latin_hypercube", "random": "random"}
MEMBERS = 1024


class Sources(NamedTuple):
    """The options that say where members come from. None where not given."""

    n: int | None
    sample: str | None
    seed: int | None
    table: Path | None
    fit: Path | None
    experiment: str | None


def parse_words(words: Iterable[str]) -> tuple[Assignments, dict[str, Any]]:
    """The values and axes, and apart from them the ranges."""
    ranges: dict[str, Any] = {}
    plain = []
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        found = _range(text, word)
        plain.append(word if found is None else f"{name}=range")
        if found is not None:
            ranges["".join(name.split())] = found
    return {name: x for name, x in parse_assignments(plain).items() if name not in ranges}, ranges


def members_for(chosen: "Chosen", ranges: dict[str, Any], sources: Sources) -> "Members":
    from jaxeco.ensembles.member_tables import crossed, members_of

    model, (params, y0, axes) = chosen.model, chosen.overrides
    n, seed = sources.n or MEMBERS, sources.seed or 0
    parts: list[Any] = [jaxeco.draws.grid({name: axis.values() for name, axis in axes.items()})] if axes else []
    if ranges:
        parts.append(getattr(jaxeco.draws, SAMPLERS[sources.sample or "sobol"])(ranges, n, seed=seed))
    if sources.table is not None:
        parts.append(sources.table)
    if sources.fit is not None:
        sample = jaxeco.load_fit(sources.fit, model).sample(n, seed=seed)
        draws = sample if sources.experiment is None else sample.of(sources.experiment)
        parts.append({name: x for name, x in draws.items() if name not in {*params, *y0, *axes}})
    return crossed([members_of(model, part) for part in parts])


def check_sources(has_axes: bool, ranges: dict[str, Any], sources: Sources) -> None:
    kinds = {"a range": ranges, "--draws": sources.table, "--fit": sources.fit}
    given = [kind for kind, value in kinds.items() if value]
    if not given and not has_axes:
        raise InputError("nothing varies; add a range NAME=LOW:HIGH, an axis NAME=START:END:COUNT, --draws or --fit")
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} each make the members; choose one")
    sampled = bool(ranges or sources.fit)
    needs = {"n": sampled, "seed": sampled, "sample": bool(ranges), "experiment": bool(sources.fit)}
    if idle := [name for name, met in needs.items() if getattr(sources, name) is not None and not met]:
        wanted = "--fit" if idle[0] == "experiment" else "a range such as K=50:2500"
        raise InputError(f"--{idle[0]} has no effect without {wanted}")


def _range(text: str, word: str) -> Any:
    if ends := re.fullmatch(r"([-+.\d][^:]*):([^:]*)(:log)?", text):
        return (parse_number(ends[1], word), parse_number(ends[2], word), *["log"] * bool(ends[3]))
    if call := re.fullmatch(r"(\w+)\((.*)\)", text):
        return _distribution(call[1], call[2], word)
    return None


def _distribution(name: str, arguments: str, word: str) -> Any:
    from scipy import stats

    if not isinstance(family := getattr(stats, name, None), stats.rv_continuous | stats.rv_discrete):
        raise InputError(f"{word}: scipy.stats has no distribution {name!r}; it has norm, lognorm, gamma, beta, ...")
    pairs = [part.rpartition("=")[::2] for part in arguments.split(",") if part.strip()]
    placed = [parse_number(value, word) for key, value in pairs if not key]
    try:
        return family(*placed, **{key.strip(): parse_number(value, word) for key, value in pairs if key})
    except TypeError:
        names = [family.shapes, "loc=0", "scale=1" * isinstance(family, stats.rv_continuous)]
        raise InputError(f"{word}: write {name}({', '.join(filter(None, names))})") from None
