"""The diffrax solver that a user may ask for in place of the built-in steps."""

from typing import TYPE_CHECKING, TypeAlias

from jaxeco.errors import InputError
from jaxeco.solver_names import SOLVER_NAMES, checked_solver_name

if TYPE_CHECKING:  # diffrax takes half a second to import
    from diffrax import AbstractAdaptiveSolver

SolverChoice: TypeAlias = "AbstractAdaptiveSolver | str | None"


def checked_solver(solver: "AbstractAdaptiveSolver | str") -> "AbstractAdaptiveSolver":
    """The solver itself, or the one of this name in any letter case."""
    import diffrax

    if isinstance(solver, str):
        return getattr(diffrax, checked_solver_name(solver))()
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"solver must be a diffrax solver with an error estimate, such as diffrax.Tsit5() or "
            f"diffrax.Kvaerno5(), not {solver!r:.60}"
        )
    terms = solver.term_structure
    if not (isinstance(terms, type) and issubclass(diffrax.ODETerm, terms)):
        raise InputError(
            f"{type(solver).__name__} needs more than ordinary rates; use a solver such as diffrax.Tsit5()"
        )
    return solver


def name_of(solver: "AbstractAdaptiveSolver | None") -> str:
    """What a saved result says of it: the name, or the whole of it if that would not make it again."""
    if solver is None:
        return "built-in"
    name = type(solver).__name__
    is_as_named = name in SOLVER_NAMES and repr(solver) == repr(checked_solver(name))
    return name if is_as_named else " ".join(repr(solver).split())
