"""Motion along a surface towards which the rates on both sides point, as Filippov defines it.

The rates there are the mix of both sides' rates that keeps the state on the surface. One surface is followed at a time.
A state that runs out under a fixed withdrawal is the case in which the mix is all of one side.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from jaxeco.integrate.adaptive import AdaptiveStepper
from jaxeco.integrate.records import InitialCondition, SolverState, TrialStep
from jaxeco.integrate.saltation import rate_jumps
from jaxeco.integrate.stepper import Spectrum
from jaxeco.numerics import eigen, precision
from jaxeco.numerics.batched import int32, select, select_lazily
from jaxeco.numerics.linear import irregular
from jaxeco.numerics.nan_safe import gained
from jaxeco.status import Status
from jaxeco.symbolic.layout import Leaves
from jaxeco.symbolic.past import Past

_APPROACH = 0.98  # of the predicted way to a surface: a step that went beyond would be refused
_LEAST_PULL = 0.1  # of the speed of approach, that must be left at the surface; with less, it is never reached
# Per longest step. Any would do, but a weak one mixes the sides over a band that Newton's method does not leap across.
_PULL_WHEN_STEADY = 1e5
_SAME_ROOT = 1e-3  # relative

Sides = Float[Array, " surfaces"]  # those beyond the surface, and 0 for any other comparison


class _Course(NamedTuple):
    """The `sliding` of a solver's state."""

    sides: Sides  # all 0 unless it is sliding
    longest_h: Array
    arrivals: Array


class _Prospect(NamedTuple):
    sides: Sides
    wait: Array  # until it gets there; infinite if no surface that would hold it is near


class _BothSides(NamedTuple):
    """At a point near a surface whose level is negative on the near side. The rates are flat."""

    level: Array
    near: Array
    far: Array
    near_slope: Array  # of the level, under those rates
    far_slope: Array

    def mixed(self, share: Array) -> Array:
        """A side that has no share may be NaN."""
        return jnp.where(
            share <= 0, self.near, jnp.where(share >= 1, self.far, self.near + share * (self.far - self.near))
        )

    @property
    def along(self) -> Array:
        inwards, back = (
            jnp.where(self.near_slope > 0, self.near_slope, 0),
            jnp.where(self.far_slope < 0, -self.far_slope, 0),
        )
        return self.mixed(inwards / jnp.where(inwards > 0, inwards + back, 1))

    @property
    def holds(self) -> Array:
        rounding = precision.eps() ** 0.6 * (self.near_slope - self.far_slope)
        return (rounding > 0) & (self.near_slope >= -rounding) & (self.far_slope <= rounding)


