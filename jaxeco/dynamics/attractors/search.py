"""The search for the attractor that a start leads to, as phases that hand a member on to one another.

An epoch of plain integration comes first, so that the answer belongs to the start. Then an equilibrium is
tried, then a cycle; if neither fits, another epoch twice as long follows. Motion that stays irregular and
within the same bounds over long epochs is aperiodic.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.dynamics.attractors import collapse, shooting, unbounded
from jaxeco.dynamics.attractors.records import Candidate, Epoch, Phase, Recurrence, Search
from jaxeco.dynamics.attractors.shooting import Ending
from jaxeco.dynamics.attractors.slopes import NeighbouringLaps, Tangents
from jaxeco.dynamics.attractors.transient import run_transient
from jaxeco.dynamics.community import Community, initial_condition, presence_at_start, stepper_of
from jaxeco.dynamics.equilibria import newton
from jaxeco.dynamics.equilibria.finding import SteadyState
from jaxeco.dynamics.equilibria.newton import Root
from jaxeco.dynamics.equilibria.stability import rough_spectrum, spectrum
from jaxeco.dynamics.scales import Scales, log_size
from jaxeco.dynamics.time_dependence import repeats
from jaxeco.integrate.stepper import Method, Spectrum, Stepper
from jaxeco.numerics import precision
from jaxeco.numerics.batched import int32, nan_unless, select
from jaxeco.numerics.linear import irregular
from jaxeco.status import Kind, Status

_APERIODIC_EPOCH = 5  # 64,000 steps in all
_LAST_EPOCH = 9  # a million
_LAST_EPOCH_OF_OTHER_START = 7  # which is one of many
_FEW_OSCILLATIONS = 8  # in a long epoch: the steps went on stiffness, and not on following them
_EXACT_MISS = 1e-5  # in amplitudes: an orbit that misses by less is on the cycle itself

_REACH = 0.2  # of an implicit Euler step: short, so that it stays in the orbit's own basin
_VANISHING = 15  # e-folds by which those steps may shrink a species that has no root above zero
_WEIGHT_OF_DYING = 0.1  # in the distance to an equilibrium, of a species that is common now and extinct there
_DETOUR, _DETOUR_SLACK = 1.5, 0.02  # a path that is no longer than this factor and this much more is monotone
_WITHIN_SHRUNK_ORBIT = 3  # amplitudes: the distance adds the path to the root and the range of the past
_ARRIVED = 100  # tolerances
_ON_TOP = 1e-6  # a scaled distance from something unstable that only an exact start or a symmetry explains
_NUDGE = 1e-3


def begin(method: Method, active: Array, community: Community) -> Search:
    equations, presence = method.equations, presence_at_start(method, community)
    stepper, z = stepper_of(method, community, presence), initial_condition(method, presence.history).z
    scales = Scales.at_start(stepper, z, presence.time_scale)
    is_on_time = repeats(stepper, z, equations.period(community.member.params))

    endless, huge = unbounded.growing_for_ever(stepper, scales, z, community.isolated)
    history = community.history(method, endless, huge)
    initial = initial_condition(method, history)
    scales = select(endless.any(), Scales.at_start(stepper, initial.z, presence.time_scale), scales)

    zero, no, nobody = jnp.zeros(()), jnp.asarray(False), jnp.zeros(z.shape, bool)
    search = Search(
        phase=int32(Phase.TRANSIENT),
        status=int32(Status.OK),
        kind=int32(Kind.UNDECIDED),
        latest=initial,
        presence=presence._replace(live=presence.live & ~endless, history=history),
        started_live=presence.live & ~endless,
        unbounded=endless,
        scales=scales,
        section_scales=scales,
        epoch=Epoch(int32(-1), z, z, int32(0), zero, no, no, no, nobody),
        recurrence=Recurrence(zero, zero, zero, zero + 1, int32(0), no),
        candidate=Candidate(z, nobody, zero, int32(0), no, no, nobody),
        last_epoch=int32(jnp.where(community.has_other_start, _LAST_EPOCH_OF_OTHER_START, _LAST_EPOCH)),
        allowed_miss=zero + stepper.shooting.first_allowed_miss,
        elapsed=zero,
        undisturbed=~endless.any(),
        error_bound=jnp.zeros_like(z),
        exponent=zero,
    )
    valid = community.member.valid
    if equations.is_discrete and equations.forced:
        valid &= equations.period(community.member.params) % 1 == 0
    if stepper.history_may_matter:  # another history would change what is conserved
        valid &= ~(community.has_other_start & newton.is_singular(stepper, scales, z))
    status = jnp.select(
        [~valid, ~is_on_time, ~unbounded.is_saturated(stepper, initial.z, endless)],
        [Status.INVALID_INPUT, Status.TIME_DEPENDENT, Status.BLOW_UP],
        Status.OK,
    )
    return select(status == Status.OK, search, search.failed(status))


def at_equilibrium(method: Method, active: Array, community: Community, found: SteadyState) -> Search:
    """A search that has ended on this equilibrium, whether or not it attracts."""
    search, stepper = begin(method, active, community), stepper_of(method, community, found.presence)
    size = newton.step_sizes(stepper, found.scales, found.z)
    there = search.at_point(found.z)._replace(
        presence=found.presence,
        unbounded=jnp.zeros_like(search.unbounded),
        scales=found.scales,
        error_bound=jnp.fmin(newton.error_bound(stepper, found.scales, found.z), size),
    )
    return there.concluded(jnp.where(found.status == Status.OK, Kind.POINT, Kind.UNDECIDED), found.status)


def _next_epoch(method: Method, search: Search) -> Search:
    """Neither a point nor a cycle: go on with the transient, unless enough has been seen."""
    epoch, is_long = search.epoch, search.epoch.number >= _APERIODIC_EPOCH
    onward = search._replace(candidate=search.candidate._replace(from_cycle=jnp.asarray(False))).next(Phase.TRANSIENT)
    onward = select(epoch.number >= search.last_epoch, search.failed(Status.NOT_CONVERGED), onward)
    is_stiff = is_long & epoch.stiff & (epoch.oscillations < _FEW_OSCILLATIONS)
    onward = select(is_stiff, search.failed(Status.STIFF), onward)
    aperiodic = search.with_extinct(method.equations, epoch.faded).found(method.equations, Kind.APERIODIC)
    return select(is_long & epoch.stationary, aperiodic, onward)


def _no_point(method: Method, search: Search) -> Search:
    return select(search.epoch.recurred, search.next(Phase.SHOOTING), _next_epoch(method, search))


def _nudged(method: Method, search: Search, condition: Array) -> Search:
    """Push an orbit off something unstable on which only symmetry, or an exact start, keeps it."""
    rows = search.latest.rows
    push = jnp.where(condition & search.presence.live, _NUDGE * irregular(rows.shape[-1], phase=0.5), 0)
    rows = jnp.where(method.equations.is_log, rows + push, rows * (1 + push))
    return search._replace(latest=search.latest._replace(rows=rows), undisturbed=search.undisturbed & ~condition)


def _where_it_stands(stepper: Stepper, z: Array) -> Root:
    """What a history conserves has no steady equation, so only waiting finds such a model's point."""
    (rates, turnover), equations = stepper.steady_rates(z), stepper.equations
    is_trace = equations.is_abundance & (log_size(equations, z) < np.log(precision.trace()))
    extinct = is_trace & (rates <= 0) & stepper.constants.live
    is_still = jnp.all(extinct | (jnp.abs(rates) <= _ARRIVED * stepper.constants.rtol * turnover))
    return Root.unsolved(z)._replace(extinct=extinct, converged=is_still)


