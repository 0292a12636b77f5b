"""`equilibrium`: where the rates vanish, and whether that point is stable."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from jaxeco.dynamics import counters
from jaxeco.dynamics.community import Community
from jaxeco.dynamics.equilibria import finding, resting
from jaxeco.dynamics.equilibria.finding import Point, SteadyState
from jaxeco.execution import dispatch, each, with_derivatives
from jaxeco.execution.interception import interceptable
from jaxeco.integrate.stepper import Method
from jaxeco.kinds import Question, kind_of
from jaxeco.numerics import precision
from jaxeco.numerics.batched import PerMember, array_module, blank, repeated, without_derivatives
from jaxeco.questions import residents
from jaxeco.questions.escalation import tolerance, with_retries
from jaxeco.questions.results import Equilibrium, by_state, shaped
from jaxeco.status import Status
from jaxeco.system import Model
from jaxeco.system.members import Member, Overrides, entries_of, gather


@interceptable
def equilibrium(
    model: Model,
    params: Overrides = None,
    absent: str | Iterable[str] = (),
    *,
    y0: Overrides = None,
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
) -> Equilibrium:
    """An equilibrium, stable or not, searched for from the starting values.

    One with every species present is preferred. If none is found, species that cannot persist come out as 0.
    On a line of equilibria it is the one that the start leads to. A counter that keeps rising is infinite.
    The eigenvalues are those of the community without the `absent` species, and leave out the zero that
    each conserved total would add. With delays they are the six rightmost characteristic roots.
    For a map they are multipliers, largest modulus first.

    Args:
        model: the model.
        params: values that override the defaults, by name. Extra leading axes make a batch.
        absent: species to hold at zero.
        y0: starting values, which are the first guess and fix any conserved total.
        rtol: taken for symmetry with the other questions: an equilibrium is always found to rounding error.
        atol: likewise.
        seed: likewise: a model with noise has no equilibrium.

    Examples:
        >>> import jaxeco as je
        >>> point = je.equilibrium(je.models.hsu_hubbell_waltman(), absent="x2")
        >>> round(float(point.y["S"]), 9), bool(point.stable)
        (200.0, False)
    """
    members, shape = gather(model, params, y0, rtol=tolerance(rtol, residents.RTOL), atol=atol)
    return equilibria_of(model, members, entries_of(model, absent, "absent"), shape)


def equilibria_of(
    model: Model, members: Member, gone: np.ndarray, shape: tuple[int, ...], other_start: np.ndarray | None = None
) -> Equilibrium:
    counted = residents.counted(model, gone)
    ask = partial(_ask, counted, _limits(model))
    (point, stable), status = with_retries(
        ask, *residents.communities(model, Question.EQUILIBRIUM, members, gone, other_start)
    )
    count = (~gone & ~counted).sum() - residents.conserved_totals(model, gone | counted).always
    parts = point.eigenvalues[:, : kind_of(model).exponent_count(model.traced.equations, count)]
    eigenvalues = shaped(parts[..., 0] + 1j * parts[..., 1], shape)
    return Equilibrium(
        shaped(status, shape), by_state(model.traced.states, point.y, shape), eigenvalues, shaped(stable, shape)
    )


def _limits(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest value of each entry. An end of its domain may be overstepped by rounding."""
    low, high = np.array([model.traced.domain(entry)[:2] for entry in model.traced.states.entries]).T
    slack = precision.eps() ** 0.7
    return low - slack * np.abs(low), high + slack * np.abs(high)


def _within(limits: tuple[np.ndarray, np.ndarray], point: Point, found: SteadyState) -> tuple[Point, SteadyState]:
    """A point outside the states' domains is no answer. A species that is missing is outside none."""
    xp = array_module((point, found))
    outside = (((point.y < limits[0]) | (point.y > limits[1])) & (point.y != 0)).any(axis=1)
    status = xp.where(outside, Status.NOT_CONVERGED, found.status).astype("int32")
    ok = status == Status.OK
    point = Point(xp.where(ok[:, None], point.y, xp.nan), xp.where(ok[:, None, None], point.eigenvalues, xp.nan))
    return point, found._replace(status=status, stable=found.stable & ok)


def _ask(
    counted: np.ndarray, limits: tuple[np.ndarray, np.ndarray], method: Method, batch: Community
) -> tuple[tuple[Point, PerMember], PerMember]:
    plain, count = without_derivatives(batch), len(batch.absent)
    point, found = _within(limits, *each(finding.find, method, plain))
    xp, masks, totals = array_module(found), repeated(counted, count), blank(count, counted.size)
    trends = lambda found: each(counters.on_equilibrium, method, plain, found, masks)
    if not method.kind.history_may_matter:  # else the point of a line that it picks is left undecided
        must_run = (found.status == Status.NOT_CONVERGED) | ((found.status == Status.OK) & found.singular)
        if counted.any():
            must_run |= (found.status == Status.OK) & (trends(found) == 0).all(axis=1)
        cases, arguments = [(True, resting.where_the_start_leads)], (plain, point, found, masks)
        point, found, totals = dispatch(cases, must_run, method, arguments, (point, found, totals))
        point, found = _within(limits, point, found)
    point = with_derivatives(point, [(Status.OK, finding.with_derivatives)], found.status, method, batch, found)
    if counted.any():
        totals = xp.where((found.status == Status.OK)[:, None], residents.counts(trends(found), totals), xp.nan)
        totals = residents.lacking_derivatives(totals, batch)
        point = point._replace(y=array_module((point, totals)).where(counted, totals, point.y))
    return (point, found.stable), found.status