class WithSliding(AdaptiveStepper):
    """Goes in front of a kind. A surface that does not hold the state is left to error control."""

    def _levels(self, t: ArrayLike, z: Leaves) -> Float[Array, " surfaces"]:
        return self.equations.surfaces.levels(self.seen_time(t), self.densities(z), self.constants.params)

    def _slopes(self, t: ArrayLike, z: Leaves, dz: Leaves, dt: float = 1) -> tuple[Array, Array]:
        t = jnp.asarray(t, precision.real())
        return jax.jvp(self._levels, (t, self.states_of(z)), (jnp.full_like(t, dt), self.states_of(dz)))

    def _both_sides(self, sides: Sides, t: ArrayLike, z: Leaves, past: Past | None) -> _BothSides:
        near, far = (self._changed(sides=each, _along=None).rate(t, z, past) for each in (-sides, sides))
        total = lambda values: jnp.sum(jnp.where(sides != 0, sides * values, 0))
        (level, near_slope), (_, far_slope) = (map(total, self._slopes(t, z, rates)) for rates in (near, far))
        return _BothSides(level, ravel_pytree(near)[0], ravel_pytree(far)[0], near_slope, far_slope)

    def _same_surface(self, t: ArrayLike, z: Leaves, levels: Array, chosen: Array) -> Sides:
        """For each comparison that is the `chosen` one over again, whether its level has the same sign or the other."""
        flat, unflatten = ravel_pytree(self.states_of(z))
        one, other = (
            self._slopes(t, z, unflatten(jnp.asarray(irregular(flat.size, phase))), dt=0)[1] for phase in (0, 1)
        )
        factor = one / one[chosen]
        agree = lambda values: jnp.abs(values - factor * values[chosen]) <= precision.eps() ** 0.6 * jnp.abs(one)
        return jnp.where(
            jnp.arange(len(levels)) == chosen, 1, jnp.where(agree(levels) & agree(other), jnp.sign(factor), 0)
        )

    # Rates

    def rate(self, t: ArrayLike, z: Leaves, past: Past | None = None) -> Leaves:
        if self._along is None:
            return super().rate(t, z, past)
        rates = self._both_sides(self._along, t, z, past).along
        integrals = () if self.integral_sizes is None else (rates[self.layout.size :],)
        return (*self.layout.split(rates[: self.layout.size]), *integrals)

    def rate_at(self, state: SolverState, t: Array, z: Leaves) -> Leaves:
        free = super(WithSliding, self._changed(_along=None)).rate_at(state, t, z)
        along = lambda: super(WithSliding, self._changed(_along=state.sliding.sides)).rate_at(state, t, z)
        is_sliding = state.sliding.sides.any()
        return select_lazily(is_sliding, along, free)

    # Steps

    def start(self, initial: InitialCondition) -> SolverState:
        free = _Course(jnp.zeros(self.equations.surfaces.size), jnp.full((), jnp.inf), int32(0))
        yes, no = jnp.asarray(True), jnp.asarray(False)
        return self._after_step(super().start(initial)._replace(sliding=free), yes, has_moved=no)

    def jumps_made(self, state: SolverState) -> Array:
        return state.sliding.arrivals

    def next_h(self, state: SolverState, until: ArrayLike = jnp.inf) -> Array:
        h = super().next_h(state, until)
        return jnp.where(state.sliding.longest_h < h, state.sliding.longest_h, h)

    def attempt(self, state: SolverState, h: Array) -> TrialStep:
        """Every member takes the free step too, so that its digits do not depend on whether a neighbour slides."""
        free, is_sliding = super().attempt(state, h), state.sliding.sides.any()
        rolled = dataclasses.replace(self.method, unrolled=False)
        along = lambda: super(WithSliding, self._changed(_along=state.sliding.sides, method=rolled)).attempt(state, h)
        return select_lazily(is_sliding, along, free)

    def commit(
        self, state: SolverState, trial: TrialStep, take: Array, active: Array, until: ArrayLike = jnp.inf
    ) -> SolverState:
        return self._after_step(super().commit(state, trial, take, active, until), active, has_moved=take)

    def after_jump(self, state: SolverState, jumped: Array) -> SolverState:
        """If it is still on the surface, the next step finds that out."""
        course, was_sliding = state.sliding, jumped & state.sliding.sides.any()
        free = state._replace(
            sliding=select(jumped, _Course(0 * course.sides, jnp.full((), jnp.inf), course.arrivals), course)
        )
        dz = select_lazily(was_sliding, lambda: self.rate_at(free, free.t, free.z), free.dz)
        return super().after_jump(free._replace(dz=dz), jumped)

    def _prospect(self, state: SolverState, active: Array) -> _Prospect:
        t, z, dz, h = state.t, state.z, state.dz, state.h
        onward = lambda wait: (t + wait, jax.tree.map(lambda z, dz: z + wait * dz, z, dz))
        levels, slopes = self._slopes(t, z, dz)
        is_heading = (
            (slopes != 0) & (levels * jnp.sign(slopes) <= 0) & (self._levels(*onward(h)) * jnp.sign(slopes) > 0)
        )
        waits = jnp.where(is_heading & active, jnp.abs(levels / slopes), jnp.inf)

        def held() -> _Prospect:
            first, (then, there) = jnp.argmin(waits), onward(jnp.minimum(waits.min(), h))
            sides = self._same_surface(t, z, levels, first) * jnp.sign(slopes[first])
            both = self._both_sides(sides, then, there, self.past_at(state, there))
            holds = both.holds & (both.near_slope > _LEAST_PULL * jnp.abs(slopes[first]))
            return _Prospect(sides, jnp.where(holds, waits[first], jnp.inf))

        return lax.stop_gradient(select_lazily(jnp.isfinite(waits).any(), held, _Prospect(0 * waits, waits.min())))

    def _after_step(self, state: SolverState, active: Array, *, has_moved: Array) -> SolverState:
        """Go on to a surface that is within reach; and stay on the present one, or leave it."""
        course, was_sliding = state.sliding, state.sliding.sides.any()
        ahead = self._prospect(state, active & ~was_sliding)
        reach = self.constants.rtol * state.h + 1e3 * precision.eps() * jnp.abs(state.t)
        arrives = ahead.wait <= reach
        sides, on = jnp.where(arrives, ahead.sides, course.sides), arrives | (was_sliding & has_moved)
        old = state.t, state.z, state.dz, course.sides
        t, z, dz, sides = select_lazily(on, lambda: self._put_on(state, sides, arrives & has_moved), old)
        longest_h = jnp.where(active, jnp.where(arrives, jnp.inf, _APPROACH * ahead.wait), course.longest_h)
        moved = state._replace(
            t=t, z=z, dz=dz, sliding=_Course(sides, longest_h, course.arrivals + (arrives & has_moved))
        )
        return super().after_jump(moved, arrives & has_moved)

    def _put_on(self, state: SolverState, sides: Sides, is_arrival: Array) -> tuple[Array, Leaves, Leaves, Sides]:
        """Moving along the jump in the rates is what the near side would do, less what sliding would, in the same time.

        So it gives the derivatives their saltation too.
        """
        (z, unflatten), past = ravel_pytree(state.z), self.past_at(state, state.z)
        both = self._both_sides(sides, state.t, state.z, past)
        stays = both.holds | ~state.sliding.sides.any()
        shift = jnp.where(stays, both.level / (both.near_slope - both.far_slope) * (both.far - both.near), 0)
        z = jnp.where(jnp.abs(z + shift) <= 8 * precision.eps() * jnp.abs(z), 0, z + shift)
        dz = self._both_sides(sides, state.t, unflatten(z), past)
        # Once the far side alone does the same, nothing needs to be held, and another surface can be.
        is_free = (dz.far_slope == 0) & ~rate_jumps(
            ravel_pytree(self.rate(state.t, unflatten(z), past))[0], dz.far
        ).any()
        wait = jnp.where(is_arrival, -both.level / lax.stop_gradient(both.near_slope), 0)
        t, z = state.t + gained(wait, jnp.ones_like(wait)), z + gained(wait, dz.along)
        return t, unflatten(z), unflatten(dz.along), jnp.where(stays & ~is_free, sides, 0)

    # Steady states

    @property
    def _has_steady_mix(self) -> bool:
        return not (self.equations.forced or self.equations.reads_time)

    def _steady_mix(self, z: Leaves, past: Past | None = None) -> tuple[_BothSides, Array, Array]:
        """At the nearest surface: the far side's share in rates that draw the state on to it, and how fast they do.

        With that share held between 0 and 1, these rates are continuous, and vanish exactly at the model's equilibria,
        those on the surface included.
        """
        still, plain = self.without_derivatives(), lax.stop_gradient(z)
        levels = still._levels(0.0, plain)
        gradients = jax.jacfwd(lambda z: still._levels(0.0, self.layout.split(z)))(self.flat(plain))
        times = jnp.abs(levels) / (jnp.abs(gradients) @ self.flat(still.turnover(0.0, plain)) + precision.trace())
        sides = still._same_surface(0.0, plain, levels, jnp.argmin(jnp.where(jnp.isnan(times), jnp.inf, times)))
        both, pull = self._both_sides(sides, 0.0, z, past), _PULL_WHEN_STEADY / self.constants.longest_step
        jump = both.near_slope - both.far_slope
        attracts = (jump > 0) & (pull > 0) & jnp.isfinite(both.near + both.far).all()
        share = jnp.where(attracts, (both.near_slope + pull * both.level) / jnp.where(attracts, jump, 1), jnp.nan)
        return both, share, pull

    def rate_when_steady(self, t: ArrayLike, z: Leaves, past: Past | None = None) -> Float[Array, " n"]:
        rates = super().rate_when_steady(t, z, past)
        if not self._has_steady_mix:
            return rates
        both, share, _ = self._steady_mix(z, past)
        return jnp.where(jnp.isnan(share), rates, both.mixed(share))

    def steady_rates(self, z: Array, t: ArrayLike = 0.0) -> tuple[Array, Array]:
        rates, turnover = super().steady_rates(z, t)
        if not self._has_steady_mix:
            return rates, turnover
        both, share, _ = self._steady_mix(self.layout.split(z))
        return rates, turnover + jnp.where((share > 0) & (share < 1), jnp.abs(both.near) + jnp.abs(both.far), 0)

    def _root_off_surface(self, z: Array) -> Array:
        """The exponent that the pull on to a surface adds; minus infinity at a point that is on none."""
        _, share, pull = self._steady_mix(self.layout.split(z))
        return jnp.where((share > 0) & (share < 1), -pull, -jnp.inf)

    def exponents(self, z: Array, size: Array, differentiated: int = 0) -> Spectrum:
        """A displacement off the surface is gone in a finite time, so it has no exponent."""
        if not self._has_steady_mix:
            return super().exponents(z, size, differentiated)
        found = super().exponents(
            z, size, min(differentiated + 1, self.exponent_count(self.equations, z.size)) if differentiated else 0
        )
        added = self._root_off_surface(z)
        gaps = jnp.nan_to_num(jnp.abs(found.roots - added), nan=jnp.inf, posinf=jnp.inf)
        is_off = (jnp.arange(len(gaps)) == jnp.argmin(gaps)) & (gaps < _SAME_ROOT * -added)
        return found._replace(roots=eigen.rightmost_first(jnp.where(is_off, jnp.nan, found.roots)))

    def exponents_status(self, z: Array, size: Array, spectrum: Spectrum) -> Array | Status:
        if self._has_steady_mix:  # what is checked is the spectrum with the pull's root in it
            first = jnp.fmax(spectrum.roots[0].real, self._root_off_surface(z))
            spectrum = spectrum._replace(roots=spectrum.roots.at[0].set(first))
        return super().exponents_status(z, size, spectrum)
