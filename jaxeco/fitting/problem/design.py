"""The design of a study: which experiments were run, who was in each, and what was counted when."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxeco.errors import InputError, unknown_name
from jaxeco.fitting.problem.observables import Observable
from jaxeco.fitting.problem.settings import AbsentSpecies
from jaxeco.system import Model
from jaxeco.system.domains import Domain
from jaxeco.system.members import entries_of, numbers
from jaxeco.tables.counts import Counts
from jaxeco.tables.names import find, listing

MOST_OBSERVATIONS = 50_000
# Times are padded to a multiple of this, so that series of similar length share a compiled program.
_TIME_BLOCK = 32


@dataclass(frozen=True, eq=False)
class Design:
    """`experiment`, `time_index`, `observable`, `values` and `places` have an entry per observation."""

    experiments: tuple[str, ...]
    observables: tuple[Observable, ...]
    times: np.ndarray  # a row per experiment, from its start; the last time is repeated to fill the row
    absent: np.ndarray  # a row per experiment, with a flag per entry of the state
    experiment: np.ndarray
    time_index: np.ndarray  # into the experiment's row of `times`
    observable: np.ndarray
    values: np.ndarray
    places: np.ndarray  # where each stood in the user's table
    notes: tuple[str, ...]

    @cached_property
    def time(self) -> np.ndarray:
        return self.times[self.experiment, self.time_index]

    @property
    def spans(self) -> np.ndarray:
        """The length of each experiment."""
        return np.ptp(self.times, axis=1)

    @cached_property
    def rows(self) -> list[slice]:
        """The observations of each experiment."""
        ends = np.searchsorted(self.experiment, np.arange(len(self.experiments) + 1)).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @cached_property
    def samples(self) -> np.ndarray:
        """For each observation, a number that it shares with the others of its experiment and time."""
        return np.unique(self.experiment * self.times.shape[1] + self.time_index, return_inverse=True)[1]

    def only(self, experiment: int) -> "Design":
        one, rows = slice(experiment, experiment + 1), self.rows[experiment]
        by_experiment = {name: getattr(self, name)[one] for name in ("experiments", "times", "absent")}
        by_row = {name: getattr(self, name)[rows] for name in ("time_index", "observable", "values", "places")}
        return dataclasses.replace(self, experiment=np.zeros_like(self.experiment[rows]), **by_experiment, **by_row)

    def series(self) -> Iterable[tuple[int, int, np.ndarray]]:
        """Each experiment and observable that has data, with the positions of those in order of time."""
        for experiment, rows in enumerate(self.rows):
            for observable in np.unique(own := self.observable[rows]).tolist():
                yield experiment, observable, rows.start + np.flatnonzero(own == observable)

    def means(self, rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times of a series, and the mean of `values` over the replicates at each."""
        times, group = np.unique(self.time[rows], return_inverse=True)
        return times, np.bincount(group, values[rows]) / np.bincount(group)

    def positive_values(self) -> np.ndarray:
        """The values, with any that has no log raised to its detection limit."""
        return np.maximum(self.values, self.detection_limits())

    def detection_limits(self) -> np.ndarray:
        """For each observation, half of its observable's smallest positive value."""
        smallest = np.full(len(self.observables), np.inf)
        np.minimum.at(smallest, self.observable, np.where(self.values > 0, self.values, np.inf))
        anywhere = smallest.min() if np.isfinite(smallest).any() else 1.0
        return np.where(np.isfinite(smallest), smallest, anywhere)[self.observable] / 2

    def where(self, experiment: int) -> str:
        return f" in {self.experiments[experiment]!r}" if len(self.experiments) > 1 else ""


def experiment_index(experiments: Sequence[str], label: object, argument: str) -> int:
    if len(found := find(str(label), experiments)) != 1:
        raise InputError(f"in {argument}: {unknown_name('experiment', label, map(repr, experiments), 'The table')}")
    return found[0]