def find_equilibrium(method: Method, active: Array, community: Community, search: Search) -> Search:
    equations, z, scales = method.equations, search.latest.z, search.scales
    if equations.is_strobed:  # a point is then a cycle of no amplitude
        return _no_point(method, search)
    stepper, collapsing = stepper_of(method, community, search.presence), jnp.zeros(z.shape, bool)
    if equations.vanish_together.any():  # they are held where they are, so that their ratios stay
        usual = jnp.maximum(jnp.abs(search.presence.history.start), jnp.abs(community.own_start(method)))
        collapsing = collapse.lasting(stepper, z, usual)
        stepper = stepper.with_constants(live=search.presence.live & ~collapsing)
    root = newton.solve(stepper, scales, z, search.presence.time_scale, active, reach=_REACH, newton=False)
    root = root._replace(extinct=root.extinct & ~collapsing, z=jnp.where(collapsing, z, root.z))
    if stepper.history_may_matter:
        root = select(newton.is_singular(stepper, scales, z), _where_it_stands(stepper, z), root)

    has_shrunk = log_size(equations, root.z) < log_size(equations, z) - _VANISHING
    vanished = equations.is_abundance & ~root.extinct & has_shrunk
    of_past = scales.distances(equations, search.latest.rows, z).max(axis=0)  # which must be near too
    of_survivors = jnp.max(jnp.where(root.extinct | vanished | ~stepper.free, 0, root.path + of_past))
    of_dying = jnp.max(jnp.where(root.extinct, _WEIGHT_OF_DYING * scales.weight(equations, z), 0))
    distance = jnp.maximum(of_survivors, of_dying)
    is_monotone = jnp.all(~stepper.free | (root.path <= _DETOUR * jnp.abs(root.net) + _DETOUR_SLACK))
    is_direct = is_monotone & (search.epoch.oscillations <= 1) & ~collapsing.any()
    # Implicit Euler steps do not keep the direction in which several states near zero.
    nears_zero = root.extinct | vanished | (~equations.is_log & (root.z == 0) & (z != 0))
    keeps_direction = jnp.sum(equations.vanish_together & stepper.constants.live & nears_zero) + collapsing.any() <= 1
    is_near = distance < shooting.POINT_LIKE * jnp.where(search.candidate.from_cycle, _WITHIN_SHRUNK_ORBIT, 1)
    is_promising = root.converged & (is_direct | is_near) & keeps_direction
    is_promising &= stepper.can_restart(search.latest) & stepper.may_settle_on(z, root.z, is_near)
    if equations.vanish_together.any():
        stays = collapse.no_longer_matter(stepper, root.z, collapsing, scales, search.presence.time_scale)
        is_promising &= jnp.all(stays | root.extinct)

    candidate = search.candidate._replace(
        z=root.z,
        extinct=root.extinct | collapsing,
        distance=distance,
        vanished=int32(vanished.sum()),
        collapsing=collapsing,
    )
    return select(is_promising, search._replace(candidate=candidate).next(Phase.STABILITY), _no_point(method, search))


