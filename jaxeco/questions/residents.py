"""What the long-run questions share: a batch of communities, and the search for their attractors."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.dynamics.attractors import search
from jaxeco.dynamics.attractors.records import Phase, Search
from jaxeco.dynamics.community import Community, other_start_with_totals
from jaxeco.dynamics.equilibria import finding
from jaxeco.dynamics.stochastic import search as stochastic
from jaxeco.execution import chunks, compile_ahead, each, in_rounds
from jaxeco.execution.kept_programs import kept_call
from jaxeco.integrate import conservation
from jaxeco.integrate.stepper import Method, Shortcut
from jaxeco.kinds import Question, kind_of
from jaxeco.numerics import precision
from jaxeco.numerics.batched import (
    PerMember,
    array_module,
    blank,
    distinct_rows,
    is_traced,
    repeated,
    take,
    without_derivatives,
)
from jaxeco.numerics.nan_safe import without_derivative
from jaxeco.questions.escalation import first_method
from jaxeco.status import Kind, Status
from jaxeco.system import Model
from jaxeco.system.dependence import counters, dependence
from jaxeco.system.members import Member, flat_start

RTOL = 1e-9


class Totals(NamedTuple):
    """How many totals a community conserves."""

    by_default: int  # with the default parameters
    always: int  # with others too


def conserved_totals(model: Model, absent: np.ndarray) -> Totals:
    if not kind_of(model).allows(model.traced.equations, Shortcut.CONSERVED_TOTALS):
        return Totals(0, 0)
    known = model.traced.known.setdefault((Totals, precision.real()), {})
    if absent.tobytes() not in known:
        random, defaults = np.random.default_rng(0), [*model.params.values(), *model.traced.environment.values()]
        nearby = [np.where(value == 0, 0.1, value) * random.uniform(0.8, 1, value.shape) for value in defaults]
        by_default = _count_totals(model, absent, defaults)
        known[absent.tobytes()] = Totals(by_default, min(by_default, _count_totals(model, absent, nearby)))
    return known[absent.tobytes()]


def _count_totals(model: Model, absent: np.ndarray, params: list[np.ndarray]) -> int:
    start = np.where(absent, 0, np.concatenate([value.ravel() for value in model.traced.starts.values()]))
    start, *values = (np.asarray(each, precision.real()) for each in (start, *params))
    rows, _ = kept_call(conservation.sampled_rates, (model.traced.equations,), tuple(values), start, ~absent)
    directions = conservation.spanned(np.linalg.svd(np.asarray(rows), compute_uv=False)).sum()
    return int((~absent).sum() - directions)


def communities(
    model: Model, question: Question, members: Member, absent: np.ndarray, other_start: np.ndarray | None = None
) -> tuple[Method, Community]:
    """`absent` is one mask of entries, or one for each member. For `other_start`, see `Community`.

    Counters are left out too, since they need never settle.
    """
    method, count = first_method(model, members, question), len(members.valid)
    first, copies = distinct_rows(absent) if absent.ndim == 2 else (np.zeros(1, int), None)
    masks = np.atleast_2d(absent)[first]
    held = masks | counters(model.traced.equations)
    conserves = any(conserved_totals(model, mask).by_default for mask in (*masks, *held))
    method = dataclasses.replace(method, conserves=conserves)
    reads = [dependence(method.equations, mask) for mask in masks]
    fields = held, np.array([each.isolated for each in reads]), np.array([each.params for each in reads])
    structure = repeated(take(fields, 0), count) if copies is None else take(fields, copies)
    others = blank(count, masks.shape[1]) if other_start is None else other_start.astype(precision.real())
    batch = Community._make((members, *structure, others))
    if conserves and other_start is not None:
        batch = batch._replace(other_start=each(other_start_with_totals, method, batch))
    return method, batch


def counted(model: Model, absent: np.ndarray) -> np.ndarray:
    """The counters that `communities` leaves out, though they were not asked to be `absent`."""
    return counters(model.traced.equations) & ~absent


def counts(trends: PerMember, otherwise: PerMember) -> PerMember:
    """Plus or minus infinity for a counter that keeps rising or falling."""
    xp = array_module((trends, otherwise))
    return xp.where(trends == 0, otherwise, xp.where(trends > 0, xp.inf, -xp.inf))


def lacking_derivatives(values: PerMember, batch: Community) -> PerMember:
    """The same values, with NaN as their derivative in any parameter or starting value."""
    inputs = [leaf.ravel() for leaf in (*batch.member.params, *batch.member.start) if is_traced(leaf)]
    return without_derivative(values, jnp.concatenate(inputs)) if inputs else values


def find_attractors(method: Method, batch: Community, last_epoch: int | None = None) -> Search:
    """Members that differ only in what the residents never read are searched once."""
    batch = without_derivatives(batch)
    if is_traced(batch) or not len(batch.absent):
        return _search(method, batch, last_epoch)
    batch = jax.tree.map(np.asarray, batch)
    member = batch.member
    read = [leaf for leaf, flag in zip(member.params, batch.reads.any(axis=0), strict=True) if flag]
    columns = [batch.absent, batch.other_start, member.valid, *read]
    columns += [] if method.equations.noise is None else member.sampling[:2]
    start = np.where(batch.absent, 0, flat_start(member))
    varying = [np.asarray(column) for column in columns if column.strides[0]]  # the rest are one value, broadcast
    first, copies = distinct_rows(start, *varying)
    return take(_search(method, take(batch, first), last_epoch), copies)


def _search(method: Method, batch: Community, last_epoch: int | None) -> Search:
    begun = each(search.begin, method, batch)
    if last_epoch is not None:
        begun = begun._replace(last_epoch=array_module(begun).full_like(begun.last_epoch, last_epoch))
    if method.equations.noise is not None:
        return in_rounds(stochastic.PHASES, method, batch, begun)
    if is_traced(batch):
        return in_rounds(search.PHASES, method, batch, begun)
    # Under forcing a cycle's largest multiplier is reported, as its exponent, so rough ones will not do.
    phases = search.PHASES if method.kind.shooting.is_complete or method.equations.forced else search.ROUGH_PHASES
    if len(batch.absent) > chunks.FEW:  # Shooting takes longest to compile, and many models have no cycles.
        likely = [kernel for phase, kernel in phases.items() if phase != Phase.SHOOTING or method.kind.is_costly]
        compile_ahead(likely, method, (batch, begun), begun)
    # A search that is cut short only confirms, and is not worth compiling the exact methods for.
    found = in_rounds(phases | (search.EXACT_PHASES if last_epoch is None else {}), method, batch, begun)
    if method.wide and (found.kind == Kind.CYCLE).any():
        compile_ahead([phases[Phase.SHOOTING]], method, (batch, found), found)  # for the scan's next grid
    return found._replace(status=np.where(found.phase == Phase.DONE, found.status, np.int32(Status.NOT_CONVERGED)))


def find_equilibria(method: Method, batch: Community) -> Search:
    """Like `find_attractors`, but for the point that `equilibrium` gives."""
    return each(search.at_equilibrium, method, batch, each(finding.find, method, batch)[1])


def state_of(method: Method, found: Search) -> PerMember:
    """The densities at which each search stands; NaN for one that grows for ever."""
    xp, z, is_log = array_module(found), found.latest.z, method.equations.is_log
    state = xp.where(is_log, found.presence.sign * xp.exp(xp.minimum(z, precision.log_limit())), z)
    return xp.where(found.unbounded, xp.nan, state)


def named_kind(method: Method, found: Search, kind: PerMember) -> PerMember:
    """Under forcing every attractor is handled as a cycle; one that does not move is reported as a point."""
    xp = array_module((found, kind))
    flat = (kind == Kind.CYCLE) & found.recurrence.is_constant & method.equations.is_strobed
    return xp.where(flat, Kind.POINT, kind).astype("int32")
