"""Take a batch of guesses downhill, each at its own pace: by Adam, and by Gauss-Newton steps in a trust region."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxeco.fitting.problem.cost import Aid, Local, Problem, of_members
from jaxeco.status import Status

# In coordinates, where 1 is a factor of e. Longer steps land on plateaus, from which there is no way back.
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 3.0
# Where no step longer than this many tolerances of the solver goes downhill, the solver's noise has been reached.
_SMALLEST_RADIUS = 10.0
# A guess that has stalled is at a minimum if less than this could be gained: a tenth of a standard error.
_STALLED_GAIN = 1e-2
_CALM_STEPS = 5  # after which a failed run is no longer in the way
_ADAM = optax.adam(0.25, b1=0.7, b2=0.9)  # short memories, since the slope changes by orders of magnitude


class Found(NamedTuple):
    u: np.ndarray
    cost: np.ndarray
    converged: np.ndarray
    trouble: np.ndarray  # the status of the last run that failed, if that was one of the last few


def _step(local: Local, held: np.ndarray, radius: Any) -> np.ndarray:
    """The best step no longer than `radius`, by Newton's method on the damping (Nocedal & Wright, algorithm 4.3)."""
    levels, axes = np.linalg.eigh(np.where(held[:, None] | held[:, :, None], 0, local.curvature))
    slope = (np.where(held, 0, local.gradient)[:, None] @ axes)[:, 0]
    levels = np.maximum(levels, 0) + 1e-15 * levels[:, -1:] + 1e-30
    damping = np.maximum(np.max(np.abs(slope) / np.reshape(radius, (-1, 1)) - levels, axis=1), 0)
    for _ in range(5):
        parts = slope / (levels + damping[:, None])
        squares, bend = np.sum(parts**2, axis=1), np.sum(parts**2 / (levels + damping[:, None]), axis=1)
        damping = np.maximum(damping + squares / (bend + 1e-300) * (np.sqrt(squares) / radius - 1), 0)
    return np.where(held, 0, -(axes @ (slope / (levels + damping[:, None]))[..., None])[..., 0])


def _gain(local: Local, step: np.ndarray) -> np.ndarray:
    return -np.sum(step * (2 * local.gradient + (local.curvature @ step[..., None])[..., 0]), axis=1)


def descend(
    problem: Problem,
    u: np.ndarray,
    *,
    tolerance: float,
    iterations: int,
    aid: Aid | None = None,
    observed: np.ndarray | None = None,
    frozen: Any = False,
) -> Found:
    """Go on until no step promises to lower the cost by `tolerance`. The `frozen` unknowns stay where they are."""
    box, u = problem.unknowns.coordinates, np.array(u)
    here, frozen = problem.local(u, aid, observed), np.broadcast_to(frozen, u.shape)
    radius, trouble, calm = np.full(len(u), _FIRST_RADIUS), here.status.copy(), np.zeros(len(u), int)
    converged, going = np.zeros(len(u), bool), np.flatnonzero(np.isfinite(here.cost))
    for left in range(iterations, -1, -1):
        local, at = of_members((here, u), going)
        held = frozen[going] | ((at <= box.low) & (local.gradient > 0)) | ((at >= box.high) & (local.gradient < 0))
        promised = _gain(local, _step(local, held, _FIRST_RADIUS))
        stalled = radius[going] < _SMALLEST_RADIUS * problem.rtol
        converged[going] = promised < (np.where(stalled, _STALLED_GAIN, tolerance) if left else tolerance)
        going, local, at, held = of_members((going, local, at, held), ~converged[going] & ~stalled)
        if not going.size or not left:
            break
        step = box.inside(at + _step(local, held, radius[going])) - at
        there = problem.local(at + step, *of_members((aid, observed), going))
        gained, hoped, length = local.cost - there.cost, _gain(local, step), np.linalg.norm(step, axis=1)
        wider = np.where(gained > 0.75 * hoped, np.maximum(2 * length, radius[going]), radius[going])
        poor = (gained <= 0) | (gained < 0.25 * hoped)
        radius[going] = np.where(poor, length / np.where(gained > 0, 2, 4), np.minimum(wider, _LARGEST_RADIUS))
        calm[going] = np.where(there.status == Status.OK, calm[going] + 1, 0)
        trouble[going] = np.where(calm[going] == 0, there.status, trouble[going] * (calm[going] < _CALM_STEPS))
        for old, new in zip((u, *here), (at + step, *there), strict=True):
            old[going[gained > 0]] = new[gained > 0]
    return Found(u, here.cost, converged, trouble)


_adam_update = jax.jit(_ADAM.update)


def roll(problem: Problem, u: np.ndarray, aid: Aid, steps: int) -> np.ndarray:
    """The lowest points on a few steps of Adam, which moves every unknown alike, however small its effect so far."""
    state, best, lowest = _ADAM.init(u), u, np.full(len(u), np.inf)
    for _ in range(steps):
        local = problem.local(u, aid)
        best, lowest = np.where((local.cost < lowest)[:, None], u, best), np.minimum(local.cost, lowest)
        change, state = _adam_update(local.gradient, state)
        u = problem.unknowns.coordinates.inside(
            np.where(np.isfinite(local.cost)[:, None], u + np.asarray(change), best)
        )
    return best
