"""Time a contender in a process of its own, at several tolerances, and compare contenders at equal error."""

import importlib
import json
import pickle
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scripts.answers import Answers
from scripts.workspace import Workspace


class Timing(NamedTuple):
    """With an entry of `seconds` and `values` for each tolerance."""

    tolerances: list[float | None]
    seconds: list[float]
    values: list[Any]  # arrays, or `Answers`
    setup: float  # what the first call took beyond a later one: tracing and compiling
    megabytes: float
    process: float  # from the start of Python to its exit, less the calls after the first

    def of_process(self) -> "Timing":
        return self._replace(seconds=[self.process], setup=np.nan)

    def errors(self, exact: np.ndarray) -> np.ndarray:
        """The median over members of the largest error."""
        largest = lambda values: np.abs(values[: len(exact)] - exact).reshape(len(exact), -1).max(axis=1)
        return np.array([np.median(largest(values)) for values in self.values])

    def seconds_at(self, error: float, exact: np.ndarray) -> float:
        """Between the tolerances tried, in logarithms. Beyond them it is the nearest, which flatters neither."""
        errors = self.errors(exact)
        order = np.argsort(errors)
        return float(np.exp(np.interp(np.log(error), np.log(errors[order]), np.log(self.seconds)[order])))


def measure(
    contender: str,
    tolerances: Any = (None,),
    *,
    cores: int = 1,
    repeats: int = 2,
    workspace: Workspace | None = None,
    **options: Any,
) -> Timing:
    """The best of `repeats` calls, after one that compiles. `contender` is `module.function` within scripts."""
    workspace = workspace or Workspace()
    path = workspace.folder / "timing"
    job = json.dumps([contender, list(tolerances), repeats, options, str(workspace.checkout), str(path)])
    whole, megabytes = workspace.run("scripts.timing", job, cores=cores)
    seconds, values, setup, repeating = pickle.loads(path.read_bytes())
    return Timing(list(tolerances), seconds, values, setup, megabytes, whole - repeating)


def _job(
    contender: str, tolerances: list[Any], repeats: int, options: dict[str, Any], checkout: str, path: str
) -> None:
    module, name = contender.split(".")
    make = getattr(importlib.import_module(f"scripts.{module}"), name)

    def timed(tolerance: Any) -> tuple[float, Any]:
        started = time.perf_counter()
        values = run(tolerance)
        values = values if isinstance(values, Answers) else np.asarray(values)
        return time.perf_counter() - started, values

    started = time.perf_counter()
    run = make(**options)
    once = timed(tolerances[0])
    answered = time.perf_counter()
    best = [min((timed(x) for _ in range(repeats)), key=lambda pair: pair[0], default=once) for x in tolerances]
    repeating = time.perf_counter() - answered
    if "jaxeco" in sys.modules and not Path(checkout, "jaxeco").samefile(found := sys.modules["jaxeco"].__path__[0]):
        sys.exit(f"jaxeco was imported from {found}, and not from {checkout}")
    seconds, values = map(list, zip(*best, strict=True))
    Path(path).write_bytes(pickle.dumps((seconds, values, answered - started - seconds[0], repeating)))


if __name__ == "__main__":
    _job(*json.loads(sys.argv[1]))
