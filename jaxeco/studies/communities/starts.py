"""Starting values scattered over orders of magnitude, from which to look for other states."""

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.system import Model
from jaxeco.system.dependence import counters
from jaxeco.system.domains import whole_number

# Starts reach from a thousandth of a state's usual size to a hundred times it.
_LOWEST, _HIGHEST = np.log(1e-3), np.log(1e2)
MOST_STARTS = 10_000
_GOLDEN = 0.618033988749  # whose multiples fall on no one line of a grid
_RARE = 1e-6  # of a state's usual size, near zero; its square and cube make the extreme ratios there
_MOST_DIRECTIONS = 8  # of states other than species, which each get starts of their own near zero


def checked_count(starts: object) -> int:
    return whole_number(starts, "starts", 0, MOST_STARTS)


def sampled_rows(rows: np.ndarray, values: Float[np.ndarray, "rows k"], count: int) -> np.ndarray:
    """Rows spread evenly, and those at which the values bend most sharply, as they do where an attractor ends."""
    if len(rows) <= count:
        return rows
    spread = (np.arange(1, count + 1) * _GOLDEN % 1 * len(rows)).astype(int)
    with np.errstate(invalid="ignore"):
        bends = np.nan_to_num(np.abs(np.diff(values, 2, axis=0))).max(axis=1)
    shuffled = np.random.default_rng(0).permutation(len(bends))  # so that equal bends are taken from all over
    return rows[np.union1d(spread, 1 + shuffled[np.argsort(-bends[shuffled], kind="stable")[: count // 3]])]


def near_zero(
    model: Model, usual: Float[np.ndarray, "rows n"], species: Bool[np.ndarray, "species n"]
) -> Float[np.ndarray, "rows count n"]:
    """Starts from which zero is approached in each direction: all rare alike, and each far rarer or commoner."""
    can_vanish = model.traced.equations.can_vanish
    others = np.eye(len(can_vanish), dtype=bool)[can_vanish & ~species.any(axis=0)]
    units = np.concatenate([species, others[:_MOST_DIRECTIONS]])
    depths = np.unique(np.concatenate([np.ones_like(units[:1]), 1 + 2 * units, 3 - 2 * units, 2 * ~units]), axis=0)
    usual = np.where(usual != 0, usual, np.abs(usual).max(axis=1, keepdims=True) * can_vanish)
    return usual[:, None] * np.where(can_vanish, _RARE**depths, 1)


def _shares(count: int, size: int) -> np.ndarray:
    """Points of the unit cube: near its two far corners, then a Latin hypercube."""
    random, inner = np.random.default_rng(0), max(count - 2, 0)
    strata = random.permuted(np.tile(np.arange(inner), (size, 1)), axis=1).T
    jitter = random.uniform(0, 0.03, (2, size))  # so that no symmetry holds an orbit on a saddle
    return np.concatenate([1 - jitter[:1], jitter[1:], (strata + 0.5) / max(inner, 1)])[:count]


def scattered(
    model: Model, count: int, start: Float[np.ndarray, "rows n"], reached: Float[np.ndarray, "rows n"]
) -> Float[np.ndarray, "rows count n"]:
    """Starts around each row's own `start` and the state that it `reached`, within the states' domains.

    A state takes both signs only if its start, what it reached or its declared domain is negative.
    """
    layout, reached = model.traced.states, np.nan_to_num(reached)
    domains = [model.traced.domain(entry) for entry in layout.entries]
    low, high = np.array([domain[:2] for domain in domains]).T
    declared = layout.spread([name in model.domains for name in layout.names])
    largest = np.abs(start).max(axis=1, keepdims=True)
    own = np.where(start != 0, np.abs(start), np.where(largest > 0, largest, 1))
    least = np.log(np.clip(np.abs(reached), 1e-3 * own, own))[:, None] + _LOWEST
    most = np.log(np.maximum(own, np.abs(reached)))[:, None] + _HIGHEST
    shares = _shares(count, layout.size)
    values = np.exp(least + shares * (most - least))
    flips = np.random.default_rng(1).uniform(size=shares.shape) < 0.5
    flips[:1], flips[1:2] = False, True
    may_be_negative = (start < 0) | (reached < 0) | (declared & (low < 0))
    values = np.where(may_be_negative[:, None] & flips, -values, values)
    # A value beyond a bound is folded back, and a state with two bounds is spread evenly between them.
    with np.errstate(invalid="ignore"):
        folded = np.where(high < np.inf, high - np.abs(values), low + np.abs(values))
        spread = np.where(high - low < np.inf, low + (0.001 + 0.998 * shares) * (high - low), folded)
    values = np.where((values > low) & (values < high) & ~(high - low < np.inf), values, spread)
    return as_start(model, values)


def as_start(model: Model, states: np.ndarray) -> np.ndarray:
    """NaN in the entries that take no other start: those derived from the history, and counters."""
    equations = model.traced.equations
    return np.where(equations.form.derived | counters(equations), np.nan, states)
