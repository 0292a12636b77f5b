"""One member's equations in stepping coordinates, and the adaptive step that moves a cursor along them."""

import importlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxeco.integrate import runge_kutta, saltation
from jaxeco.integrate.step_control import error_ratio, step_factor
from jaxeco.kinds.delay.history import History
from jaxeco.numerics import precision
from jaxeco.status import Status
from jaxeco.symbolic import past as lookups
from jaxeco.symbolic.graph import Values
from jaxeco.symbolic.layout import Leaves
from jaxeco.symbolic.past import Past
from jaxeco.system.equations import Equations

# Above this many operations, compiling thirteen copies of the rates takes longer than it is likely to save.
_LARGEST_UNROLLED = 250


def _solvers() -> Any:
    return importlib.import_module("jaxeco.integrate.diffrax_step")


@dataclass(frozen=True)
class Method:
    """The choices that shape a compiled program."""

    equations: Equations
    solver: Any = None  # a diffrax solver, or None for the built-in explicit steps
    unrolled: bool = False  # write every stage out, which pays only on vectors of members
    conserves: bool = False  # some weighted total of the states never changes
    stages: tuple[int, ...] = ()  # the entries of an invader that is more than one logged state
    memory: int = 0  # with delays: how many steps the buffer holds
    segments: int = 0  # how many polynomials make up the past of a `Place`
    nodes: int = 20  # and how many collocation nodes the characteristic roots are first found with
    wide: bool = False  # use vectors even for few members, since they are part of a large batch

    @property
    def unrollable(self) -> bool:
        size = len(self.equations.graph.nodes) + 10 * len(self.equations.states.names)
        return self.solver is None and self.equations.delays is None and size <= _LARGEST_UNROLLED

    @property
    def implicit(self) -> bool:
        return self.solver is not None and _solvers().is_implicit(self.solver)


def in_lanes(kernel: Any) -> Any:
    """Mark a kernel that spends its time on plain steps, and so gains from running members side by side."""
    kernel.in_lanes = True
    return kernel


class Pull(NamedTuple):
    """A term that is zero while conserved totals have their starting values, and restores them if not."""

    matrix: Float[Array, "n n"]
    start: Float[Array, " n"]
    size: Float[Array, " n"]
    entries: Bool[Array, " n"]  # that take part in the totals

    def share(self, equations: Equations, x: Array) -> Array:
        """In proportion to an abundance, so that the pull cannot push a rare one through zero."""
        share = jnp.where(equations.is_log, 1, jnp.abs(x)) / (jnp.abs(x) + self.size)
        return jnp.where(equations.is_abundance, share, 1)


class Frame(NamedTuple):
    """What stays fixed during a run."""

    params: Leaves
    sign: Float[Array, " n"]
    live: Bool[Array, " n"]  # other entries are held where they are
    rtol: Array
    atol: Array  # one number, or one per entry
    longest: Array  # step
    pull: Pull | None = None
    history: History | None = None
    floors: Array | None = None  # the extinction thresholds of a run in the user's own time, if there are events


class Place(NamedTuple):
    """Enough to start a run from. The last row of `x` is the present state."""

    x: Float[Array, "rows n"]
    t: Array
    span: Any = None  # with delays: how far back the other rows reach
    fresh: Any = None  # and whether to read the model's own history instead of them


class Cursor(NamedTuple):
    t: Array
    z: Leaves
    dz: Leaves
    h: Array  # the length of step that the error allows
    first: Array  # the first such length: near t = 0 it tells what "a very short time" is
    steps: Int[Array, ""]
    status: Int[Array, ""]
    memory: Any = None  # with delays
    marks: Any = None  # with events


class Trial(NamedTuple):
    h: Array
    z: Leaves
    dz: Leaves
    ratio: Array  # error over tolerance
    curve: Float[Array, "8 n"] | None
    reading: Any = None  # with delays
    turns: Any = None  # with switches: the entries whose rates jumped through zero


