"""A state that is used up at a power below one of itself reaches zero in a finite time, and stays there."""

import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from jaxeco.integrate.adaptive import AdaptiveStepper
from jaxeco.integrate.extinction import DEAD
from jaxeco.integrate.records import SolverState, TrialStep
from jaxeco.numerics import precision
from jaxeco.numerics.batched import select_lazily
from jaxeco.numerics.nan_safe import gained
from jaxeco.symbolic.layout import Leaves
from jaxeco.symbolic.past import Past


class WithRunningOut(AdaptiveStepper):
    """Goes in front of a kind. Relative error control alone would take ever shorter steps towards that time."""

    def rate(self, t: ArrayLike, z: Leaves, past: Past | None = None) -> Leaves:
        rates = super().rate(t, z, past)
        in_logs = self.layout.split(self.equations.may_run_out & self.equations.is_log)
        own = (
            jnp.where(leaf < DEAD / 2, 0, rate) if log.any() else rate
            for leaf, rate, log in zip(z, rates, in_logs, strict=False)
        )
        return (*own, *rates[len(in_logs) :])

    def commit(
        self, state: SolverState, trial: TrialStep, take: Array, active: Array, until: ArrayLike = jnp.inf
    ) -> SolverState:
        moved, is_log = super().commit(state, trial, take, active, until), self.equations.is_log
        z, dz = self.flat(moved.z), lax.stop_gradient(self.flat(moved.dz))
        instant = precision.eps() ** 0.7 * (jnp.abs(moved.t) + moved.first_h)
        left, was_falling = jnp.where(is_log, 1, z), self.flat(state.dz) < 0
        runs_out = take & self.equations.may_run_out & was_falling & (left > 0) & (left < -dz * instant)

        def emptied() -> tuple[Leaves, Leaves]:
            """What it would still have given the others is nothing in their values, but counts in the derivatives."""
            flat, unflatten = ravel_pytree(moved.z)
            empty = lambda flat: unflatten(flat.at[: z.size].set(jnp.where(runs_out, DEAD * is_log, flat[: z.size])))
            rates, first = self.rate_at(moved, moved.t, empty(flat)), jnp.argmax(runs_out)
            wait = jnp.where(runs_out.any(), -z[first] / jnp.where(runs_out.any(), dz[first], 1), 0)
            return empty(flat + gained(wait, ravel_pytree(moved.dz)[0] - ravel_pytree(rates)[0])), rates

        leaves, rates = select_lazily(runs_out.any(), emptied, (moved.z, moved.dz))
        return moved._replace(z=leaves, dz=rates)
