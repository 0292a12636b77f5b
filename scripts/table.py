"""The benchmark's figures: printed as they come, and then written as a table and as plots."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from scripts.timing import Timing

_COLUMNS = ("work", "contender", "tolerance", "seconds", "error", "compile_seconds", "megabytes")


class Table:
    def __init__(self) -> None:
        self.rows: list[tuple[Any, ...]] = []
        self.work = ""

    def begin(self, work: str) -> None:
        self.work = work
        print(work, flush=True)

    def add(self, name: str, timing: Timing, exact: np.ndarray | None = None) -> Timing:
        errors = np.full(len(timing.seconds), np.nan) if exact is None else timing.errors(exact)
        for tolerance, seconds, error in zip(timing.tolerances, timing.seconds, errors, strict=True):
            self.rows.append((self.work, name, tolerance, seconds, error, timing.setup, timing.megabytes))
            accuracy = "" if exact is None else f"  tolerance {tolerance:.0e}  error {error:.1e}"
            setup = f"compile {timing.setup:5.1f} s" if np.isfinite(timing.setup) else ""
            print(f"  {name:34}{seconds:8.3f} s  {setup:15} {timing.megabytes:5.0f} MB{accuracy}", flush=True)
        return timing

    def race(self, ours: Timing, peers: dict[str, Timing], exact: np.ndarray) -> None:
        """Against the quickest of the peers, at each of our errors that lies within the range of theirs."""
        reached = np.concatenate([self.add(name, peer, exact).errors(exact) for name, peer in peers.items()])
        for error, seconds in zip(ours.errors(exact), ours.seconds, strict=True):
            able = {name: peer for name, peer in peers.items() if peer.errors(exact).min() <= error <= reached.max()}
            if times := {name: peer.seconds_at(error, exact) for name, peer in able.items()}:
                name = min(times, key=times.__getitem__)
                print(f"  => at error {error:.1e}: {times[name] / seconds:.2f} times as fast as {name}", flush=True)

    def write(self, folder: Path) -> None:
        from matplotlib.figure import Figure

        with open(folder / "benchmark.csv", "w", newline="") as file:
            csv.writer(file).writerows([_COLUMNS, *self.rows])
        curves: dict[str, dict[str, list[Any]]] = {}
        for work, name, _, seconds, error, *_ in self.rows:
            if np.isfinite(error):
                curves.setdefault(work, {}).setdefault(name, []).append((error, seconds))
        figure = Figure((12, 3.4 * max(-(-len(curves) // 2), 1)), layout="constrained")
        for i, (work, contenders) in enumerate(curves.items(), 1):
            ax = figure.add_subplot(-(-len(curves) // 2), 2, i, xlabel="error", ylabel="seconds")
            for name, points in contenders.items():
                ax.loglog(*np.transpose(points), "o-", label=name, **({"color": "black"} if name == "jaxeco" else {}))
            ax.set_title(work, fontsize="medium")
            ax.legend(fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        figure.savefig(folder / "work-precision.png", dpi=90)
