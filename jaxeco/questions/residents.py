"""What the long-run questions share: a batch of communities, and the search for their attractors."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxeco.dynamics import conservation, search
from jaxeco.dynamics.community import Community
from jaxeco.dynamics.orbit import Search
from jaxeco.execution import each, in_rounds
from jaxeco.integrate.flow import Method
from jaxeco.model import Kind, Model, precision
from jaxeco.model.dependence import dependence
from jaxeco.model.members import Member, array_module, is_traced, repeated, without_derivatives
from jaxeco.questions.escalation import first_method

RTOL = 1e-9


class Totals(NamedTuple):
    """How many totals a community conserves."""

    by_default: int
    always: int


_totals: WeakKeyDictionary[Model, dict[bytes, Totals]] = WeakKeyDictionary()


def conserved_totals(model: Model, absent: np.ndarray) -> Totals:
    if model._equations.delays is not None:  # steady rates would show totals that the true ones do not keep
        return Totals(0, 0)
    known = _totals.setdefault(model, {})
    if absent.tobytes() not in known:
        random, real = np.random.default_rng(0), precision.real()
        start = np.where(absent, 0, np.concatenate([value.ravel() for value in model._starts.values()])).astype(real)
        defaults = list(model.params.values())
        others = [np.where(v == 0, 0.1, v) * random.uniform(0.8, 1, v.shape) for v in defaults]

        def count(params: list[np.ndarray]) -> int:
            with jax.core.eval_context():
                rows, _ = conservation.sampled_rates(
                    model._equations, tuple(np.asarray(p, real) for p in params), start, ~absent
                )
            return int((~absent).sum() - conservation.spanned(np.linalg.svd(np.asarray(rows), compute_uv=False)).sum())

        by_default = count(defaults)
        known[absent.tobytes()] = Totals(by_default, min(by_default, count(others)))
    return known[absent.tobytes()]


def communities(model: Model, members: Member, absent: np.ndarray) -> tuple[Method, Community]:
    reads = dependence(model._equations, absent)
    method = first_method(model, members, sampled=True, conserves=conserved_totals(model, absent).by_default > 0)
    return method, Community(members, *repeated((absent, reads.isolated, reads.params), len(members.valid)))


def find_attractors(method: Method, batch: Community) -> Search:
    """Members that differ only in what the residents never read are searched once."""
    batch = without_derivatives(batch)
    if is_traced(batch):
        return _search(method, batch)
    batch = jax.tree.map(np.asarray, batch)
    first, copies = _distinct(method, batch)
    found = _search(method, jax.tree.map(lambda x: x[first], batch))
    return jax.tree.map(lambda x: x[copies], found)


def _search(method: Method, batch: Community) -> Search:
    return in_rounds(search.STAGES, method, batch, each(search.begin, method, batch))


def _distinct(method: Method, batch: Community) -> tuple[np.ndarray, np.ndarray]:
    """The first member of each distinct resident community, in their own order, and every member's match."""
    member, count = batch.member, len(batch.absent)
    if not count:
        return np.arange(0), np.arange(0)
    start = np.concatenate([leaf.reshape(count, -1) for leaf in member.start], axis=1)
    read = [leaf for leaf, flag in zip(member.params, batch.reads.any(axis=0), strict=True) if flag]
    columns: list[Any] = [np.where(batch.absent, 0, start), batch.absent, member.valid, *read]
    columns = [column.reshape(count, -1) for column in columns if column.strides[0]]
    table = np.ascontiguousarray(np.concatenate(columns, axis=1), float)
    _, first, copies = np.unique(table.view(f"V{8 * table.shape[1]}").ravel(), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[copies]


def blank(*shape: int) -> Any:
    """NaN for every member, to be filled in for those that have an answer."""
    return np.broadcast_to(precision.real().type("nan"), shape)


def named_kind(method: Method, found: Search, kind: Any) -> Any:
    """Under forcing every attractor is handled as a cycle; one that does not move is reported as a point."""
    xp = array_module((found, kind))
    flat = (kind == Kind.CYCLE) & found.loop.flat & method.equations.forced
    return xp.where(flat, Kind.POINT, kind).astype("int32")
