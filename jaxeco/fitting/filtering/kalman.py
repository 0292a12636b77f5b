"""One experiment through the continuous-discrete extended Kalman filter (Jazwinski 1970, section 8.3).

Between counts, the mean and the covariance follow the model and its linearisation. Each count is then compared with its
forecast, and draws the mean towards itself. It is exact where the rates are linear in the logs, as Gompertz's are.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxeco.fitting.filtering.motion import Belief, FilterForm, Motion
from jaxeco.fitting.problem.predictions import Observables
from jaxeco.integrate import runge_kutta
from jaxeco.integrate.step_control import error_ratio, step_factor
from jaxeco.numerics import precision
from jaxeco.numerics.batched import directional, int32, nan_unless, select
from jaxeco.status import Status
from jaxeco.system.schedules import slack

_FIRST_STEP = 0.01  # of the run's length
_FEWEST_STEPS = 64  # of a run whose rates read the time
# A variance's error counts as if its sd were at least this share of the entry's size, since it starts from nothing.
_LEAST_SD = 0.01
# A count may take an abundance that is not filtered in logs down to this share of its forecast, and never through zero.
_LOWEST_SHARE = 0.05


class FilterSetup(NamedTuple):
    """What every guess shares in one experiment."""

    slots: Int[Array, " slots"]  # the entries to differentiate by
    logged: Bool[Array, ""]  # whether counts are compared in logs
    # Which entry of the values is the sd of each observable's errors, and of the noise that is added to each state.
    sigma_of: Int[Array, " observables"]
    added_of: Int[Array, " n"]  # -1 for none
    rtol: Array
    most_steps: Array


class FilterInputs(NamedTuple):
    """What one guess brings. The first row is at the start, and replicates are further rows at the same time."""

    values: Float[Array, "*batch entries"]  # the parameters, the starting values and the sizes of the noise
    slopes: Float[Array, "*batch slots"]
    times: Float[Array, "*batch rows"]  # NaN for a row that only fills the shape
    levels: Float[Array, "*batch rows observables"]  # what was counted, or its log; NaN for nothing
    is_limit: Bool[Array, "*batch rows observables"]  # the count was only known to lie below this level
    simulates: Bool[Array, " *batch"]  # the levels are standard normal numbers, from which counts are made up


class Forecasts(NamedTuple):
    """Of each count, from all those before it. Along the first axis are the true value's mean and variance."""

    values: Float[np.ndarray | Array, "*batch 2 rows observables"]
    derivatives: Float[np.ndarray | Array, "*batch 2 rows observables slots"]
    status: Int[np.ndarray | Array, " *batch"]


class _FilterState(NamedTuple):
    t: Array
    belief: Belief
    h: Array
    steps: Array
    pulsed_until: Array  # the pulses up to this time have acted


def forecasts_with_derivatives(
    form: FilterForm, observables: Observables, setup: FilterSetup, guess: FilterInputs
) -> Forecasts:
    directions = jnp.where(setup.slots[:, None] == jnp.arange(guess.values.size), guess.slopes[:, None], 0)
    run = lambda values: forecasts(form, observables, setup, guess._replace(values=values))
    values, derivatives, status = directional(run, guess.values, directions)
    return Forecasts(values, jnp.moveaxis(derivatives, 0, -1), status)


def forecasts(
    form: FilterForm, observables: Observables, setup: FilterSetup, guess: FilterInputs
) -> tuple[Float[Array, "2 rows observables"], Array]:
    equations, values, t0 = form.equations, guess.values, guess.times[0]
    start = values[equations.params.size :][: equations.states.size]
    motion = Motion(
        form, equations.params.split(values), start, jnp.where(setup.added_of < 0, 0, values[setup.added_of])
    )
    span = jnp.nanmax(guess.times) - t0
    longest = span / _FEWEST_STEPS if equations.reads_time else span

    def one_row(state: _FilterState, row: tuple[Array, Array, Array]) -> tuple[_FilterState, Array]:
        until, levels, is_limit = row
        is_short = lambda state: (state.t < until) & (state.steps < setup.most_steps) & _is_sound(state)
        state = lax.while_loop(is_short, lambda state: _advanced(motion, state, until, longest, setup.rtol), state)
        counts = _Sample(levels, is_limit, values[setup.sigma_of] ** 2, setup.logged, guess.simulates)
        unchanged = lambda: (state.belief, jnp.zeros((2, len(observables))))
        belief, found = lax.cond(jnp.isnan(until), unchanged, lambda: _updated(motion, observables, state, counts))
        return state._replace(belief=belief), found

    first = _FilterState(t0, motion.first(), _FIRST_STEP * longest, int32(0), t0 - 2 * slack(t0) - precision.tiny())
    end, found = lax.scan(one_row, first, (guess.times, guess.levels, guess.is_limit))
    status = jnp.where(
        _is_sound(end), jnp.where(end.t < jnp.nanmax(guess.times), Status.MAX_STEPS, Status.OK), Status.NOT_FINITE
    )
    return found.swapaxes(0, 1) * nan_unless(status == Status.OK), int32(status)


