"""A stage that lasts until its members have grown by a fixed amount."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import legendre

from jaxeco.errors import InputError
from jaxeco.symbolic.tracing import Named, required_arguments

# Gauss-Legendre panels over the stage. These meet the cycles of Bonsall & Holt (2003) to about 1e-9.
_PANELS, _NODES = 12, 8


def _quadrature() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ages in [0, 1], their weights, and for one panel the matrix that integrates up to each of its nodes."""
    nodes, weights = legendre.leggauss(_NODES)
    basis = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    partial = legendre.legval(nodes, legendre.legint(basis, lbnd=-1)).T
    return (np.arange(_PANELS)[:, None] + (nodes + 1) / 2) / _PANELS, weights / (2 * _PANELS), partial / (2 * _PANELS)


class ThresholdStage:
    """A juvenile stage that ends when the growth since recruitment adds up to a threshold.

    List it in `Model(stages=...)`. The model gains three states and their rates: the number in the stage,
    the duration for the cohort that is maturing now, and that cohort's cumulative hazard. Their starting
    values are worked out from the history, for each parameter set.

    Args:
        name: the state that counts the stage's members.
        growth: `growth(t, y, p)`, such as the feeding rate of one larva. It must stay positive.
        threshold: the total growth at which a member matures: a number, a parameter's name or `threshold(p)`.
        recruitment: `recruitment(t, y, p, past)`, the rate at which members enter.
        mortality: `mortality(t, y, p)`, the death rate per member.
        duration: the name of the duration state; `tau_<name>` by default.
        hazard: the name of the hazard state, whose `exp(-hazard)` is survival; `Q_<name>` by default.
    """

    def __init__(
        self,
        name: str,
        *,
        growth: Callable[..., Any],
        threshold: float | str | Callable[..., Any],
        recruitment: Callable[..., Any],
        mortality: Callable[..., Any],
        duration: str | None = None,
        hazard: str | None = None,
    ) -> None:
        signatures = {"growth": (growth, "t, y, p"), "mortality": (mortality, "t, y, p")}
        for role, (function, wanted) in {**signatures, "recruitment": (recruitment, "t, y, p, past")}.items():
            if required_arguments(function, role) != len(wanted.split()):
                raise InputError(f"the {role} of the stage {name!r} must take the arguments ({wanted})")
        self.name, self.duration, self.hazard = name, duration or f"tau_{name}", hazard or f"Q_{name}"
        self._growth, self._threshold, self._recruitment, self._mortality = growth, threshold, recruitment, mortality

    def maturing(self, t: Array, y: Named, p: Named, past: Callable[[Array], Named]) -> Array:
        """The rate at which members leave the stage alive, for use in the model's rates."""
        born = t - y[self.duration]
        return self._recruitment(born, past(born), p, past) * jnp.exp(-y[self.hazard]) * self._pace(t, y, p, past)

    def _pace(self, t: Array, y: Named, p: Named, past: Callable[[Array], Named]) -> Array:
        """How fast the birth time of the maturing cohort advances."""
        born = t - y[self.duration]
        return self._growth(t, y, p) / self._growth(born, past(born), p)

    def _rates(self, t: Array, y: Named, p: Named, past: Callable[[Array], Named]) -> dict[str, Array]:
        born, pace, deaths = t - y[self.duration], self._pace(t, y, p, past), self._mortality(t, y, p)
        return {
            self.name: self._recruitment(t, y, p, past) - deaths * y[self.name] - self.maturing(t, y, p, past),
            self.duration: 1 - pace,
            self.hazard: deaths - pace * self._mortality(born, past(born), p),
        }

    def _excess(self, t: Array, y: Named, p: Named, past: Callable[[Array], Named]) -> dict[str, Array]:
        """By how much each state exceeds the integral of which `_rates` is the derivative."""
        ages, weights, partial = _quadrature()
        tau, threshold = y[self.duration], self._threshold
        needed = p[threshold] if isinstance(threshold, str) else threshold(p) if callable(threshold) else threshold

        def cohort(s: Array) -> tuple[Array, ...]:
            then = past(s)
            values = self._growth(s, then, p), self._mortality(s, then, p), self._recruitment(s, then, p, past)
            return tuple(jnp.asarray(value, float) for value in values)

        growth, deaths, recruits = (x.reshape(ages.shape) for x in jax.vmap(cohort)(t - tau * ages.ravel()))
        by_panel = tau * (deaths @ weights)
        hazards = (np.tri(_PANELS, k=-1) @ by_panel)[:, None] + tau * deaths @ partial.T
        return {
            self.name: y[self.name] - tau * jnp.sum(weights * recruits * jnp.exp(-hazards)),
            self.duration: (tau * jnp.sum(weights * growth) - needed) / self._growth(t - tau, past(t - tau), p),
            self.hazard: y[self.hazard] - by_panel.sum(),
        }

    def __repr__(self) -> str:
        return f"ThresholdStage({self.name!r}, duration={self.duration!r}, hazard={self.hazard!r})"
