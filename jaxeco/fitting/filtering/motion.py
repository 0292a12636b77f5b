"""How the filter's state moves: a model's states, in logs where they are abundances, and then its Gaussian environment.

The environment is held in standard deviations from its mean, as a run holds it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.integrate.noise.correlation import mixer
from jaxeco.integrate.noise.environments import GaussianProcess
from jaxeco.numerics import precision
from jaxeco.symbolic.graph import Graph
from jaxeco.symbolic.layout import Leaves
from jaxeco.system.equations import Equations
from jaxeco.system.noise.sources import Gaussian

_LARGEST_INLINE = 8  # rows of a matrix; beyond it, the library's product repays the call

State = Float[Array, " w"]


class Belief(NamedTuple):
    """A normal distribution of the state."""

    mean: State
    covariance: Float[Array, "w w"]


@dataclass(frozen=True)
class FilterForm:
    """What shapes a compiled filter."""

    equations: Equations
    in_logs: tuple[bool, ...]  # for each entry of the model's state; all that a run steps in logs, and maybe more
    is_amount: tuple[bool, ...]  # whether it cannot be negative


class Motion:
    """For one member. `added` is the sd, over a unit of time, of the white noise that is added to each entry's log."""

    def __init__(self, form: FilterForm, params: Leaves, start: Float[Array, " n"], added: Float[Array, " n"]) -> None:
        self.equations, self.in_logs, self.params, self._added = form.equations, np.array(form.in_logs), params, added
        self._noise, self._size = self.equations.noise, len(form.in_logs)
        self._more_logs = self.in_logs & ~self.equations.is_log
        self._start, self._sign = start, jnp.where(self.in_logs, jnp.sign(start), 1)
        self._variables: list[GaussianProcess] = []
        if (noise := self._noise) is not None:
            for source, shape in zip(noise.environment.sources.values(), noise.environment.layout.shapes, strict=True):
                assert isinstance(source, Gaussian)
                self._variables.append(GaussianProcess(source, partial(noise.value, p=params), shape))
        self._scores = sum(variable.size for variable in self._variables)
        self.is_relative = np.append(self.in_logs, np.ones(self._scores, bool))  # whether 1 is its natural size
        self.is_amount = np.pad(form.is_amount, (0, self._scores))

    # Coordinates

    def _coordinates(self, x: Array) -> Array:
        logs = jnp.log(jnp.maximum(jnp.abs(jnp.where(self.in_logs & (self._sign != 0), x, 1)), precision.tiny()))
        return jnp.where(self.in_logs, logs, x)

    def _by_variable(self, flat: Array) -> list[tuple[GaussianProcess, Array]]:
        ends = np.cumsum([0, *(variable.size for variable in self._variables)])
        return [(variable, flat[ends[i] : ends[i + 1]]) for i, variable in enumerate(self._variables)]

    def _joined(self, leaves: list[Array]) -> Array:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)])

    def params_at(self, w: State) -> Leaves:
        """With the environment's values."""
        values = tuple(each.value(own.reshape(each.shape)) for each, own in self._by_variable(w[self._size :]))
        return self.params if self._noise is None else self._noise.with_environment(self.params, values)

    def _stepping(self, w: State) -> Leaves:
        """The coordinates of a run."""
        own = w[: self._size]
        z = jnp.where(self._more_logs, self._sign * jnp.exp(jnp.where(self._more_logs, own, 0)), own)
        return self.equations.states.split(z)

    def _densities(self, w: State) -> Leaves:
        split = self.equations.states.split
        return self.equations.densities(self._stepping(w), split(self._sign), split(jnp.ones(self._size, bool)))

    def densities_and_logs(self, w: State) -> tuple[Array, Array]:
        """The log of a zero is minus infinity, without a slope."""
        x = self.equations.states.join(self._densities(w))
        is_positive = jnp.where(self.in_logs, self._sign > 0, x > 0)
        logs = jnp.where(self.in_logs, w[: self._size], jnp.log(jnp.where(is_positive & ~self.in_logs, x, 1)))
        return x, jnp.where(is_positive, logs, jnp.where(x == 0, -jnp.inf, jnp.nan))

    def first(self) -> Belief:
        """The states start exactly where they are said to, and the environment from its stationary law."""
        drawn = lambda normal: self._joined([each.first(own) for each, own in self._by_variable(normal)])
        factor = jnp.pad(_matrix_of(drawn, self._scores), ((self._size, 0), (0, 0)))
        return Belief(jnp.pad(self._coordinates(self._start), (0, self._scores)), _product(factor, factor.T))

    # Motion

    def _field(self, t: Array, w: State) -> tuple[Array, Array]:
        """The densities, and the rates of a run's coordinates."""
        equations, states, x = self.equations, self.equations.states, self._densities(w)
        shortfalls = equations.shortfalls(self._stepping(w), states.split(self._sign))
        rates = states.join(equations.field(t, x, self.params_at(w), None, shortfalls=shortfalls))
        return states.join(x), jnp.where(self._sign == 0, 0, rates)

    def _white_strengths(self, t: Array, w: State) -> Array:
        """Of the model's own white noise, in the filter's coordinates."""
        if self._noise is None or self._noise.diffusion is None:
            return jnp.zeros(self._size)
        x, join = self.equations.lifted(self._densities(w)), self.equations.states.join
        strengths = join(self._noise.diffusion.strengths(t, x, self.params_at(w), self.equations.logged))
        return jnp.where(self._sign == 0, 0, strengths / jnp.where(self._more_logs, join(x), 1))

    def _added_variances(self, w: State) -> Float[Array, "w w"]:
        sds = self._added * jnp.where(self.in_logs, self._sign != 0, w[: self._size])
        return jnp.diag(jnp.pad(sds**2, (0, self._scores)))

    def rates(self, t: Array, belief: Belief) -> Belief:
        """In continuous time. The mean follows the rates, and the covariance their linearisation about it."""
        timescales = self._joined([jnp.broadcast_to(each.timescale, each.shape) for each in self._variables])

        def drift(w: State) -> tuple[State, State]:
            x, rates = self._field(t, w)
            of_log = rates / jnp.where(self._more_logs, x, 1) - self._white_strengths(t, w) ** 2 / 2  # by Ito's rule
            return (jnp.append(jnp.where(self._more_logs, of_log, rates), -w[self._size :] / timescales),) * 2

        jacobian, rates = jax.jacfwd(drift, has_aux=True)(belief.mean)
        carried, inflow = _product(jacobian, belief.covariance), self._added_variances(belief.mean)
        if self._variables:
            pace = jnp.pad(jnp.sqrt(2 / timescales), (self._size, 0))
            inflow += pace[:, None] * self.first().covariance * pace
        if self._noise is not None and (diffusion := self._noise.diffusion) is not None:
            count, noisy = int(diffusion.noisy.sum()), np.flatnonzero(diffusion.noisy)
            mixing = _matrix_of(mixer(self._noise.value(diffusion.source.correlation, self.params), count), count)
            factor = self._white_strengths(t, belief.mean)[noisy, None] * mixing
            inflow += _carried(jnp.eye(rates.size)[:, noisy], _product(factor, factor.T))
        return Belief(rates, carried + carried.T + inflow)

    def after_step(self, t: Array, belief: Belief) -> Belief:
        """Of a map."""

        def following(w: State, normal: Array) -> tuple[State, State]:
            x, change = self._field(t, w)
            growth = jnp.log(jnp.where(self._more_logs, (x + change) / jnp.where(self._more_logs, x, 1), 1))
            pairs = zip(self._by_variable(w[self._size :]), self._by_variable(normal), strict=True)
            scores = [each.after(old.reshape(each.shape), new, jnp.ones(())) for (each, old), (_, new) in pairs]
            return (jnp.append(w[: self._size] + jnp.where(self._more_logs, growth, change), self._joined(scores)),) * 2

        (by_state, by_shock), mean = jax.jacfwd(following, (0, 1), has_aux=True)(belief.mean, jnp.zeros(self._scores))
        return Belief(
            mean, _carried(by_state, belief.covariance) + _product(by_shock, by_shock.T) + self._added_variances(mean)
        )

    def after_pulse(self, effect: Graph, t: Array, belief: Belief) -> Belief:
        events, join = self.equations.events, self.equations.states.join
        assert events is not None

        def pulsed(w: State) -> tuple[State, State]:
            x = self._densities(w)
            # A log changes by a difference, so that one below the range of the densities keeps its place.
            change = self._coordinates(events.after(effect, t, x, self.params_at(w))) - self._coordinates(join(x))
            return (w + jnp.pad(change, (0, self._scores)),) * 2

        jacobian, mean = jax.jacfwd(pulsed, has_aux=True)(belief.mean)
        return Belief(mean, _carried(jacobian, belief.covariance))


def _product(left: Array, right: Array) -> Array:
    """Of two matrices. XLA compiles a loop as one kernel only if it calls no library, as it does for `@`."""
    return left @ right if len(right) > _LARGEST_INLINE else jnp.sum(left[:, :, None] * right, axis=1)


def _carried(jacobian: Array, covariance: Array) -> Array:
    return _product(_product(jacobian, covariance), jacobian.T)


def _matrix_of(linear: Callable[[Array], Array], size: int) -> Float[Array, "size size"]:
    return jax.vmap(linear, out_axes=1)(jnp.eye(size))
