"""Short windows, sliding and thresholds, which the judge's steps cannot follow. Each has a closed form instead."""

import jax.numpy as jnp
import numpy as np

from tests.zoo.case import Case, plane


def by_signs(first, second, lives=(True, True)):
    """The word for two competitors A and B, from each one's invasion rate and whether it can live alone."""
    if not all(lives):
        return ["none", "A_wins", "B_wins"][lives[0] + 2 * lives[1]]
    return [["priority", "B_wins"], ["A_wins", "coexistence"]][int(first > 0)][int(second > 0)]


def _averaged(r1, r2, a12, a21):
    """In Lotka-Volterra competition, a resident's mean is its mean intrinsic rate."""
    return by_signs(r1 - a12 * r2, r2 - a21 * r1, (int(r1 > 0), int(r2 > 0)))


def brief_spray(t, y, p):
    """A spray that lasts a ten-thousandth of the year, and kills one of two competitors."""
    spray = jnp.where((t % 10 > 3.3) & (t % 10 < 3.301), p.dose, 0.0)
    return {"A": y.A * (1 - spray - y.A - p.a12 * y.B), "B": y.B * (0.6 - y.B - 0.9 * y.A)}


def threshold_policy(t, y, p):
    """The stronger competitor is harvested only above a threshold (after Meza, Bhaya, Kaszkurewicz & Costa 2005)."""
    return {"A": y.A * (1 - y.A - 0.7 * y.B - jnp.where(y.A > p.H, 1.5, 0.0)), "B": y.B * (p.r - y.B - 1.2 * y.A)}


def economic_threshold(t, y, p):
    """A pest is sprayed whenever it reaches a threshold, which also harms a competitor (after Tang & Cheke 2005)."""
    return {"A": 0.8 * y.A * (1 - y.A / 10), "B": y.B * (p.r - 0.08 * y.A - y.B)}


def _after_economic_threshold(p):
    """A start above the threshold is never sprayed."""
    period = np.log((10 - 0.4 * p.H) / (0.4 * (10 - p.H))) / 0.8
    on_cycle, unsprayed = p.r - 0.8 + (np.log(0.7) - np.log(0.4)) / period, p.r - 0.8
    return ["A_wins", "alternative_states", "coexistence"][int(on_cycle > 0) + int(unsprayed > 0)]


def delayed_and_mown(t, y, p, past):
    return {"A": y.A * (1 - past(t - 0.7).A - 0.6 * y.B), "B": y.B * (p.r - y.B - 0.8 * y.A)}


CASES = [
    Case(
        "brief_spray",
        brief_spray,
        dict(A=0.4, B=0.3),
        dict(dose=1000.0, a12=0.8),
        plane(dose=(700, 11300), a12=(0.33, 1.7)),
        expected=["A", "B"],
        period=10.0,
        known=lambda p: _averaged(1 - p.dose * 1e-4, 0.6, p.a12, 0.9),
    ),
    Case(
        "threshold_policy",
        threshold_policy,
        dict(A=0.2, B=0.3),
        dict(H=0.5, r=0.8),
        plane(H=(0.23, 1.17), r=(0.31, 1.73)),
        expected=["A", "B"],
        known=lambda p: by_signs(1 - 0.7 * p.r, p.r - 1.2 * min(p.H, 1)),
    ),
    Case(
        "economic_threshold",
        economic_threshold,
        dict(A=1.0, B=0.3),
        dict(H=8.0, r=0.7),
        plane(6, H=(3.1, 9.3), r=(0.13, 0.97)),
        expected=["A", "B"],
        trigger=(lambda t, y, p: {"A": 0.4 * y.A, "B": 0.7 * y.B}, lambda t, y, p: y.A - p.H),
        known=_after_economic_threshold,
    ),
    Case(
        "delayed_and_mown",
        delayed_and_mown,
        dict(A=0.4, B=0.3),
        dict(r=0.6, kept=0.7),
        plane(5, r=(0.17, 1.13), kept=(0.29, 0.91)),
        expected=["A", "B"],
        pulse=(lambda t, y, p: {"A": p.kept * y.A}, 1.0),
        delay=0.7,
        known=lambda p: _averaged(1 + np.log(p.kept), p.r, 0.6, 0.8),
    ),
]
