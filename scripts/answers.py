"""What a timed run found, and how well two runs agree."""

from typing import Any, NamedTuple

import numpy as np


class Answers(NamedTuple):
    outcome: np.ndarray  # in words, since their codes may differ between checkouts
    rate: np.ndarray
    error: np.ndarray
    slope: float | None = None
    compiled: dict[str, int] | None = None  # programs so far, by compiler

    @classmethod
    def of_scan(cls, result: Any) -> "Answers":
        words = np.array(result.outcome.flag_meanings.split())
        return cls(words[result.outcome.values], result.invasion_rate.values, result.invasion_error.values)

    @property
    def undecided(self) -> np.ndarray:
        return self.outcome == "undecided"


def agreement(ours: Answers, baseline: Answers) -> list[str]:
    """In words. Two rates that both keep to their error bounds differ by no more than the sum of those."""
    differs = ours.outcome != baseline.outcome
    opposed = differs & ~ours.undecided & ~baseline.undecided
    same = f"differ in {differs.sum()} ({opposed.sum()} decided by both) of" if differs.any() else "are the same in all"
    both = np.isfinite(ours.rate) & np.isfinite(baseline.rate)
    unmatched = np.isfinite(ours.rate) != np.isfinite(baseline.rate)
    gap, bound = np.abs(ours.rate[both] - baseline.rate[both]), (ours.error + baseline.error)[both]
    with np.errstate(divide="ignore"):
        share = gap[gap > 0] / bound[gap > 0]
    lines = [
        f"outcomes {same} {differs.size}; {ours.undecided.sum()} undecided, {baseline.undecided.sum()} in the baseline",
        f"rates differ by at most {gap.max(initial=0):.1e}, and by at most {share.max(initial=0):.2g} of their summed "
        f"error bounds; {(gap > bound).sum()} beyond those, {unmatched.sum()} finite in only one",
    ]
    if ours.slope is not None and baseline.slope is not None:
        lines.append(f"the slopes differ by {abs(ours.slope / baseline.slope - 1):.1e} of the baseline's")
    return lines