def check_stability(method: Method, active: Array, community: Community, search: Search) -> Search:
    return _after_spectrum(method, community, search, spectrum)[0]


def check_stability_roughly(method: Method, active: Array, community: Community, search: Search) -> Search:
    """The point's exponent is left unknown."""
    checked, roots = _after_spectrum(method, community, search, rough_spectrum)
    checked = checked._replace(exponent=jnp.where(checked.kind == Kind.POINT, jnp.nan, checked.exponent))
    return select(jnp.isnan(roots.scale), search.next(Phase.EXACT_STABILITY), checked)


def _after_spectrum(
    method: Method, community: Community, search: Search, spectrum_of: Callable[..., Spectrum]
) -> tuple[Search, Spectrum]:
    candidate, rtol = search.candidate, community.member.rtol
    there = search.at_point(candidate.z).with_extinct(method.equations, candidate.extinct)
    stepper = stepper_of(method, community, there.presence)
    with_ratios = stepper.with_constants(
        sign=jnp.where(candidate.collapsing, search.presence.sign, there.presence.sign)
    )
    roots = spectrum_of(with_ratios, search.scales, candidate.z, search.presence.live & ~candidate.collapsing)
    exponent = roots.leading
    if method.equations.vanish_together.any():
        rates = collapse.growth(with_ratios.with_constants(live=search.presence.live), candidate.z)
        exponent = jnp.maximum(exponent, jnp.max(jnp.where(candidate.collapsing & (rates < 0), rates, -jnp.inf)))

    # On a line of equilibria only the orbit itself knows where it stops.
    resolution = stepper.exponent_resolution(roots)
    on_a_line = jnp.sum(jnp.abs(roots.roots) < resolution) > candidate.vanished
    has_arrived = candidate.distance < _ARRIVED * rtol
    is_closing_in = ~on_a_line & (candidate.from_cycle | (candidate.vanished > 0))
    attracts_slowly = (roots.leading <= resolution) & (has_arrived | is_closing_in)
    attracts = jnp.isfinite(roots.scale) & (attracts_slowly | ((roots.leading < -roots.rounding) & ~on_a_line))

    size = newton.step_sizes(stepper, search.scales, candidate.z)
    error = jnp.where(on_a_line, 1e3 * rtol * size, newton.error_bound(stepper, search.scales, candidate.z))
    found = there._replace(error_bound=jnp.fmin(error, size), exponent=exponent).found(method.equations, Kind.POINT)
    repels = roots.leading > jnp.where(on_a_line, resolution, roots.rounding)
    search = search._replace(candidate=candidate._replace(repels=repels))
    onward = _no_point(method, _nudged(method, search, repels & (candidate.distance < _ON_TOP)))
    return select(attracts, found, onward), roots


