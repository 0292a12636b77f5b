"""From the problem of a deterministic fit to that of a filter, whose unknowns include the sizes of the noise."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxeco.errors import InputError
from jaxeco.fitting.filtering.arrangement import AddedNoise, Rows, added_noise, form_of
from jaxeco.fitting.filtering.filtered_problem import FilteredProblem
from jaxeco.fitting.problem.coordinates import Coordinates, coordinates_of
from jaxeco.fitting.problem.cost import Problem
from jaxeco.fitting.problem.noise import noise_of
from jaxeco.fitting.problem.priors import Prior, parse_prior
from jaxeco.fitting.problem.settings import FitSettings
from jaxeco.fitting.problem.unknowns import Unknowns
from jaxeco.symbolic.layout import Layout
from jaxeco.system.domains import Domain

# Either kind of noise may well be likeliest at zero. Its size stops at this share of its first guess, where it no
# longer matters, and the filter's variances are still far from rounding.
_LEAST_SHARE = 1e-3
_LEAST_CHANGE = 0.01  # from one count to the next, as a share of the data's size, that a first guess assumes


class _Size(NamedTuple):
    name: str
    family: str  # a prior of this name serves any size that has none of its own
    value: float  # or its guess
    is_free: bool
    prior: Prior | None


def filtered(problem: Problem, settings: FitSettings) -> FilteredProblem:
    design, unknowns, equations = problem.design, problem.unknowns, problem.method.equations
    errors = noise_of(design, settings.errors, settings.sigma)
    starts = unknowns.values(unknowns.guess)[:, equations.params.size :]
    form = form_of(equations, design, errors.logged, starts)
    added = added_noise(problem.model, form, settings.process_noise)
    sizes = _sizes(problem, errors.names, errors.known, added, settings)
    sigma_of = np.zeros(len(design.observables), int)
    sigma_of[design.observable] = errors.group
    plain = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    plain["unknowns"] = _with_sizes(unknowns, sizes, design.experiments if settings.separate is True else ())
    plain["noise"] = dataclasses.replace(errors, known=np.ones(len(errors.names)))
    return FilteredProblem(
        **plain,
        form=form,
        rows=Rows.of(design),
        sigma_of=unknowns.layout.size + sigma_of,
        added_of=np.where(added.size_of < 0, -1, unknowns.layout.size + len(errors.names) + added.size_of),
        stand_in=_stand_ins(problem, starts) if errors.known is None else np.arange(design.values.size),
    )


def _sizes(
    problem: Problem, sigmas: tuple[str, ...], known: object, added: AddedNoise, settings: FitSettings
) -> list[_Size]:
    """The first guesses share the typical change between counts, so that the filter starts by following the data."""
    design, logs = problem.design, np.log(problem.design.positive_values())
    gaps, of_logs, of_values = [np.zeros(0)], [np.zeros(0)], [np.zeros(0)]
    for _, _, rows in design.series():
        times, levels = design.means(rows, logs)
        gaps.append(np.diff(times))
        of_logs.append(np.diff(levels))
        of_values.append(np.diff(design.means(rows, design.values)[1]))
    typical = lambda parts, least: max(float(np.median(np.abs(np.concatenate([[least], *parts])))), least)
    change, gap = typical(of_logs, _LEAST_CHANGE), typical(gaps, design.spans.max() / design.times.shape[1])
    sigma = change if problem.noise.logged else typical(of_values, _LEAST_CHANGE * problem.noise.unit)
    taken, priors = problem.unknowns.layout.names, settings.priors or {}
    sizes = []
    for names, given, guess in ((sigmas, known, sigma), (added.names, added.known, change / np.sqrt(gap))):
        for name, value in zip(names, np.full(len(names), guess) if given is None else np.asarray(given), strict=True):
            own = name + "_" * (name in taken)
            family = "sigma" if name in sigmas else "process_noise"
            text = priors.get(own, None if family in taken else priors.get(family))
            sizes.append(
                _Size(own, family, float(value), given is None, None if text is None else parse_prior(own, text))
            )
    usable = {name for size in sizes if size.is_free for name in (size.name, size.family)}
    if spare := [name for name in priors if name not in usable and not problem.unknowns.layout.positions(str(name))]:
        raise InputError(f"{spare[0]} has a prior, but this fit does not estimate it")
    return sizes


def _with_sizes(unknowns: Unknowns, sizes: list[_Size], apart: tuple[str, ...]) -> Unknowns:
    """The sizes become further entries. The experiments share them, unless they are `apart`."""
    layout, count, free = unknowns.layout, len(unknowns.base), [i for i, size in enumerate(sizes) if size.is_free]
    suffixes = [f"@{name}" for name in apart] if len(apart) > 1 else [""]
    new = [(i, suffix) for i in free for suffix in suffixes]
    index = len(unknowns.names) + np.arange(len(new)).reshape(len(free), len(suffixes)).T
    guesses = np.array([sizes[i].value for i, _ in new])
    limits = [Domain() if sizes[i].prior is None else sizes[i].prior.domain for i, _ in new]  # type: ignore[union-attr]
    domains = [
        Domain(max(own.low, min(guess, own.high) * _LEAST_SHARE), own.high)
        for guess, own in zip(guesses, limits, strict=True)
    ]
    box = coordinates_of(guesses, domains, guesses, guesses)
    start, no = box.of(guesses), np.zeros(len(new), bool)
    more = {
        "entries": [layout.size + i for i, _ in new],
        "guess": start,
        "first_count": start,
        "sign_assumed": no,
        "shrunk": no,
    }
    return dataclasses.replace(
        unknowns,
        layout=Layout(layout.names + tuple(size.name for size in sizes), layout.shapes + ((),) * len(sizes)),
        base=np.hstack([unknowns.base, np.tile([size.value for size in sizes], (count, 1))]),
        slots=np.append(unknowns.slots, layout.size + np.array(free, int)),
        index=np.hstack([unknowns.index, np.broadcast_to(index, (count, len(free)))]),
        names=unknowns.names + tuple(sizes[i].name + suffix for i, suffix in new),
        coordinates=Coordinates(*map(np.append, unknowns.coordinates, box)),
        priors=unknowns.priors + tuple(sizes[i].prior for i, _ in new),
        **{
            name: np.append(old := getattr(unknowns, name), np.array(values, old.dtype))
            for name, values in more.items()
        },
    )


def _stand_ins(problem: Problem, starts: np.ndarray) -> np.ndarray:
    """For each observation, one that has a say in its normalising constant; nearly always itself.

    A start can lie exactly on a count at the starting time, whose density then grows without limit as sigma falls to
    zero. So such a count borrows some variance from the next in its series. Without process noise that is no change.
    """
    design, first_state = problem.design, problem.method.equations.params.size
    stand_in, is_free = np.arange(design.values.size), problem.unknowns.source >= 0
    for e, o, rows in design.series():
        rows = rows[~problem.noise.censored(design.values[rows])]
        first, later = rows[design.time_index[rows] == 0], rows[design.time_index[rows] > 0]
        if first.size and later.size and np.ptp(design.values[first]) == 0:
            entries = list(design.observables[o].entries)
            can_move = not entries or is_free[e, first_state:][entries].any()
            if can_move or np.isclose(starts[e, entries].sum(), design.values[first[0]], rtol=1e-3, atol=0):
                stand_in[first] = later[0]
    return stand_in
