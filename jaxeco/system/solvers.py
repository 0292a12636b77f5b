"""The diffrax solver that a user may ask for in place of the built-in steps."""

from typing import TYPE_CHECKING, TypeAlias

from jaxeco.errors import InputError

if TYPE_CHECKING:  # diffrax takes half a second to import
    from diffrax import AbstractAdaptiveSolver

SolverChoice: TypeAlias = "AbstractAdaptiveSolver | str | None"

# Those that need only the rates, and estimate their own error.
NAMES = ("Heun", "Bosh3", "Tsit5", "Dopri5", "Dopri8", "Kvaerno3", "Kvaerno4", "Kvaerno5")


def checked_solver(solver: "AbstractAdaptiveSolver | str") -> "AbstractAdaptiveSolver":
    """The solver itself, or the one of this name in any letter case."""
    import diffrax

    if isinstance(solver, str):
        by_name = {name.lower(): name for name in NAMES}
        if solver.lower() not in by_name:
            raise InputError(f"unknown solver {solver!r:.60}; give one of: {', '.join(NAMES)}")
        return getattr(diffrax, by_name[solver.lower()])()
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"solver must be a diffrax solver with an error estimate, such as diffrax.Tsit5() or "
            f"diffrax.Kvaerno5(), not {solver!r:.60}"
        )
    return solver


def name_of(solver: "AbstractAdaptiveSolver | None") -> str:
    """What a saved result says of it: the name, or the whole of it if that would not make it again."""
    if solver is None:
        return "built-in"
    name = type(solver).__name__
    return name if name in NAMES and repr(solver) == repr(checked_solver(name)) else " ".join(repr(solver).split())