def select(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def code(value: Any) -> Array:
    return jnp.asarray(value, jnp.int32)


class Flow:
    """Ordinary differential equations.

    With `tally`, a typical size for each state's integral, the cursor carries those integrals as one more
    array, and each trial comes with its curve.
    """

    def __init__(self, method: Method, frame: Frame, *, tally: Array | None = None) -> None:
        self.method, self.frame, self.tally = method, frame, tally
        self.equations = equations = method.equations
        self.layout, self.count = equations.states, len(equations.states.names)
        self.sign, self.live = self.layout.split(frame.sign), self.layout.split(frame.live)
        self.tableau = runge_kutta.dopri8() if tally is None else runge_kutta.dop853()
        self.order = self.tableau.order if method.solver is None else _solvers().error_order(method.solver)

    @property
    def autonomous_ode(self) -> bool:
        """Whether the present state alone decides the future."""
        return not self.equations.forced

    @property
    def free(self) -> Array:
        """The live entries that are not mere functions of the others' past."""
        return self.frame.live

    def flat(self, z: Leaves) -> Float[Array, " n"]:
        return self.layout.join(z[: self.count])

    def densities(self, z: Leaves) -> Leaves:
        return self.equations.densities(z[: self.count], self.sign, self.live)

    def rate(self, t: Array, z: Leaves, past: Past | None = None) -> Leaves:
        x = self.densities(z)
        shortfalls = self.equations.shortfalls(z[: self.count], self.sign)
        return self._complete(x, self.equations.field(t, x, self.frame.params, past, shortfalls=shortfalls))

    def _complete(self, x: Leaves, rates: Leaves) -> Leaves:
        if (pull := self.frame.pull) is not None:
            flat = self.layout.join(x)
            term = pull.share(self.equations, flat) * (pull.matrix @ (flat - pull.start))
            rates = tuple(map(jnp.subtract, rates, self.layout.split(term)))
        lost = self.equations.underflowed(self.layout.join(x))
        moving = self.live if lost is None else self.layout.split(self.layout.join(self.live) & ~lost)
        rates = tuple(jnp.where(live, rate, 0) for rate, live in zip(rates, moving, strict=True))
        return rates if self.tally is None else (*rates, self.layout.join(x))

    def turnover(self, t: Array, z: Leaves, past: Past | None = None) -> Leaves:
        return self.equations.turnover(t, self.densities(z), self.frame.params, past)

    def steady(self, z: Array, t: Any = 0.0) -> tuple[Array, Array]:
        """The rates of a flat state that is not changing, and their turnover."""
        leaves = self.layout.split(z)
        gross = self.flat(self.turnover(t, leaves))
        if (pull := self.frame.pull) is not None:
            x = self.flat(self.densities(leaves))
            gross += pull.share(self.equations, x) * (jnp.abs(pull.matrix) @ jnp.abs(x))
        return self.flat(self.rate(t, leaves)), gross

    def fed(self, z: Array) -> Bool[Array, " n"]:
        """The entries, not stepped in logs, that a pulse would change."""
        return jnp.zeros(z.shape, bool)

    def time_scale(self, t: Array, z: Leaves) -> Array:
        """The shortest turnover time of any state, or 1 if nothing turns over."""
        flat, gross = self.flat(z), self.flat(self.turnover(t, z))
        relative = jnp.where(self.equations.is_log, gross, gross / jnp.where(flat == 0, jnp.inf, jnp.abs(flat)))
        quickest = jnp.max(jnp.where(self.free & jnp.isfinite(relative), relative, 0))
        return lax.stop_gradient(jnp.where(quickest > 0, 1 / quickest, 1))

    def launch(self, place: Place) -> Cursor:
        z = self.layout.split(place.x[-1])
        z = z if self.tally is None else (*z, jnp.zeros(self.layout.size))
        h = jnp.minimum(0.1 * self.time_scale(place.t, z), self.frame.longest)
        return Cursor(place.t, z, self.rate(place.t, z), h, h, code(0), code(Status.OK))

    def state_at(self, cursor: Cursor, t: Array) -> Float[Array, " n"]:
        """The state at the cursor's own time `t`. The second term is zero, but carries the derivative in `t`."""
        return self.flat(cursor.z) + jnp.nan_to_num(self.flat(cursor.dz)) * (t - cursor.t)

    def _rescaling(self, entries: Array, factor: Array) -> tuple[Array, Array]:
        is_log = self.equations.is_log
        return jnp.where(entries & is_log, jnp.log(factor), 0), jnp.where(entries & ~is_log, factor, 1)

    def place(self, cursor: Cursor, span: Array | None = None) -> Place:
        return Place(self.flat(cursor.z)[None], cursor.t)

    def rescale(self, cursor: Cursor, entries: Array, factor: Array) -> Cursor:
        """Multiply the densities at `entries`, which must be so rare that their rates are linear in them."""
        shift, scale = self._rescaling(entries, factor)
        z, dz = self.flat(cursor.z) * scale + shift, self.flat(cursor.dz) * scale
        return cursor._replace(z=self.layout.split(z), dz=self.layout.split(dz))

    # One step

    def propose(self, cursor: Cursor, until: Any = jnp.inf) -> Array:
        """The next step's length. One that ends at `until` carries the derivative of that time."""
        left = until - cursor.t
        return jnp.where(left <= 1.01 * cursor.h, left, jnp.minimum(cursor.h, lax.stop_gradient(left) / 2))

    def attempt(self, cursor: Cursor, h: Array) -> Trial:
        return saltation.attempt(self, cursor, h) if self.equations.switches.nodes else self.plain_attempt(cursor, h)

    def ended(self, cursor: Cursor, trial: Trial, length: Array) -> Trial:
        """The trial, after its state and `length` have been given other derivatives."""
        return trial._replace(dz=self.rate(cursor.t + trial.h, trial.z))

    def plain_attempt(self, cursor: Cursor, h: Array) -> Trial:
        step = self._step(self.rate, cursor, h, cursor.dz)
        tolerance = self.tolerance(cursor, step.z, h)
        return Trial(h, step.z, step.dz, self.ratio(step, tolerance), step.curve)

    def _step(self, rate: runge_kutta.Rate, cursor: Cursor, h: Array, dz: Leaves | None) -> runge_kutta.Step:
        if self.method.solver is not None:
            tolerance = self.tolerance(cursor, cursor.z, h)
            return _solvers().diffrax_step(self.method.solver, rate, cursor.t, cursor.z, h, tolerance, self.frame.rtol)
        step = runge_kutta.unrolled_step if self.method.unrolled else runge_kutta.rolled_step
        return step(self.tableau, rate, cursor.t, cursor.z, dz, h)

    def ratio(self, step: runge_kutta.Step, tolerance: Leaves) -> Array:
        fine, *crude = (error_ratio(error, step.z, tolerance, self.frame.rtol) for error in step.errors)
        if not crude:
            return fine
        blend = fine / jnp.sqrt(1 + 0.01 * (crude[0] / (fine + precision.tiny())) ** 2)  # Hairer's
        return jnp.where(jnp.isfinite(fine + crude[0]), blend, jnp.inf)

    def tolerance(self, cursor: Cursor, new: Leaves, h: Array) -> Leaves:
        """The error allowed in each entry: relative, and so free of units, down to what rounding permits."""
        t, z, dz, first, new, h = lax.stop_gradient((cursor.t, cursor.z, cursor.dz, cursor.first, new, h))
        eps, rtol = precision.eps(), self.frame.rtol
        atol = self.layout.split(jnp.broadcast_to(self.frame.atol, self.layout.size))
        gross = lax.stop_gradient(self.turnover(cursor.t, cursor.z, self.past_at(cursor, cursor.z)))
        instant = eps * jnp.maximum(jnp.abs(t), first)
        allowed = []
        for i, log in enumerate(self.equations.logged):
            if log:
                size, bound = jnp.ones(()), rtol + 4 * eps * jnp.abs(z[i])
            else:
                size, noise = jnp.abs(z[i]), 100 * eps * jnp.abs(h) * gross[i]
                bound = rtol * jnp.maximum(size, jnp.abs(new[i])) + atol[i] + noise + 1e8 * precision.tiny()
            # No step meets a relative bound where an inflow switches on into an empty pool. A state that was
            # changing slowly may cross such a switch unchecked, within an instant; one that is blowing up may not.
            crossing = (jnp.abs(h) <= eps**-0.25 * instant) & (jnp.abs(dz[i]) * instant <= eps**0.5 * size)
            allowed.append(jnp.where(crossing, 1 / precision.tiny(), bound))
        return tuple(allowed) if self.tally is None else (*allowed, rtol * self.tally + precision.tiny())

    def commit(self, cursor: Cursor, trial: Trial, take: Array, active: Array, until: Any = jnp.inf) -> Cursor:
        """The cursor after a trial, which moves it if `take`, and leaves it untouched unless `active`."""
        h = lax.stop_gradient(trial.h)
        wanted = h * step_factor(trial.ratio, self.order)
        # A step cut short for some other reason than its error says little about the next.
        wanted = jnp.where((trial.ratio <= 1) & (h < 0.9 * cursor.h), jnp.maximum(wanted, cursor.h), wanted)
        wanted = jnp.minimum(wanted, self.frame.longest)
        t = jnp.where(trial.h >= until - cursor.t, until, cursor.t + trial.h)
        t, z, dz = select(take, (t, self._not_below_zero(trial.z), trial.dz), (cursor.t, cursor.z, cursor.dz))

        stuck = ~(wanted > precision.eps() * jnp.maximum(16 * jnp.abs(t), 1e-8 * cursor.first))
        cause = jnp.where(jnp.isfinite(trial.ratio), Status.STEP_TOO_SMALL, Status.NOT_FINITE)
        status = jnp.where(stuck, cause, Status.OK)
        for leaf, sign, log in zip(z, self.sign, self.equations.logged, strict=False):
            if log:
                status = jnp.where(jnp.any((leaf > precision.log_limit()) & (sign != 0)), Status.BLOW_UP, status)
        h, status = select(active, (wanted, code(status)), (cursor.h, cursor.status))
        return cursor._replace(t=t, z=z, dz=dz, h=h, steps=cursor.steps + active, status=status)

    def _not_below_zero(self, z: Leaves) -> Leaves:
        """Where it underflows, an abundance has no relative error bound, and could regrow with the wrong sign."""
        plain = self.layout.split(self.equations.is_abundance & ~self.equations.is_log)
        crossed = lambda x, own: own & (x < 0) & (x > -1e12 * precision.tiny())
        kept = (jnp.where(crossed(x, own), 0, x) if own.any() else x for x, own in zip(z, plain, strict=False))
        return (*kept, *z[self.count :])

    def advance(self, cursor: Cursor, active: Array, until: Any) -> tuple[Cursor, Trial, Array]:
        """One attempt at a step towards `until`, and whether it was taken."""
        trial = self.attempt(cursor, self.propose(cursor, until))
        take = active & (trial.ratio <= 1)
        return self.commit(cursor, trial, take, active, until), trial, take

    # After a run

    def verdict(self, cursor: Cursor) -> Array:
        """The cursor's status, with a run that stuck while racing upwards named as a blow-up."""
        z, dz, is_log = self.flat(cursor.z), self.flat(cursor.dz), self.equations.is_log
        growth = jnp.where(is_log, dz, dz / jnp.where(z == 0, jnp.inf, z))
        racing = growth * jnp.maximum(jnp.abs(cursor.t), cursor.first) > precision.eps() ** -0.5
        huge = jnp.abs(self.equations.decode(z, self.frame.sign)) > 1 / precision.trace()
        stuck = (cursor.status == Status.STEP_TOO_SMALL) | (cursor.status == Status.NOT_FINITE)
        blown = jnp.any((racing | huge) & (self.frame.sign != 0)) & (cursor.steps > 0)
        return code(jnp.where(stuck & blown, Status.BLOW_UP, cursor.status))

    def is_stiff(self, cursor: Cursor) -> Array:
        """Whether stability, not accuracy, holds the explicit step down: h |lambda| is then about 5."""
        if self.method.implicit:
            return jnp.asarray(False)
        z, t = lax.stop_gradient((self.flat(cursor.z), cursor.t))
        size = jnp.where(self.equations.is_log, 1, jnp.abs(z) + precision.trace())
        _, push = jax.linearize(lambda z: self.flat(self.rate_at(cursor, t, self.layout.split(z))), z)

        def power(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            image = push(carry[0] * size) / size
            norm = jnp.max(jnp.abs(image)) + precision.tiny()
            return image / norm, norm

        _, radius = lax.fori_loop(0, 12, power, (jnp.cos(jnp.arange(z.size) * 2.4 + 1), jnp.zeros(())))
        return radius * cursor.h > 1.5

    def past_at(self, cursor: Cursor, z: Leaves) -> Past | None:
        """The past as the state `z` sees it from the cursor."""
        return None

    def rate_at(self, cursor: Cursor, t: Array, z: Leaves) -> Leaves:
        return self.rate(t, z, self.past_at(cursor, z))

    def values_at(self, cursor: Cursor, t: Array, z: Leaves) -> Values:
        return lookups.run(self.equations.graph, t, self.densities(z), self.frame.params, self.past_at(cursor, z))
