"""`dominance_rules`: the R*, P*, R** and P** rules of Holt, Grover & Tilman (1994), put to the test."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxeco.errors import InputError
from jaxeco.execution.interception import interceptable
from jaxeco.kinds import Question, require
from jaxeco.mechanisms.results import ByName, Dominance, columns, first_failure, flat, only_where
from jaxeco.mechanisms.species import compared
from jaxeco.numerics import precision
from jaxeco.numerics.batched import array_module, without_derivatives
from jaxeco.questions import attractor
from jaxeco.questions.escalation import tolerance
from jaxeco.questions.invasion import invade
from jaxeco.questions.residents import RTOL, communities
from jaxeco.questions.results import Attractor, shaped
from jaxeco.status import Status
from jaxeco.symbolic.layout import Leaves
from jaxeco.symbolic.tracing import Named, call_as, required_arguments
from jaxeco.system import Model
from jaxeco.system.domains import listed
from jaxeco.system.members import Member, Overrides, entries_of, gather
from jaxeco.system.model import with_sampling

MOST_SPECIES = 100  # every species invades every other, so the cost grows with the square
# Levels within this many tolerances of each other are tied: a mean over a cycle is no more exact.
_TIE = 100

_Resource = str | Callable[..., ArrayLike] | None


@interceptable
def dominance_rules(
    model: Model,
    params: Overrides = None,
    *,
    resource: str | Callable[..., ArrayLike] | None = None,
    predator: str | None = None,
    species: Sequence[str] | None = None,
    absent: str | Iterable[str] = (),
    y0: Overrides = None,
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
) -> Dominance:
    """Which competitor each rule of dominance names, and whether the invasion rates bear it out.

    Holt, Grover & Tilman (1994), American Naturalist 144:741. Each species is grown singly, and the rule names
    the one that leaves the lowest mean resource or supports the highest mean density of the predator:

        R*          the resource, without the predator
        P*          the predator, if no resource is named
        R**, P**    both, with the predator present; only if each species alone supports it

    A rule holds if the species that it names invades each of the others and repels each of them. It fails if one
    of those rates has the other sign, as under coexistence. Where it names nobody or a sign is undecided, it
    does neither.

    Args:
        model: the model.
        params: values that override the defaults, by name. Extra leading axes make a batch.
        resource: a state's name or, for one that is implied, a function `resource(y, p)` of the mean state.
        predator: the name of a species or state. Its level is the sum of its stages.
        species: the competitors; by default all species but the resource and the predator.
        absent: species or states to leave out.
        y0: starting values that override the model's, by name.
        rtol: the relative error allowed per step; 1e-9 by default.
        atol: an absolute error allowed as well, for states not stepped in logs; none by default.
        seed: for the random numbers of a model with noise; 0 by default.
    """
    model = with_sampling(model, seed)
    members, shape = gather(model, params, y0, rtol=tolerance(rtol, RTOL), atol=atol)
    require(model, Question.NICHES)
    absent = listed(absent)
    names = _competitors(model, species, resource, predator, absent)
    level_of_resource = _resource_level(model, members, resource)

    def singly(*without: str) -> _Monocultures:
        gone = lambda name: [*absent, *without, *(other for other in names if other != name)]
        runs = [attractor(model, params, gone(name), y0=y0, rtol=rtol, atol=atol) for name in names]
        return _monocultures(model, names, runs, shape)

    with_predator = singly()
    without_predator = singly(predator) if resource is not None and predator is not None else with_predator
    levels = {}
    if resource is not None:
        levels["R*"] = only_where(without_predator.alive, level_of_resource(without_predator.mean))
    if predator is not None:
        density = with_predator.mean[..., np.flatnonzero(entries_of(model, predator, "predator"))].sum(axis=-1)
        is_supported = with_predator.alive & (density > 0)
        if resource is not None:
            levels["R**"] = only_where(is_supported, level_of_resource(with_predator.mean))
        levels["P*" if resource is None else "P**"] = only_where(is_supported, density)

    invasions = _pairwise_invasions(model, members, names, absent)
    statuses = [without_predator.status, with_predator.status, invasions.status]
    status = first_failure(array_module(statuses).concatenate(statuses, axis=1))
    return _verdicts(names, levels, invasions, status, _TIE * members.rtol, shape)


def _competitors(
    model: Model, species: Sequence[str] | None, resource: _Resource, predator: str | None, absent: list[str]
) -> list[str]:
    if resource is None and predator is None:
        raise InputError("name the resource=, the predator= or both")
    taken = entries_of(model, absent, "absent")
    for role, name in (("resource", None if callable(resource) else resource), ("predator", predator)):
        if name is None:
            continue
        entries = entries_of(model, [name], role)
        if entries.sum() > 1 and name not in model.species:
            raise InputError(f"the rules concern one {role}, but {name!r} is an array; name one, as '{name}[0]'")
        if (entries & taken).any():
            raise InputError(f"{name!r} is the {role}, so it cannot also be absent or have another part")
        taken = taken | entries
    names = compared(model, species, taken)
    if not 2 <= len(names) <= MOST_SPECIES:
        raise InputError(f"the rules compare from 2 to {MOST_SPECIES} species, not {len(names)}; list them in species=")
    return names


def _resource_level(model: Model, members: Member, resource: _Resource) -> Callable[[Array], Array]:
    """A function of flat states, with the axes member and species."""
    if not callable(resource):
        entries = np.flatnonzero(entries_of(model, [] if resource is None else resource, "resource"))
        return lambda mean: mean[..., entries].sum(axis=-1)
    if required_arguments(resource, "resource") != 2:
        raise InputError("resource must be a state's name or a function of (y, p)")

    def one(x: Array, params: Leaves) -> Array:
        y = Named("state", model.name, dict(zip(model.traced.starts, model.traced.states.split(x), strict=True)))
        p = Named("parameter", model.name, dict(zip(model.params, params, strict=True)))
        level = call_as(lambda: jnp.asarray(resource(y, p), precision.real()), "resource")
        if level.shape:
            raise InputError(f"resource must return one number, not an array of shape {level.shape}")
        return level

    jax.eval_shape(one, np.ones(model.traced.states.size), tuple(model.params.values()))
    return lambda mean: flat(jax.vmap(jax.vmap(one, (0, None)))(mean, members.params), members.valid.shape)


class _Monocultures(NamedTuple):
    mean: Float[Array, "members species n"]
    alive: Bool[Array, "members species"]
    status: Int[Array, "members species"]


def _monocultures(model: Model, names: list[str], runs: list[Attractor], shape: tuple[int, ...]) -> _Monocultures:
    leaves = [columns([run.mean[state] for run in runs], shape) for state in model.traced.starts]
    sizes = [part.stop - part.start for part in model.traced.states.slices]
    mean = array_module(leaves).concatenate(
        [leaf.reshape(*leaf.shape[:2], size) for leaf, size in zip(leaves, sizes, strict=True)], axis=-1
    )
    own = np.array([entries_of(model, name, "species") for name in names])
    return _Monocultures(mean, ((mean > 0) & own).any(axis=-1), columns([run.status for run in runs], shape))


class _PairwiseInvasions(NamedTuple):
    rate: Float[Array, "members invader resident"]
    sign: Int[Array, "members invader resident"]  # 0 for undecided
    status: Int[Array, "members resident"]


def _pairwise_invasions(model: Model, members: Member, names: list[str], absent: list[str]) -> _PairwiseInvasions:
    masks = [entries_of(model, name, "species") for name in names]
    zero = np.zeros(len(members.valid), precision.real())  # for a species against itself
    rates, errors, statuses = [], [], []
    for k in range(len(names)):
        invaders = masks[:k] + masks[k + 1 :]
        gone = np.any([entries_of(model, absent, "absent"), *invaders], axis=0)
        invasions, status = invade(*communities(model, Question.MECHANISMS, members, gone), invaders)
        with_own = lambda values, k=k: columns([*values[:k], zero, *values[k:]], zero.shape)
        rates.append(with_own([growth.rate for growth in invasions.growths]))
        errors.append(with_own([growth.error for growth in invasions.growths]))
        statuses.append(status)
    rate, error = (array_module(values).stack(values, axis=2) for values in (rates, errors))
    plain = without_derivatives(rate)
    return _PairwiseInvasions(rate, 1 * (plain > error) - 1 * (plain < -error), columns(statuses, zero.shape))


def _predicted_winner(rule: str, levels: Array, tie: Array) -> Array:
    """The position of the species with the best level, or -1."""
    xp = array_module((levels, tie))
    score = xp.where(xp.isnan(levels), -xp.inf, -levels if rule.startswith("R") else levels)
    best = score.max(axis=1)
    is_untied = (score >= (best - tie * xp.abs(best))[:, None]).sum(axis=1) == 1
    applies = xp.isfinite(score).all(axis=1) if rule.endswith("**") else xp.isfinite(best)
    return xp.where(is_untied & applies, score.argmax(axis=1), -1)


def _verdicts(
    names: list[str],
    levels: dict[str, Array],
    invasions: _PairwiseInvasions,
    status: Array,
    tie: Array,
    shape: tuple[int, ...],
) -> Dominance:
    ok, is_itself = status == Status.OK, np.eye(len(names), dtype=bool)
    levels = {rule: only_where(ok, values) for rule, values in levels.items()}
    as_invader, as_resident = invasions.sign, -invasions.sign.swapaxes(1, 2)  # 1 where it invades, or repels
    wins = (((as_invader > 0) & (as_resident > 0)) | is_itself).all(axis=2) & ok[:, None]
    loses = ((as_invader < 0) | (as_resident < 0)).any(axis=2)
    predicted = {rule: _predicted_winner(rule, without_derivatives(values), tie) for rule, values in levels.items()}

    def of_predicted(flags: Array) -> dict[str, Array]:
        positions = np.arange(len(names))
        return {rule: (flags & (winner[:, None] == positions)).any(axis=1) for rule, winner in predicted.items()}

    by_rule = lambda values: ByName((rule, shaped(value, shape)) for rule, value in values.items())
    return Dominance(
        status=shaped(status, shape),
        species=tuple(names),
        levels=by_rule(levels),
        predicted=by_rule(predicted),
        winner=shaped(array_module(wins).where(wins.any(axis=1), wins.argmax(axis=1), -1), shape),
        holds=by_rule(of_predicted(wins)),
        fails=by_rule(of_predicted(loses)),
        invasion_rate=shaped(only_where(ok, invasions.rate), shape),
    )
