"""What the long runs of a model with noise share: their streams of random numbers, and their units of time."""

from enum import IntEnum

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxeco.dynamics.community import Community, Presence, run_constants
from jaxeco.integrate.records import RunConstants
from jaxeco.integrate.stepper import Method
from jaxeco.symbolic.layout import Leaves
from jaxeco.system.equations import Equations
from jaxeco.system.noise.sources import Markov, Resample


class Purpose(IntEnum):
    """Each has random numbers of its own. Those of `simulate` are stream 0."""

    AVERAGE = 1
    PARTNER = 2  # an independent run, to pair with
    SEARCH = 3  # and one more for each epoch


def clocks(equations: Equations) -> list[str | float | None]:
    """What sets the times of things that recur: a number, a parameter's name, or None for random switching."""
    assert equations.noise is not None
    if equations.is_discrete:
        return []
    sources = equations.noise.sources
    found: list[str | float | None] = [None for source in sources if isinstance(source, Markov)]
    found += [each.every if isinstance(each.every, str) else 0.0 for each in sources if isinstance(each, Resample)]
    return list(dict.fromkeys(found + [equations.period_name or 0.0] * equations.forced))


def time_unit(equations: Equations, params: Leaves) -> Array:
    """1, with the relative derivative of the one clock that is a parameter, in proportion to which all times move."""
    if len(found := clocks(equations)) != 1 or not isinstance(found[0], str):
        return jnp.ones(())
    interval = params[equations.params.names.index(found[0])]
    return interval / lax.stop_gradient(interval)


def constants_for(method: Method, community: Community, presence: Presence, stream: ArrayLike) -> RunConstants:
    constants = run_constants(method, community, presence)
    assert constants.chance is not None
    base_step = constants.chance.base_step * time_unit(method.equations, constants.params)
    return constants._replace(chance=constants.chance._replace(stream=jnp.asarray(stream), base_step=base_step))
