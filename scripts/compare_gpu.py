"""Check a GPU's answers against the CPU's, and time both: `python -m scripts.compare_gpu [--members N] [case ...]`.

Each case is asked twice on each device, and the second call, which compiles nothing, is timed. The exit status is 1 if
the answers differ. Run nothing else meanwhile.
"""

import argparse
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import jax
import numpy as np

from scripts.gpu_cases import CASES

Device = Callable[[], AbstractContextManager[object]]  # within which the work goes there

_USUAL = ["simulate", "equilibrium", "invasion", "simulate-slope", "delay-simulate", "map-simulate", "noise-simulate"]
# Of the largest answer. Rounding changes which steps are taken, so the two differ by the error of the method.
_ALLOWED = 1e-5
_LOOSER = {"single": 1e-3, "fit": 1e-3, "delay-simulate": 1e-4, "delay-invasion": 1e-4}


class Timed(NamedTuple):
    answers: np.ndarray
    first_seconds: float
    seconds: float


def timed(case: str, members: int, device: Device) -> Timed:
    seconds = []
    with device():
        for _ in range(2):
            started = time.perf_counter()
            answers = np.asarray(CASES[case](members))
            seconds.append(time.perf_counter() - started)
    return Timed(answers.reshape(len(answers), -1), *seconds)


def compare(cases: list[str], members: int, accelerator: Device = nullcontext) -> bool:
    """Print a row for each case, and say whether all agree."""
    print(f"{'':16}{'seconds':>18}{'first call':>18}{'largest':>12}{'answered on':>13}")
    print(f"{'case':16}{'CPU':>9}{'GPU':>9}{'CPU':>9}{'GPU':>9}{'difference':>12}{'only one':>13}")
    all_agree = True
    for case in cases:
        cpu = timed(case, members, lambda: jax.default_device("cpu"))
        gpu = timed(case, members, accelerator)
        here, there = (np.isfinite(each.answers) for each in (cpu, gpu))
        both, unmatched = here & there, int((here != there).any(axis=1).sum())
        difference = (
            np.abs(gpu.answers - cpu.answers)[both].max() / np.abs(cpu.answers[both]).max() if both.any() else np.nan
        )
        agrees = bool(difference <= _LOOSER.get(case, _ALLOWED)) and not unmatched
        times = f"{cpu.seconds:9.3f}{gpu.seconds:9.3f}{cpu.first_seconds:9.1f}{gpu.first_seconds:9.1f}"
        print(f"{case:16}{times}{difference:12.1e}{unmatched:13,}  {'agree' if agrees else 'DIFFER'}", flush=True)
        all_agree &= agrees
    return all_agree


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m scripts.compare_gpu", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--members", type=int, default=1 << 15, help="in each batch (default: %(default)s)")
    asked = parser.parse_args()
    if unknown := set(asked.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    if asked.members < 1:
        parser.error("--members must be at least 1")
    if jax.default_backend() == "cpu":
        parser.error('JAX finds no GPU; for one of NVIDIA\'s, run pip install ".[cuda]"')
    print(f"{asked.members:,} members on {', '.join(device.device_kind for device in jax.local_devices())}")
    return int(not compare(asked.cases or _USUAL, asked.members))


if __name__ == "__main__":
    sys.exit(main())
