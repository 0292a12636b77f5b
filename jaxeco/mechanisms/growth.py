"""`per_capita_growth`: how fast each species grows in a given state. Its zeros are the isoclines."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxeco.errors import InputError
from jaxeco.execution.kept_programs import kept_call
from jaxeco.kinds import Question, require
from jaxeco.mechanisms.results import Growth, by_name, flat, only_where
from jaxeco.mechanisms.species import single_density
from jaxeco.numerics.batched import array_module
from jaxeco.questions.escalation import tolerance
from jaxeco.questions.residents import RTOL
from jaxeco.questions.results import shaped
from jaxeco.status import Status
from jaxeco.symbolic.layout import Leaves
from jaxeco.system import Model
from jaxeco.system.domains import Domain
from jaxeco.system.equations import Equations
from jaxeco.system.members import Overrides, gather, numbers


def per_capita_growth(model: Model, params: Overrides = None, *, y0: Overrides = None, t: ArrayLike = 0.0) -> Growth:
    """The growth rate per head of each species that is a single density, which may be 0.

    Args:
        model: the model. With delays, the state is taken to have always been the same.
        params: values that override the defaults, by name. Extra leading axes make a batch.
        y0: the state, as far as it differs from the starting values. Extra leading axes make a batch.
        t: the time.
    """
    members, shape = gather(model, params, y0, rtol=tolerance(None, RTOL), atol=None)
    require(model, Question.NICHES)
    if (time := numbers(t, "t", Domain())).shape:
        raise InputError(f"t must be one number, but has shape {time.shape}")
    species = {name: position for name in model.species if (position := single_density(model, name)) is not None}
    if not species or model.stages:
        raise InputError(
            f"{model.name} has stages, or no species whose rate vanishes with its own density; use invasion_rate"
        )
    rates = flat(kept_call(_rates, (model.traced.equations,), time, members.start, members.params), members.valid.shape)
    rates = rates[:, np.array(list(species.values()))]
    xp = array_module((rates, members.valid))
    status = xp.where(xp.isfinite(rates).all(axis=1), Status.OK, Status.NOT_FINITE)
    status = xp.where(members.valid, status, Status.INVALID_INPUT).astype("int32")
    return Growth(shaped(status, shape), by_name(species, only_where(status == Status.OK, rates), shape))


def _rates(equations: Equations, t: Array, x: Leaves, p: Leaves) -> Float[Array, "members n"]:
    return jax.vmap(lambda x, p: equations.states.join(equations.field(t, x, p)))(x, p)
