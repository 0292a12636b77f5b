"""Time jaxeco beside its peers: `python -m scripts.benchmark [ensemble] [map] [delay]`.

Each measurement is a process of its own, held to one core or two (Linux only), and is the best of a few
runs after the first, which compiles. Run nothing else meanwhile.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Timing(NamedTuple):
    seconds: float
    first_call: float
    megabytes: float
    values: np.ndarray


def measure(contender: str, cores: int = 1, repeats: int = 3, **options: Any) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "timing.npz"
        job = json.dumps([contender, cores, repeats, options, str(path)])
        subprocess.run([sys.executable, "-m", "scripts.benchmark", "--job", job], check=True)
        with np.load(path) as saved:
            return Timing(*saved["numbers"], saved["values"])


def run_job(contender: str, cores: int, repeats: int, options: dict[str, Any], path: str) -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    from scripts import contenders

    started = time.perf_counter()
    run = getattr(contenders, contender)(**options)
    values, times = run(), []
    first = time.perf_counter() - started
    for _ in range(repeats):
        started = time.perf_counter()
        run()
        times.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    np.savez(path, numbers=[min(times, default=first), first, peak], values=values)


def report(name: str, timing: Timing, exact: np.ndarray | None = None) -> float:
    """Print a row, and return the median over members of the largest error."""
    error = np.nan if exact is None else np.median(np.abs(timing.values[: len(exact)] - exact).max(axis=1))
    costs = f"{timing.seconds:8.3f} s  first {timing.first_call:5.1f} s  {timing.megabytes:5.0f} MB"
    print(f"  {name:46}{costs}" + ("" if exact is None else f"  error {error:.1e}"), flush=True)
    return float(error)


def ensemble() -> None:
    print("4096 three-species members to t = 500; error in log abundance")
    exact = measure("ensemble_by_diffrax", 2, 0, solver="Dopri8", tolerance=1e-14, chunk=256).values
    ours, both = measure("ensemble_by_jaxeco", 1, 7), measure("ensemble_by_jaxeco", 2, 7)
    error = report("jaxeco", ours, exact)
    report("jaxeco, two cores", both, exact)
    peers = []
    for solver, chunk in [("Tsit5", 4096), ("Tsit5", 256), ("Dopri8", 4096), ("Dopri8", 256)]:
        peer = measure("ensemble_by_diffrax", solver=solver, tolerance=1e-8, chunk=chunk)
        peers.append((peer.seconds, report(f"diffrax {solver} under vmap, {chunk} at a time", peer, exact)))
    quickest, its_error = min(peers)
    print(f"  {quickest / ours.seconds:.1f} times the quickest diffrax, at {error / its_error:.2g} times its error")
    print(f"  two cores: {ours.seconds / both.seconds:.2f} times one")


def coexistence_map() -> None:
    print("Hsu, Hubbell & Waltman's panel D, 200 x 200, two cores")
    ours = measure("map_by_jaxeco", 2, 2)
    report("jaxeco, every cell", ours)
    peers = {solver: measure("cells_by_diffrax", 2, 1, solver=solver) for solver in ("Tsit5", "Dopri8")}
    for solver, peer in peers.items():
        report(f"diffrax {solver}, 1% of the cells to t = 5000", peer)
    print(f"  the map takes {ours.seconds / min(peer.seconds for peer in peers.values()):.2f} of the peer's time")


def delay() -> None:
    print("4096 Mackey-Glass runs, delays 10 to 20, to t = 300; error in the last value")
    exact = measure("delays_by_jitcdde", 1, 0, tolerance=1e-12, count=256).values
    for theirs, mine in [(1e-5, 5e-5), (1e-7, 1e-6)]:
        peer, ours = measure("delays_by_jitcdde", 1, 1, tolerance=theirs), measure("delays_by_jaxeco", tolerance=mine)
        its_error, error = (
            report(f"JiTCDDE, rtol {theirs:g}", peer, exact),
            report(f"jaxeco, rtol {mine:g}", ours, exact),
        )
        print(f"  {peer.seconds / ours.seconds:.1f} times as fast, at {error / its_error:.2g} times the error")
    longer = measure("delays_by_jaxeco", 1, 1, tolerance=mine, end=3000)
    report("jaxeco, to t = 3000", longer)
    time_ratio, memory_ratio = longer.seconds / ours.seconds, longer.megabytes / ours.megabytes
    print(f"  {time_ratio:.1f} times the time, {memory_ratio:.2f} times the memory")


SECTIONS = {"ensemble": ensemble, "map": coexistence_map, "delay": delay}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        run_job(*json.loads(sys.argv[2]))
    elif unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    else:
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section]()
