"""Who persists, judged by long runs from many starts. Nothing here comes from jaxeco.

Every state is positive and is stepped as its logarithm, so a trough of any depth is not an extinction. Time is cut
into windows, each as long as all those before it. A run ends once the average logarithm of every state has either
stopped moving from one window to the next, or keeps falling at an undiminished rate. A cell in which some run does
neither is `unclear`, unless the other runs already settle the word.
"""

import ast
import hashlib
import json
import os
import re
from collections.abc import Collection, Sequence
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tests.zoo import steps_judge
from tests.zoo.case import Case

jax.config.update("jax_enable_x64", True)
# XLA then compiles the stepping loop whole, which is many times faster. No verdict depends on it.
if "xla_backend_extra_options" not in (_flags := os.environ.get("XLA_FLAGS", "")):
    os.environ["XLA_FLAGS"] = f"{_flags} --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=16777216"

UNCLEAR = "unclear"
TOLERANCE = 1e-6  # of a logarithm, per step
FIRST_WINDOW = 100.0  # the zoo's rates are of order 0.1 to 1
MOST_STEPS = 300_000  # in one window; a run that needs more is given up
NODES = 12  # stored points per delay, read by cubic interpolation
SPREADS = ((-0.5, 0.5), (-1.2, 1.2), (-4, 1.3))  # of the random starts, in decades about the model's own
SCATTERED, SCATTERED_IF_TIMED = 24, 4  # starts per spread; seasons, pulses and delays keep steps short, and runs dear
RARE, LOW, HIGH = 1e-8, 1e-5, 20.0  # multiples of the model's own start
STILL = 1e-3  # the largest move of an average logarithm, per unit of its swing, that counts as none
IRREGULAR, IRREGULAR_AFTER = 0.04, 1e4  # the same for chaos, whose averages settle slowly, and from what time on
DEEP = -40.0  # a logarithm below which a state no longer limits itself
OVERTAKING_UNTIL = 1e4  # how long to wait for one falling state to overtake another

# Cash & Karp (1990), ACM Trans. Math. Softw. 16:201.
TIMES = (0, 1 / 5, 3 / 10, 3 / 5, 1, 7 / 8)
STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
FIFTH = np.array([37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771])
FOURTH = np.array([2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4])


def word(family: Collection[frozenset[str]], species: Sequence[str]) -> str:
    """The outcome, from the distinct sets of survivors that the starts lead to."""
    if len(family) > 1:
        nested = any(a < b or b < a for a, b in combinations(family, 2))
        return "alternative_states" if nested else "priority"
    (survivors,) = family
    names = [name for name in species if name in survivors]
    if len(names) < 2:
        return f"{names[0]}_wins" if names else "none"
    return "coexistence" if len(names) == len(species) else "+".join(names)


