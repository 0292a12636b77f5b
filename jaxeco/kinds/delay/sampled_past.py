"""The grid on which a restart samples the past: segments, each of which is then one polynomial."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kinds.delay.breakpoints import Breakpoints

# A polynomial on so short a segment follows a jump in any higher derivative to rounding.
_SHARP_GENERATIONS = 3


class SampledPast(NamedTuple):
    """The `extra` of an initial condition, whose rows are the past at the nodes of the segments."""

    span: Array  # how far back they reach
    reads_history: Array  # the run reads the model's own history instead of them
    breakpoints: Breakpoints | None = None  # of a model with pulses, in times counted from the restart

    def edges(self, segments: int) -> Float[Array, " segments+1"]:
        """In times counted from the restart. They are evenly spaced, apart from one more on each sharp breakpoint.

        A jump has two, with a segment of no length between, so that each of its sides has a row.
        """
        order = jnp.arange(segments - 1)
        if self.breakpoints is None:
            inner = self.span * ((order + 1) / segments - 1)
        else:
            times, generations, known = self.breakpoints[:3]
            is_recent = (jnp.arange(len(times)) < known) & (times > -self.span)
            is_edge = jnp.concatenate([is_recent & (generations <= last) for last in (_SHARP_GENERATIONS, 0)])
            sharp = jnp.sort(jnp.where(is_edge, jnp.tile(times, 2), 0))
            even = jnp.maximum(segments - 1 - is_edge.sum(), 0)
            inner = jnp.sort(
                jnp.where(
                    order < even, self.span * ((order + 1) / (even + 1) - 1), sharp.take(order - even, mode="clip")
                )
            )
        return jnp.concatenate([-self.span[None], inner, jnp.zeros(1)])