def find_cycle(method: Method, active: Array, community: Community, search: Search) -> Search:
    return _after_shooting(method, community, search, shooting.shoot(method, community, search, active, Tangents))


def find_cycle_roughly(method: Method, active: Array, community: Community, search: Search) -> Search:
    """A verdict that hangs on a multiplier near the unit circle, or on a species' slow decline, is left to tangents."""
    shot = shooting.shoot(method, community, search, active, NeighbouringLaps)
    error = jnp.maximum(NeighbouringLaps.error(community.member.rtol), 3 * shot.neutral_margin)
    is_unclear = jnp.any(jnp.abs(jnp.abs(shot.multipliers) - 1) < error) & (shot.ending != Ending.SHRUNK)
    closer = select(
        shot.ending == Ending.CONVERGED, search._replace(latest=shot.initial, recurrence=shot.recurrence), search
    )
    return select(is_unclear, closer.next(Phase.EXACT_SHOOTING), _after_shooting(method, community, search, shot))


def _after_shooting(method: Method, community: Community, search: Search, shot: shooting.Shot) -> Search:
    no = jnp.asarray(False)
    largest, converged = jnp.max(jnp.abs(shot.multipliers)), shot.ending == Ending.CONVERGED
    stable = largest <= 1 + jnp.maximum(shot.neutral_margin, shooting.MULTIPLIER_ERROR * community.member.rtol)
    there = search._replace(latest=shot.initial, recurrence=shot.recurrence, epoch=search.epoch._replace(recurred=no))
    is_known = stepper_of(method, community, search.presence).has_true_slopes
    exponent = jnp.log(largest) / shot.recurrence.period * nan_unless(is_known)
    cycle = there.with_extinct(method.equations, shot.dying)._replace(
        error_bound=shot.error_bound * search.scales.size(method.equations, shot.initial.z),
        exponent=exponent if method.equations.is_strobed else jnp.zeros(()),
    )
    shrunk = there._replace(candidate=search.candidate._replace(from_cycle=jnp.asarray(True)), undisturbed=no)

    # An unstable cycle may lie between the loops of a doubled one, so the next return must be closer.
    unstable, missed = converged & ~stable, search.recurrence.residual / search.recurrence.amplitude
    may_be_doubled = (unstable | (jnp.min(shot.multipliers.real) < -1)) & (missed > _EXACT_MISS)
    allowed_miss = jnp.where(may_be_doubled, jnp.maximum(missed / 4, _EXACT_MISS), search.allowed_miss)
    onward = _nudged(method, search._replace(allowed_miss=allowed_miss), unstable & (missed <= _EXACT_MISS))
    onward = select(shot.ending == Ending.SHRUNK, shrunk.next(Phase.EQUILIBRIUM), _next_epoch(method, onward))
    onward = select(shot.ending == Ending.RESTART_TOO_COARSE, search.failed(Status.HISTORY_EXCEEDED), onward)
    return select(converged & stable, cycle.found(method.equations, Kind.CYCLE), onward)


_FIRST_PHASES = {Phase.TRANSIENT: run_transient, Phase.EQUILIBRIUM: find_equilibrium}
PHASES = _FIRST_PHASES | {Phase.STABILITY: check_stability, Phase.SHOOTING: find_cycle}
# Where the exact methods are costly, rough ones come first. They pass on what they cannot decide for sure.
ROUGH_PHASES = _FIRST_PHASES | {Phase.STABILITY: check_stability_roughly, Phase.SHOOTING: find_cycle_roughly}
EXACT_PHASES = {Phase.EXACT_STABILITY: check_stability, Phase.EXACT_SHOOTING: find_cycle}