class Equations:
    """A case's rates and pulse, as functions of one flat vector of logarithms."""

    def __init__(self, case: Case):
        self.case, self.places, self.size = case, {}, 0
        for name, value in case.states.items():
            if name not in case.counters:
                self.places[name] = self.size + np.arange(np.size(value)).reshape(np.shape(value))
                self.size += np.size(value)
        self.own = np.concatenate([np.ravel(case.states[name]) for name in self.places]).astype(float)
        self.species = {name: self.entries(parts) for name, parts in case.members.items()}

    def entries(self, labels: Sequence[str]) -> np.ndarray:
        """Where states, or parts of them such as `N[0]`, lie in the vector."""
        parts = [(label.partition("[")[0], re.findall(r"(?<=[\[, ])\d+", label)) for label in labels]
        return np.concatenate([np.ravel(self.places[name][tuple(map(int, index))]) for name, index in parts])

    def parameters(self, cell):
        given = {name: jnp.asarray(value, float) for name, value in self.case.params.items()}
        return SimpleNamespace(**given | dict(zip(self.case.axes, cell, strict=True)))

    def named(self, x):
        values = {name: x[at.min() : at.max() + 1].reshape(at.shape) for name, at in self.places.items()}
        return SimpleNamespace(**values, **dict.fromkeys(self.case.counters, 0.0))

    def flat(self, values):
        return jnp.concatenate([jnp.broadcast_to(values[name], at.shape).ravel() for name, at in self.places.items()])

    def densities(self, logs):
        """Densities that cannot underflow: each wide gap between neighbouring logarithms below 0 is narrowed.

        States of like size keep their ratios, and the others stay negligible beside one another. So per-capita rates
        are those at the true densities, even if they depend on ratios.
        """
        widest = -np.log(self.case.rarest) if self.case.rarest else max(40.0, 240 / len(logs))
        order = np.arange(len(logs))
        above = (logs > logs[:, None]) | ((logs == logs[:, None]) & (order > order[:, None]))
        excess = jnp.maximum(jnp.min(jnp.where(above, logs, 0.0), axis=1, initial=0.0) - logs - widest, 0.0)
        return jnp.exp(logs + excess + jnp.sum(jnp.where(above, excess, 0.0), axis=1))

    def per_capita(self, t, logs, lagged, p):
        if self.case.delay is None:
            x = self.densities(logs)
            return self.flat(self.case.rates(t, self.named(x), p)) / x
        x, earlier = jnp.split(self.densities(jnp.concatenate([logs, lagged])), 2)
        return self.flat(self.case.rates(t, self.named(x), p, lambda _: self.named(earlier))) / x

    def pulsed(self, t, logs, p):
        x = self.densities(logs)
        after = self.flat(vars(self.named(x)) | dict(self.case.pulse[0](t, self.named(x), p)))
        # A state that is only scaled keeps its true depth, and one that is topped up forgets it.
        return jnp.where(after < 1e10 * x, logs + jnp.log(after / x), jnp.log(after))


def starts(equations: Equations) -> np.ndarray:
    """Starts with every species present, one to a row."""
    case, random = equations.case, np.random.default_rng(0)
    same = np.ones(equations.size)
    groups = [np.isin(np.arange(equations.size), entries) for entries in equations.species.values()]
    anyone = np.any(groups, axis=0)
    factors = [same, 4 * same, HIGH * same, LOW * same, np.where(anyone, LOW, 1), np.where(anyone, HIGH, LOW)]
    for group in groups:
        factors += [np.where(group, RARE, 1), np.where(group, HIGH, 1), np.where(group | ~anyone, 2, RARE)]
        factors += [np.where(group, LOW * RARE, LOW), np.where(group, LOW, LOW * RARE)]
    count = SCATTERED_IF_TIMED if case.period or case.pulse or case.delay else SCATTERED
    for low, high in SPREADS:
        factors += list(10 ** random.uniform(low, high, (count, equations.size)))
    # The jitter keeps starts off lines of symmetry, which almost no start is on.
    x = np.where(equations.own > 0, equations.own, 0.01) * np.unique(factors, axis=0)
    x *= random.uniform(0.97, 1.03, x.shape)
    for name, bounds in case.ranges.items():
        x[:, equations.entries([name])] = np.clip(x[:, equations.entries([name])], *bounds)
    if case.total:
        shared = equations.entries(case.total)
        x[:, shared] *= equations.own[shared].sum() / x[:, shared].sum(axis=1, keepdims=True)
    return x


class Run(NamedTuple):
    """Where one run stands. A tick is a pulse or, with a delay, a stored point; `past` ends with the latest."""

    t: jax.Array
    logs: jax.Array
    step: jax.Array
    ticks: jax.Array
    past: jax.Array


class Window(NamedTuple):
    """Each logarithm's weighted average, lowest and highest value over a stretch of time."""

    mean: jax.Array
    low: jax.Array
    high: jax.Array


def _number(value, p):
    return getattr(p, value) if isinstance(value, str) else value


def _attempt(equations: Equations, run: Run, h, p, tick):
    """The logarithms one step on, and the error in units of the tolerance."""
    slopes = []
    for share, weights in zip(TIMES, STAGES, strict=True):
        t, lagged = run.t + share * h, None
        if equations.case.delay is not None:
            s = t / tick - run.ticks  # the lagged time lies between the second and third stored points
            cubic = (-s * (s - 1) * (s - 2) / 6, (s * s - 1) * (s - 2) / 2, -s * (s + 1) * (s - 2) / 2)
            lagged = sum(w * run.past[i] for i, w in enumerate((*cubic, s * (s * s - 1) / 6)))
        logs = run.logs + h * sum(w * slope for w, slope in zip(weights, slopes, strict=True))
        slopes.append(equations.per_capita(t, logs, lagged, p))
    move, error = (h * sum(w * k for w, k in zip(ws, slopes, strict=True)) for ws in (FIFTH, FIFTH - FOURTH))
    error = jnp.sqrt(jnp.sum(error**2)) / TOLERANCE
    return run.logs + move, jnp.where(jnp.isfinite(error), error, 1e9)


