"""Take a batch of guesses downhill, each at its own pace: by Adam, and by Gauss-Newton steps in a trust region."""

from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array

from jaxeco.execution.kept_programs import kept_call
from jaxeco.fitting.problem.cost import Problem, QuadraticCost, Smoothing, of_guesses, put_guesses
from jaxeco.status import Status

# In coordinates, where 1 is a factor of e. Longer steps land on plateaus, from which there is no way back.
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 3.0
# Where no step longer than this many tolerances of the solver goes downhill, the solver's noise has been reached.
_SMALLEST_RADIUS = 10.0
# The region shrinks if the cost falls by less than the first share of what was promised, and may grow if by more
# than the second (Nocedal & Wright, algorithm 4.1).
_POOR_SHARE, _GOOD_SHARE = 0.25, 0.75
# A guess that has stalled is at a minimum if its cost could fall by less than this: a tenth of a standard error.
_STALLED_FALL = 1e-2
# After this many steps without another, a failed run is no longer in the way.
_FAILURE_MEMORY = 5
_DAMPING_ITERATIONS = 5  # a step need only come near the edge of its region
_ADAM = optax.adam(0.25, b1=0.7, b2=0.9)  # short memories, since the slope changes by orders of magnitude


class Minima(NamedTuple):
    """Where the descent of each guess ended."""

    u: np.ndarray
    cost: np.ndarray
    converged: np.ndarray
    last_failure: np.ndarray  # the status of the last run that failed, if that was one of the last few


def descend(
    problem: Problem,
    u: np.ndarray,
    *,
    tolerance: float,
    iterations: int,
    smoothing: Smoothing | None = None,
    observed: np.ndarray | None = None,
    frozen: np.ndarray | bool = False,
) -> Minima:
    """Go on until no step promises to lower the cost by `tolerance`. The `frozen` unknowns stay where they are."""
    box, u = problem.unknowns.coordinates, np.array(u)
    frozen = np.broadcast_to(frozen, u.shape)
    current = problem.quadratic(u, smoothing, observed)
    radius = np.full(len(u), _FIRST_RADIUS)
    last_failure, steps_since_failure = current.status.copy(), np.zeros(len(u), int)
    converged = np.zeros(len(u), bool)
    going = np.flatnonzero(np.isfinite(current.cost))
    for iterations_left in range(iterations, -1, -1):
        here, at = of_guesses((current, u), going)
        against_bound = ((at <= box.low) & (here.gradient > 0)) | ((at >= box.high) & (here.gradient < 0))
        held = frozen[going] | against_bound
        stalled = radius[going] < _SMALLEST_RADIUS * problem.rtol
        negligible = np.where(stalled, _STALLED_FALL, tolerance) if iterations_left else tolerance
        converged[going] = _promised_fall(here, _step(here, held, _FIRST_RADIUS)) < negligible
        going, here, at, held = of_guesses((going, here, at, held), ~converged[going] & ~stalled)
        if not going.size or not iterations_left:
            break

        step = box.inside(at + _step(here, held, radius[going])) - at
        there = problem.quadratic(at + step, *of_guesses((smoothing, observed), going))
        fall = here.cost - there.cost
        radius[going] = _next_radius(radius[going], np.linalg.norm(step, axis=1), fall, _promised_fall(here, step))
        failed = there.status != Status.OK
        steps_since_failure[going] = np.where(failed, 0, steps_since_failure[going] + 1)
        remembered = np.where(steps_since_failure[going] < _FAILURE_MEMORY, last_failure[going], Status.OK)
        last_failure[going] = np.where(failed, there.status, remembered)
        accepted = fall > 0
        put_guesses((u, *current), going[accepted], of_guesses((at + step, *there), accepted))
    return Minima(u, current.cost, converged, last_failure)


def _step(here: QuadraticCost, held: np.ndarray, radius: float | np.ndarray) -> np.ndarray:
    """The best step no longer than `radius`, by Newton's method on the damping (Nocedal & Wright, algorithm 4.3)."""
    curvatures, axes = np.linalg.eigh(np.where(held[:, None] | held[:, :, None], 0, here.curvature))
    slopes = (np.where(held, 0, here.gradient)[:, None] @ axes)[:, 0]
    # Lifted above rounding and above zero, so that they can be divided by.
    curvatures = np.maximum(curvatures, 0) + 1e-15 * curvatures[:, -1:] + 1e-30
    damping = np.maximum(np.max(np.abs(slopes) / np.reshape(radius, (-1, 1)) - curvatures, axis=1), 0)
    for _ in range(_DAMPING_ITERATIONS):
        damped = curvatures + damping[:, None]
        squares = (slopes / damped) ** 2
        length_squared, shrinkage = np.sum(squares, axis=1), np.sum(squares / damped, axis=1)
        excess = np.sqrt(length_squared) / radius - 1
        damping = np.maximum(damping + length_squared / (shrinkage + 1e-300) * excess, 0)
    along_axes = slopes / (curvatures + damping[:, None])
    return np.where(held, 0, -(axes @ along_axes[..., None])[..., 0])


def _promised_fall(here: QuadraticCost, step: np.ndarray) -> np.ndarray:
    return -np.sum(step * (2 * here.gradient + (here.curvature @ step[..., None])[..., 0]), axis=1)


def _next_radius(radius: np.ndarray, length: np.ndarray, fall: np.ndarray, promised: np.ndarray) -> np.ndarray:
    is_poor = (fall <= 0) | (fall < _POOR_SHARE * promised)
    is_good = fall > _GOOD_SHARE * promised
    shrunk = length / np.where(fall > 0, 2, 4)
    grown = np.where(is_good, np.maximum(2 * length, radius), radius)
    return np.where(is_poor, shrunk, np.minimum(grown, _LARGEST_RADIUS))


def _adam_update(gradient: Array, state: optax.OptState) -> tuple[optax.Updates, optax.OptState]:
    return _ADAM.update(gradient, state)


def adam(problem: Problem, u: np.ndarray, smoothing: Smoothing, steps: int) -> np.ndarray:
    """The lowest points on a few steps of Adam, which moves every unknown alike, however small its effect so far."""
    state = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(_ADAM.init, u))
    best, lowest = u, np.full(len(u), np.inf)
    for _ in range(steps):
        here = problem.quadratic(u, smoothing)
        best = np.where((here.cost < lowest)[:, None], u, best)
        lowest = np.minimum(here.cost, lowest)
        change, state = kept_call(_adam_update, (), here.gradient, state)
        moved = np.where(np.isfinite(here.cost)[:, None], u + np.asarray(change), best)
        u = problem.unknowns.coordinates.inside(moved)
    return best
