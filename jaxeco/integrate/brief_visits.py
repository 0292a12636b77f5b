"""Whether a step may have gone to the other side of a threshold on the states and back, unseen by error control.

A step that throws one switch ends with other rates than it began with, so its error shows the jump. One that throws
two, or the same one twice, need not. Such a step is refused, until shorter ones have told the two moments apart.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxeco.integrate.crossings import Margin, cubic_between, share_to_take
from jaxeco.integrate.records import SolverState, TrialStep
from jaxeco.integrate.stepper import Stepper
from jaxeco.numerics import precision
from jaxeco.symbolic import past as lookups
from jaxeco.symbolic.graph import Values
from jaxeco.symbolic.layout import Leaves
from jaxeco.symbolic.turnover import turnover

_SAME_MOMENT = 1e-9  # of a step: one threshold that is written twice is crossed at one moment
_ON_THRESHOLD = 1e3  # tolerances: a level that stays so near zero while the state slides is that of its surface
# If a cubic misses a level by this share of its distance from the threshold, the step is too long for it. That is
# tried at these shares of the step, which no wave has in phase with both ends.
_UNRESOLVED, _PROBES = 0.1, (0.2361, 0.6180)
_FEWEST_ROUNDINGS = 1e3  # of the time, in a step that can still be halved


def may_hide_visit(stepper: Stepper, state: SolverState, trial: TrialStep, *, sliding: bool) -> Array:
    stepper, (state, trial) = stepper.without_derivatives(), lax.stop_gradient((state, trial))
    graph, switches, h = stepper.equations.graph, stepper.equations.switches, trial.h

    def values(t: Array, z: Leaves) -> Values:
        x, past = stepper.densities(z), stepper.past_at(state, z)
        return lookups.run(graph, stepper.seen_time(t), x, stepper.constants.params, past)

    def read(t: Array, z: Leaves, dz: Leaves) -> Margin:
        return Margin(*jax.jvp(lambda t, z: switches.levels(values(t, z)), (t, z), (jnp.ones_like(t), dz)))

    first, last = values(state.t, state.z), values(state.t + h, trial.z)
    before, after = read(state.t, state.z, state.dz), read(state.t + h, trial.z, trial.dz)
    tolerance = stepper.constants.rtol * switches.sizes(turnover(graph, first), first)

    passed, rise = jnp.abs(switches.positions(last) - switches.positions(first)), after.level - before.level
    is_thrown = (passed > 0) & (jnp.abs(rise) > tolerance)
    moments = jnp.where(is_thrown & switches.is_at_zero, -before.level / rise, jnp.nan)
    throws_several = (jnp.nanmax(moments) - jnp.nanmin(moments) > _SAME_MOMENT) | jnp.any(
        is_thrown & ~switches.is_at_zero & ((passed > 1) | (is_thrown.sum() > 1))
    )

    def probe(share: Array) -> tuple[Array, Array]:
        cubic = partial(cubic_between, h=h, share=share)
        z = jax.tree.map(lambda a, da, b, db: cubic(Margin(a, da), Margin(b, db)), state.z, state.dz, trial.z, trial.dz)
        return switches.levels(values(state.t + share * h, z)), cubic(before, after)

    inner, expected = jax.vmap(probe)(jnp.asarray(_PROBES, h.dtype))
    distances = jnp.abs(jnp.vstack([before.level, inner, after.level]))
    is_unresolved = jnp.abs(inner - expected).max(axis=0) > _UNRESOLVED * distances.min(axis=0) + tolerance
    side = jnp.sign(before.level + after.level)
    start, end = (Margin(side * each.level, side * each.slope) for each in (before, after))
    dips = share_to_take(start, end, h, tolerance, 0.5) < 1
    is_clear_of_it = (passed == 0) & switches.is_at_zero & (distances.max(axis=0) > sliding * _ON_THRESHOLD * tolerance)
    may_return = jnp.any(is_clear_of_it & (is_unresolved | dips))

    # A switch that others read makes their levels jump, so it is crossed in a step of its own.
    is_too_long = jnp.where(
        jnp.any((passed > 0) & switches.is_read), jnp.any(is_thrown & switches.is_read), throws_several | may_return
    )
    return is_too_long & (h > _FEWEST_ROUNDINGS * precision.eps() * (jnp.abs(state.t) + state.first_h))