def _advance(equations: Equations, run: Run, cell, end) -> tuple[Run, Window]:
    """Follow one run to the time `end`."""
    case, p, begin = equations.case, equations.parameters(cell), run.t
    tick = _number(case.pulse[1], p) if case.pulse else _number(case.delay, p) / NODES if case.delay else jnp.inf
    longest = jnp.minimum((end - begin) / 40, _number(case.period, p) / 8 if case.period else jnp.inf)
    # Under a weight that fades at both ends, the average of a cycle hardly depends on its phase.
    weight = lambda t: ((t - begin) * (end - t) / (end - begin) ** 2) ** 4

    def step(carry):
        run, window, weights, count = carry
        next_tick = (run.ticks + 1) * tick
        wanted = jnp.minimum(run.step, longest)
        t = jnp.minimum(run.t + wanted, jnp.minimum(next_tick, end))
        h = t - run.t
        logs, error = _attempt(equations, run, h, p, tick)
        good = error <= 1
        t, logs = jnp.where(good, t, run.t), jnp.where(good, logs, run.logs)
        w = weight((run.t + t) / 2) * (t - run.t)
        total = window.mean + w * (run.logs + logs) / 2
        window = Window(total, jnp.minimum(window.low, logs), jnp.maximum(window.high, logs))
        ticked, past = good & (t >= next_tick), run.past
        if case.pulse:
            logs = jnp.where(ticked, equations.pulsed(t, logs, p), logs)
        if case.delay:
            past = jnp.where(ticked, jnp.concatenate([past[1:], logs[None]]), past)
        proposed = jnp.where(good, wanted, h) * jnp.clip(0.85 * (error + 1e-10) ** -0.2, 0.1, 4)
        # A step that is too short to move the clock would never grow again.
        proposed = jnp.maximum(proposed, 4e-16 * t)
        return Run(t, logs, proposed, run.ticks + ticked, past), window, weights + w, count + 1

    going = lambda carry: (carry[0].t < end) & (carry[3] < MOST_STEPS)
    run, window, weights, _ = jax.lax.while_loop(going, step, (run, Window(0 * run.logs, run.logs, run.logs), 0.0, 0))
    return run, window._replace(mean=window.mean / weights)


def _fates(first: Window, second: Window, third: Window, t: float) -> tuple[np.ndarray, np.ndarray]:
    """From the last three windows: which runs have ended, and which of their states persist."""
    earlier, move = second.mean - first.mean, third.mean - second.mean
    swing, swing_before = third.high - third.low, second.high - second.low
    holds = (third.high > DEEP) & (swing < 1.2 * swing_before + 1e-3)
    steady = holds & (np.abs(move) < STILL * np.maximum(swing, 1))
    if t > IRREGULAR_AFTER:
        wanders = np.maximum(np.abs(move), np.abs(earlier)) < IRREGULAR * swing
        steady |= wanders & (third.high > DEEP) & (third.high > first.high - 0.5) & (swing < 1.5 * swing_before)
    # Windows double, so a constant rate of decline doubles the move.
    falling = (third.high < second.high - 2) & (second.high < first.high) & (move < -3)
    lost = falling & ((np.abs(move - 2 * earlier) < -0.02 * move) | ((third.high < DEEP) & (move < 1.7 * earlier)))
    ended = (steady | lost).all(axis=1)
    if t < OVERTAKING_UNTIL:  # if rates depend on ratios, a state that overtakes another may then recover
        gap, gap_before = (np.abs(w.mean[:, :, None] - w.mean[:, None]) for w in (third, second))
        ended &= ~(lost[:, :, None] & lost[:, None] & (gap < gap_before - 0.1)).any(axis=(1, 2))
    return ended, steady


