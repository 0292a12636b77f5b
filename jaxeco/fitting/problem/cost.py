"""The cost of a batch of guesses, with its slope and its curvature.

The cost is minus twice the log likelihood at the likeliest sigma, plus the priors' penalty. With one sigma and no
priors it is `n log(sum of squares)` plus a constant, so its minima are those of least squares.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeco.dynamics.trajectories.stepping import Run
from jaxeco.fitting.problem.design import Design
from jaxeco.fitting.problem.noise import Noise
from jaxeco.fitting.problem.nudging import Guide, knots_of
from jaxeco.fitting.problem.predictions import Aim, Course, Hit, volley
from jaxeco.fitting.problem.priors import Penalty
from jaxeco.fitting.problem.unknowns import Unknowns
from jaxeco.integrate.stepper import Method
from jaxeco.numerics import precision
from jaxeco.status import Status
from jaxeco.system import Model
from jaxeco.system.members import gather

# Residuals within this many tolerances of the solver are its own noise, and not worth reducing.
_SOLVER_NOISE = 100.0
# While searching, a prediction this far in logs below every observation counts as no worse for being lower still.
_HOPELESS = 200.0
# Guesses are costed in parts whose derivatives take about this much memory.
_PART_BYTES = 1 << 27


class Aid(NamedTuple):
    """What makes a search easier. Each is one number, or one per guess."""

    gain: Any = 0.0  # of the steering, per length of the experiment
    horizon: Any = 1.0  # the share of each experiment's length that counts


class Local(NamedTuple):
    """About each guess, the cost is `cost + 2 gradient . step + step . curvature . step`."""

    cost: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    status: np.ndarray

    def idle(self, curvature: float) -> np.ndarray:
        """Which unknowns bend the cost by less than this."""
        return np.diagonal(self.curvature, axis1=1, axis2=2) < curvature


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    design: Design
    unknowns: Unknowns
    noise: Noise
    method: Method
    rtol: float
    atol: float
    most_steps: int

    @cached_property
    def penalty(self) -> Penalty:
        return Penalty.of(self.unknowns.priors)

    @cached_property
    def knots(self) -> np.ndarray:
        return knots_of(self.model.traced.equations, self.design)

    @cached_property
    def courses(self) -> list[Course]:
        members, _ = gather(self.model, None, None, rtol=self.rtol, atol=self.atol)
        member = jax.tree.map(lambda leaf: leaf[0], members)
        slots, steps, logged, impatient = jax.device_put(
            (self.unknowns.slots.astype(np.int32), np.int32(self.most_steps), np.bool_(self.noise.logged), np.False_)
        )

        def course(given: Any, times: Any, knots: Any) -> Course:
            run = Run(member._replace(overridden=given), times, steps, impatient)
            return jax.device_put(Course(run, slots, logged, Guide(times, knots)))

        return list(map(course, self.unknowns.overridden, self.design.times, self.knots))

    @property
    def floor(self) -> float:
        """The least sigma, as a share of the size of the data."""
        return min(_SOLVER_NOISE * self.rtol, 1e-2)

    def aims(self, u: Any, times: np.ndarray, gain: Any = 0.0) -> Aim:
        """With leading axes of guesses and experiments."""
        spans, shape = np.ptp(self.design.times, axis=1), (len(u), len(self.design.experiments))
        gains = np.broadcast_to(np.reshape(gain, (-1, 1)) / np.where(spans > 0, spans, np.inf), shape)
        parts = (
            self.unknowns.values(u),
            self.unknowns.slopes(u),
            np.broadcast_to(times, (*shape, times.shape[-1])),
            gains,
        )
        return Aim(*(part.astype(precision.real()) for part in parts))

    def shoot(self, u: np.ndarray, times: np.ndarray, gain: Any = 0.0) -> Hit:
        return volley(self.method, self.design.observables, self.courses, self.aims(u, times, gain))

    def predict(self, u: np.ndarray, aid: Aid | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each guess: a prediction per observation, its derivatives, whether it counts, and the status."""
        design, index = self.design, self.unknowns.index
        gain, horizon = aid or Aid()
        ends = design.times[:, -1] - (1 - np.reshape(horizon, (-1, 1))) * np.ptp(design.times, axis=1)
        predicted, by_slot, status = self.shoot(u, np.minimum(design.times, ends[..., None]), gain)
        at = (slice(None), design.experiment, design.moment, design.observable)
        predicted, by_slot = predicted[at], by_slot[at]
        derivatives = np.zeros((*predicted.shape, u.shape[1] + 1))  # the spare last column takes the fixed slots
        derivatives[:, np.arange(design.values.size)[:, None], index[design.experiment]] = by_slot
        if aid is not None and self.noise.logged:
            lowest = np.log(self.noise.limits) - _HOPELESS
            predicted = np.where((status == Status.OK).all(axis=1)[:, None], np.fmax(predicted, lowest), np.nan)
            derivatives[predicted == lowest] = 0
        derivatives[predicted == -np.inf] = 0
        used = np.broadcast_to(design.time <= ends[:, design.experiment], predicted.shape)
        return predicted, derivatives[..., :-1], used, status.max(axis=1)

    def linearise(
        self, u: np.ndarray, aid: Aid | None = None, observed: np.ndarray | None = None, sigma: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The cost, residuals in standard deviations with the priors' last, minus their derivatives, and the status."""
        observed, coordinates = self.design.values if observed is None else observed, self.unknowns.coordinates
        predicted, derivatives, used, status = self.predict(u, aid)
        values = coordinates.values(u)
        with np.errstate(all="ignore"):  # a run that failed is NaN throughout
            sigma = self.noise.likeliest(predicted, observed, used, self.floor) if sigma is None else sigma
            residuals, weights = (np.where(used, part, 0) for part in self.noise.scoring(predicted, observed, sigma))
            pulls, stiffness = self.penalty.residuals(values), self.penalty.slopes(values) * coordinates.slopes(u)
            cost = np.sum(pulls**2, 1) - 2 * np.sum(self.noise.log_density(predicted, observed, sigma), 1, where=used)
            rows = np.where(weights[..., None] == 0, 0, weights[..., None] * derivatives)
        rows = np.concatenate([rows, stiffness[:, None] * np.eye(u.shape[1])], axis=1)
        return cost, np.concatenate([residuals, pulls], axis=1), rows, status

    def local(self, u: np.ndarray, aid: Aid | None = None, observed: np.ndarray | None = None) -> Local:
        """A guess whose run fails costs infinitely much, and has no slope."""
        if len(u) > 1 and len(u) * self.design.values.size * u.shape[1] * 8 > _PART_BYTES:
            halves = slice(len(u) // 2), slice(len(u) // 2, None)
            parts = [self.local(u[half], *of_members((aid, observed), half)) for half in halves]
            return Local(*map(np.concatenate, zip(*parts, strict=True)))
        cost, residuals, rows, status = self.linearise(u, aid, observed)
        with np.errstate(all="ignore"):
            gradient, curvature = -(residuals[:, None] @ rows)[:, 0], rows.swapaxes(1, 2) @ rows
            failed = (status != Status.OK) | ~np.isfinite(cost + gradient.sum(axis=1) + curvature.sum(axis=(1, 2)))
        cost[failed], gradient[failed], curvature[failed] = np.inf, 0, 0
        return Local(cost, gradient, curvature, status)


def of_members(tree: Any, members: Any) -> Any:
    """Arguments that have an item per guess, or one for all, cut down to some guesses."""
    return jax.tree.map(lambda leaf: leaf[members] if np.ndim(leaf) else leaf, tree)
