"""`niche_overlap`: the rho and kappa of Chesson & Kuang (2008), by linearising any model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.errors import InputError, unknown_name
from jaxeco.execution import each, with_derivatives
from jaxeco.execution.interception import interceptable
from jaxeco.integrate.stepper import Method
from jaxeco.kinds import Question
from jaxeco.mechanisms.results import Overlap, by_name, columns, first_failure, flat, only_where
from jaxeco.mechanisms.species import pair_of
from jaxeco.numerics import linear
from jaxeco.numerics.batched import array_module, repeated, without_derivatives
from jaxeco.questions import attractor, invasion_rate
from jaxeco.questions.escalation import first_method, tolerance
from jaxeco.questions.residents import RTOL
from jaxeco.questions.results import shaped
from jaxeco.status import Kind, Status
from jaxeco.symbolic.layout import Leaves
from jaxeco.system import Model
from jaxeco.system.members import Overrides, entries_of, gather
from jaxeco.system.model import with_sampling


@interceptable
def niche_overlap(
    model: Model,
    params: Overrides = None,
    *,
    species: Sequence[str] | None = None,
    resident: str | None = None,
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
) -> Overlap:
    """The niche overlap rho and the fitnesses kappa of two species (Chesson & Kuang 2008, Nature 456:235).

    With the rest of the community at equilibrium, growth is linearised as gj = rj - sum_k Bjk Nk. Then

        sj = sqrt(Bjj),    rho = sqrt(B12 B21)/(s1 s2),    kappa_1 = (r1/s1) (B21/B12)^(1/4)

    If the model is linear in this sense, the two coexist when rho < kappa_1/kappa_2 < 1/rho. In any model,
    species i invades j when kappa_i/kappa_j exceeds its `effective_rho`.

    Args:
        model: a model without seasons.
        params: values that override the defaults, by name. Extra leading axes make a batch.
        species: the pair, if the model has more than two.
        resident: linearise where this species lives alone, rather than where both are absent.
        absent: species or states to leave out. Without the predators, rho is the overlap in resources alone.
        y0: starting values that override the model's, by name.
        rtol: the relative error allowed per step; 1e-9 by default.
        atol: an absolute error allowed as well, for states not stepped in logs; none by default.
        seed: for the random numbers of a model with noise; 0 by default.
    """
    model = with_sampling(model, seed)
    members, shape = gather(model, params, y0, rtol=tolerance(rtol, RTOL), atol=atol)
    names, positions, absent = pair_of(model, species, absent)
    if resident is not None and resident not in names:
        raise InputError(unknown_name("resident", resident, names, "The pair"))
    if model.period is not None:
        raise InputError(f"{model.name} has seasons, and no equilibrium to linearise at; use niche_and_fitness")
    left_out = [*absent, *(name for name in names if name != resident)]
    base = attractor(model, params, left_out, y0=y0, rtol=rtol, atol=atol)
    invasions = [invasion_rate(model, params, invader=n, absent=absent, y0=y0, rtol=rtol, atol=atol) for n in names]

    method, kernel = first_method(model, members, Question.MECHANISMS), _TangentLotkaVolterra(positions)
    state = tuple(flat(value, shape) for value in base.mean.values())
    rates = columns((invasion.rate for invasion in invasions), shape)
    inputs = _PairAtRest(members.params, state, rates)
    gone = repeated(entries_of(model, absent, "absent"), len(members.valid))
    found = each(kernel, method, without_derivatives(inputs), gone)
    xp = array_module((found, base.kind))
    at_rest = (flat(base.kind, shape) == Kind.POINT) & found.is_regular.astype(bool)
    own_status = xp.where(at_rest, Status.OK, Status.NOT_CONVERGED).reshape(shape)
    status = first_failure(columns([base.status, *(invasion.status for invasion in invasions), own_status], shape))
    found = with_derivatives(found, [(Status.OK, kernel)], status, method, inputs, gone)

    answered = lambda values: only_where(status == Status.OK, values)
    return Overlap(
        status=shaped(status, shape),
        rho=shaped(answered(found.rho), shape),
        fitness_ratio=shaped(answered(found.fitness_ratio), shape),
        kappa=by_name(names, answered(found.kappa), shape),
        s=by_name(names, answered(found.s), shape),
        effective_rho=by_name(names, answered(found.effective_rho), shape),
        invasion_rate=by_name(names, answered(rates), shape),
    )


class _PairAtRest(NamedTuple):
    params: Leaves
    state: Leaves  # the equilibrium at which growth is linearised
    invasion_rates: Float[Array, " 2"]


class _OverlapOfMember(NamedTuple):
    rho: Array
    fitness_ratio: Array
    kappa: Float[Array, " 2"]
    s: Float[Array, " 2"]
    effective_rho: Float[Array, " 2"]
    is_regular: Array  # 1 if the rest of the community has a definite response; a float, to be differentiable


@dataclass(frozen=True)
class _TangentLotkaVolterra:
    """A kernel: the overlap in the Lotka-Volterra model that touches the true one at a state."""

    positions: tuple[int, ...]

    def __call__(self, method: Method, active: Array, inputs: _PairAtRest, absent: Array) -> _OverlapOfMember:
        r, B = self._coefficients(method, inputs.params, inputs.state, absent)
        s, between = jnp.sqrt(jnp.diag(B)), jnp.stack([B[0, 1], B[1, 0]])
        are_independent = (between == 0).all()
        asymmetry = jnp.where(are_independent, 1, between[::-1]) / jnp.where(are_independent, 1, between)
        kappa = r / s * asymmetry**0.25
        rho = jnp.sign(between.sum()) * jnp.sqrt(between.prod()) / s.prod()
        effective_rho = jnp.where((r > 0).all(), kappa / kappa[::-1] * (1 - inputs.invasion_rates / r), jnp.nan)
        fitness_ratio = jnp.where(r[1] > 0, kappa[0] / kappa[1], jnp.nan)
        return _OverlapOfMember(rho, fitness_ratio, kappa, s, effective_rho, jnp.isfinite(B).all().astype(B.dtype))

    def _coefficients(self, method: Method, p: Leaves, state: Leaves, absent: Array) -> tuple[Array, Array]:
        """The pair's r and B, while every other state that is present stays at its equilibrium."""
        equations, focal = method.equations, np.array(self.positions)
        layout, x = equations.states, equations.states.join(state)
        rates = lambda x: layout.join(equations.rates(jnp.zeros(()), layout.split(x), p))

        def growth(x: Array, i: int) -> Array:
            """At zero density, the slope halfway there has the value and the derivatives of rate / density."""
            own = jnp.zeros_like(x).at[i].set(1)
            slope = jax.jvp(rates, (x * (1 - own / 2),), (own,))[1][i]
            change = jnp.where(x[i] == 0, slope, rates(x)[i] / jnp.where(x[i] == 0, 1, x[i]))
            return jnp.log1p(change) if equations.is_discrete else change

        both = lambda x: jnp.stack([growth(x, i) for i in self.positions])
        responds = ~absent & ~np.isin(np.arange(x.size), focal) & ~(equations.is_log & (x == 0))
        jacobian = jnp.where(responds[:, None], jax.jacfwd(rates)(x), 0)
        inverse = linear.inverse(jnp.where(responds, jacobian, 0) + jnp.diag(~responds))
        slopes = jax.jacfwd(both)(x)
        B = jnp.where(responds, slopes, 0) @ inverse @ jacobian[:, focal] - slopes[:, focal]
        return both(x) + B @ x[focal], B