def _by_fixed_steps(equations: Equations, grid: np.ndarray) -> np.ndarray:
    persists, is_clear = steps_judge.survivors(equations, grid, starts(equations))
    alive = lambda run: frozenset(name for name, entries in equations.species.items() if run[entries].any())
    words = [word(set(map(alive, runs)), list(equations.species)) for runs in persists]
    return np.where(is_clear.all(axis=(1, 2)), words, UNCLEAR).reshape(equations.case.shape)


def judge(case: Case) -> np.ndarray:
    """The word for each cell of a case's plane."""
    if case.known:
        cells = (SimpleNamespace(**{**case.params, **case.cell(index)}) for index in np.ndindex(case.shape))
        return np.reshape(list(map(case.known, cells)), case.shape)
    if case.pulse and case.delay:
        raise ValueError(f"{case.name} has both a pulse and a delay; the judge takes one or the other")
    equations = Equations(case)
    grid = np.stack(np.meshgrid(*case.axes.values(), indexing="ij"), axis=-1).reshape(-1, len(case.axes))
    if case.has_fixed_steps:
        return _by_fixed_steps(equations, grid)
    each = np.log(starts(equations))
    cell_of, logs = np.repeat(np.arange(len(grid)), len(each)), np.tile(each, (len(grid), 1))
    zeros = np.zeros(len(logs))
    runs = Run(zeros, logs, zeros + 1e-3, zeros, np.repeat(logs[:, None], NODES + 2 if case.delay else 1, axis=1))
    advance = jax.jit(
        lambda *members: jax.lax.map(lambda member: _advance(equations, *member), members),
        compiler_options={"xla_backend_optimization_level": 2},
    )

    species, families = list(equations.species), [set() for _ in grid]
    going, failed, windows, end = zeros == 0, zeros != 0, [], FIRST_WINDOW
    while going.any() and end <= case.longest:
        runs, window = jax.tree.map(np.asarray, advance(runs, grid[cell_of], np.where(going, end, 0.0)))
        windows.append(window)
        failed |= going & (runs.t < end)
        going &= ~failed
        if len(windows) > 3:  # the first window holds the start's transient
            ended, steady = _fates(*windows[-3:], end)
            for i in np.flatnonzero(going & ended):
                alive = (name for name, entries in equations.species.items() if steady[i, entries].any())
                families[cell_of[i]].add(frozenset(alive))
            # No further set of survivors could change this word.
            closed = np.array([len(f) > 1 and word(f, species) == "alternative_states" for f in families])
            going, failed = going & ~ended & ~closed[cell_of], failed & ~closed[cell_of]
        end *= 2
    unclear = (going | failed).reshape(len(grid), -1).any(axis=1)
    words = [UNCLEAR if doubt else word(family, species) for doubt, family in zip(unclear, families, strict=True)]
    return np.reshape(words, case.shape)


def fingerprint(case: Case) -> str:
    """A digest of all that decides the verdicts: the traced equations, the numbers, and this file's code."""
    equations = Equations(case)

    def program(t, logs, lagged, cell):
        p = equations.parameters(cell)
        return equations.per_capita(t, logs, lagged, p), case.pulse and equations.pulsed(t, logs, p)

    traced = jax.make_jaxpr(program)(0.0, equations.own, equations.own, np.zeros(len(case.axes)))
    arrays = [*traced.consts, *case.axes.values(), *case.params.values(), starts(equations)]
    settings = (case.members, case.period, case.delay, case.pulse and case.pulse[1], case.longest)
    code = ast.dump(ast.parse(Path(__file__).read_text(encoding="utf-8")))
    return hashlib.sha256(repr((traced, [np.asarray(a).tolist() for a in arrays], settings, code)).encode()).hexdigest()


def verdicts(case: Case, cache: Path | None = None) -> np.ndarray:
    """`judge(case)`, kept in the folder `cache` if one is given."""
    if cache is None or case.known or case.has_fixed_steps:
        return judge(case)
    path = cache / f"{case.name}-{fingerprint(case)[:16]}.json"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(judge(case).tolist()), encoding="utf-8")
        draft.replace(path)
    return np.array(json.loads(path.read_text(encoding="utf-8")))
