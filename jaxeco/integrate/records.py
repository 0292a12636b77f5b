"""The records that a run of any kind of model passes round.

`z` is always a state in stepping coordinates (logs for most abundances) and `x` one in densities. A record's `extra`
belongs to the kind of model, and no other code looks inside it.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jaxeco.integrate.conservation import Stabilisation
from jaxeco.symbolic.layout import Leaves

# From the time, the densities and the parameters to a flat term in the rates of the coordinates.
AddedRates = Callable[[Array, Leaves, Leaves], Float[Array, " n"]]


class History(NamedTuple):
    """The densities up to and at the start of a run."""

    start: Float[Array, " n"]
    scripted: Bool[Array, " n"]  # entries that followed the model's history function; the rest were constant


class Chance(NamedTuple):
    """What decides the noise of a run."""

    seed: UInt32[Array, " 2"]
    replicate: Array
    stream: Array  # each run of a question has its own
    base_step: Array  # of the grid, which a run halves `level` times
    level: Array  # below zero, as often as the rates need at the time
    reach: Array  # the longest interval of the grid, in time scales of the rates


class RunConstants(NamedTuple):
    """What stays fixed during a run."""

    params: Leaves
    sign: Float[Array, " n"]  # of the densities that are stepped in logs; 0 for one that is exactly zero
    live: Bool[Array, " n"]  # other entries are held where they are
    rtol: Array
    atol: Array  # one number, or one per entry
    longest_step: Array
    stabilisation: Stabilisation | None = None
    history: History | None = None
    added_rates: AddedRates | None = None  # a `jax.tree_util.Partial`, so that this stays a pytree
    # A run in the user's own time has a beginning, before which no pulse comes, and species can die out in it.
    # A run that looks for the long-run behaviour has neither, and leaves this None.
    extinction_thresholds: Float[Array, " species"] | None = None
    chance: Chance | None = None


class InitialCondition(NamedTuple):
    """Enough to start a run from. A kind of model that remembers its past has more rows than one."""

    rows: Float[Array, "rows n"]  # coordinates, oldest first
    t: Array
    extra: PyTree = None
    noise: PyTree = None  # of the run that this goes on from; without it, the environment is drawn afresh

    @property
    def z(self) -> Float[Array, " n"]:
        """The present state."""
        return self.rows[..., -1, :]


class SolverState(NamedTuple):
    """Where a run stands between two steps."""

    t: Array
    z: Leaves
    dz: Leaves
    h: Array  # the length of step that the error allows
    first_h: Array  # near t = 0 it tells what "a very short time" is
    steps: Int[Array, ""]
    status: Int[Array, ""]
    extra: PyTree = None
    switches: PyTree = None  # belongs to `WithTimedSwitches`
    sliding: PyTree = None  # to `WithSliding`
    triggers: PyTree = None  # to `WithTriggers`
    events: PyTree = None  # to `WithEvents`
    noise: PyTree = None  # to `WithNoise`


class TrialStep(NamedTuple):
    """A step that has been worked out, and may or may not be taken."""

    h: Array
    z: Leaves
    dz: Leaves
    error_ratio: Array  # error over tolerance
    curve: Float[Array, "8 n"] | None  # the state along the step, as a polynomial
    corners: Bool[Array, " n"] | None = None  # the entries whose rates jumped through zero
    extra: PyTree = None
    triggers: PyTree = None  # belongs to `WithTriggers`

    @property
    def is_accurate(self) -> Array:
        return self.error_ratio <= 1


class RestartCheck(NamedTuple):
    """How well an `InitialCondition` stands for the run that it was taken from."""

    is_complete: Array | bool = True  # it holds all that the next steps will read
    is_lost: Array | bool = False  # more was needed than the method could hold
    error: Array | float = 0.0  # relative