def _is_sound(state: _FilterState) -> Array:
    is_stuck = state.t + state.h <= state.t
    return jnp.isfinite(state.belief.mean.sum() + state.belief.covariance.sum()) & ~(is_stuck & (state.steps > 0))


# Between counts


def _advanced(motion: Motion, state: _FilterState, until: Array, longest: Array, rtol: Array) -> _FilterState:
    """By one step, after any pulse that is due. As in a run, a count at the time of a pulse comes before it."""
    events, t, belief = motion.equations.events, state.t, state.belief
    if events is not None:
        after = lambda t: [each.after(t, events.named(motion.params), for_ever=False) for each in events.schedules]
        for effect, time in zip(events.timed_effects, after(state.pulsed_until), strict=False):
            pulse = partial(motion.after_pulse, effect, t)
            belief = lax.cond(time <= t + slack(t), pulse, lambda belief: belief, belief)
        state = state._replace(belief=belief, pulsed_until=lax.stop_gradient(t + slack(t)))
        due = jnp.min(jnp.array(after(state.pulsed_until)))
        until = jnp.where(due < until - slack(until), due, until)
    if motion.equations.is_discrete:
        return state._replace(t=t + 1, belief=motion.after_step(t, belief), steps=state.steps + 1)
    arrives = until - t <= state.h
    h, tableau = jnp.where(arrives, until - t, state.h), runge_kutta.dopri8()
    step = runge_kutta.rolled_step(tableau, lambda t, own: motion.rates(t, Belief(*own)), t, belief, None, h)
    new = Belief(*step.z)
    ratio = error_ratio(step.errors[0], new, _tolerance(motion, belief, new, rtol), rtol)
    wanted = lax.stop_gradient(h) * step_factor(ratio, tableau.order)
    wanted = jnp.minimum(jnp.where(arrives & (ratio <= 1), jnp.maximum(wanted, state.h), wanted), longest)
    t, belief = select(ratio <= 1, (jnp.where(arrives, until, t + h), new), (t, belief))
    return state._replace(t=t, belief=belief, h=lax.stop_gradient(wanted), steps=state.steps + 1)


def _tolerance(motion: Motion, old: Belief, new: Belief, rtol: Array) -> Belief:
    old, new = lax.stop_gradient((old, new))
    size = jnp.where(motion.is_relative, 1, jnp.maximum(jnp.abs(old.mean), jnp.abs(new.mean)))
    sd = jnp.sqrt(jnp.maximum(jnp.abs(jnp.diag(old.covariance)), jnp.abs(jnp.diag(new.covariance))))
    spread = sd + _LEAST_SD * size
    of_mean = rtol * (size + jnp.where(motion.is_relative, 0, sd)) + 4 * precision.eps() * jnp.abs(old.mean)
    return Belief(of_mean + precision.tiny(), rtol * jnp.outer(spread, spread) + precision.tiny())


# At a count


class _Sample(NamedTuple):
    """One row of counts."""

    levels: Array
    is_limit: Array
    variances: Array  # of their errors
    logged: Array
    simulates: Array


def _updated(
    motion: Motion, observables: Observables, state: _FilterState, counts: _Sample
) -> tuple[Belief, Float[Array, "2 observables"]]:
    """The counts are taken one by one, on a single linearisation, which is the same as taking them together."""

    def observed(w: Array) -> tuple[Array, Array]:
        x, logs = motion.densities_and_logs(w)
        own = [o.along(counts.logged, state.t[None], x[None], logs[None], motion.params_at(w)) for o in observables]
        return (jnp.concatenate(own),) * 2

    prior = state.belief.mean
    slopes, expected = jax.jacfwd(observed, has_aux=True)(prior)

    def one_count(belief: Belief, own: tuple[Array, ...]) -> tuple[Belief, Array]:
        slope, at_prior, level, is_limit, error_variance = own
        forecast, link = at_prior + jnp.sum(slope * (belief.mean - prior)), jnp.sum(belief.covariance * slope, axis=1)
        variance = jnp.sum(slope * link)
        total, is_counted = variance + error_variance, ~jnp.isnan(level)
        level = jnp.where(is_counted, level, 0)
        surprise = jnp.where(counts.simulates, level * jnp.sqrt(total), level - forecast)
        # A zero only pulls a forecast down to its limit, and leaves it no surer.
        surprise = jnp.where(is_counted & ~(is_limit & (surprise > 0)) & jnp.isfinite(forecast), surprise, 0)
        learnt = jnp.where(is_counted & ~is_limit, jnp.outer(link, link) / total, 0)
        return Belief(belief.mean + link * surprise / total, belief.covariance - learnt), jnp.stack(
            [forecast, variance]
        )

    belief, found = lax.scan(one_count, state.belief, (slopes, expected, *counts[:3]))
    stays_positive = counts.logged & ~motion.is_relative & motion.is_amount & (prior > 0)
    return belief._replace(
        mean=jnp.where(stays_positive, jnp.maximum(belief.mean, _LOWEST_SHARE * prior), belief.mean)
    ), found.T