def design_of(
    model: Model, known: Mapping[str, Observable], counts: Counts, absent: AbsentSpecies, t0: float | None
) -> Design:
    table = counts.table
    if len(table) > MOST_OBSERVATIONS:
        raise InputError(f"a fit takes at most {MOST_OBSERVATIONS:,} values, not {len(table):,}; thin the series")
    experiments = tuple(dict.fromkeys(table["experiment"]))
    counted = set(table["observable"])
    observables = tuple(observable for name, observable in known.items() if name in counted)
    table = table.assign(
        experiment_index=table["experiment"].map(experiments.index),
        observable_index=table["observable"].map([observable.name for observable in observables].index),
    ).sort_values(["experiment_index", "observable_index", "time", "value"])
    missing, notes = _absences(model, observables, experiments, table, absent, counts.absent)
    times = _times(table, len(experiments), t0)

    is_absent = np.array([[observable.lies_within(row) for observable in observables] for row in missing])
    unneeded = is_absent[table["experiment_index"].to_numpy(int), table["observable_index"].to_numpy(int)]
    if len(wrong := table[unneeded & (table["value"] != 0)]):
        first = wrong.iloc[0]
        raise InputError(f"{first.observable} is said to be absent, but is {first.value:g} at {first.place}")
    if unneeded.all():
        raise InputError("every value in the table is zero, so there is nothing to fit")
    if unneeded.any():
        notes.append(f"The {unneeded.sum()} zeros of absent species are not counted as observations.")
    table = table[~unneeded]
    e, o = table["experiment_index"].to_numpy(int), table["observable_index"].to_numpy(int)
    time_index = np.concatenate([np.searchsorted(row, table["time"][e == i]) for i, row in enumerate(times)])
    values, places = table["value"].to_numpy(float), table["place"].to_numpy(object)
    return Design(experiments, observables, times, missing, e, time_index, o, values, places, tuple(notes))


def _times(table: pd.DataFrame, count: int, t0: float | None) -> np.ndarray:
    start = [] if t0 is None else numbers(t0, "t0", Domain()).ravel().tolist()
    if len(start) > 1 or (start and start[0] > table["time"].min()):
        raise InputError(f"t0 must be one time, no later than the first observation at {table['time'].min():g}")
    rows = [np.unique([*start, *table["time"][table["experiment_index"] == i]]) for i in range(count)]
    if (longest := max(map(len, rows))) < 2:
        raise InputError("every observation is at the start, so the data hold no change to fit; give later times too")
    width = longest + -longest % _TIME_BLOCK
    return np.array([np.pad(row, (0, width - len(row)), "edge") for row in rows], float)


def _absences(
    model: Model,
    observables: tuple[Observable, ...],
    experiments: tuple[str, ...],
    table: pd.DataFrame,
    given: AbsentSpecies,
    labelled: Mapping[str, tuple[str, ...]],
) -> tuple[np.ndarray, list[str]]:
    """Unless told otherwise: a species that was counted is absent from an experiment where it was never seen."""
    missing = np.zeros((len(experiments), model.traced.states.size), bool)
    notes: list[str] = []
    if isinstance(given, Mapping):
        for label, names in given.items():
            missing[experiment_index(experiments, label, "absent")] = entries_of(model, names, "absent")
        return missing, notes
    if given is not None:
        missing[:] = entries_of(model, given, "absent")
        return missing, notes
    for label, names in labelled.items():
        missing[experiments.index(label), [i for o in observables if o.name in names for i in o.entries]] = True
    for name, stages in model.species.items():
        own = model.traced.states.mask(stages)
        its_rows = table["observable_index"].isin([i for i, o in enumerate(observables) if o.lies_within(own)])
        seen_in = table["experiment_index"][its_rows & (table["value"] != 0)]
        unseen = np.setdiff1d(np.flatnonzero(~missing[:, own].all(axis=1)), seen_in)
        if its_rows.any() and unseen.size:
            missing[unseen] |= own
            where = f" in {listing(experiments[i] for i in unseen)}" if len(experiments) > 1 else ""
            notes.append(f"{name} was never seen{where}, so it is taken to be absent.")
    return missing, notes
