"""The diffrax solvers that can be asked for by name. It imports no JAX, so that `jaxeco --help` can list them."""

from jaxeco.errors import InputError, unknown_name

# Those that need only the rates, and estimate their own error. The Kvaerno solvers are implicit.
SOLVER_NAMES = (
    *("Heun", "Midpoint", "Ralston", "Bosh3", "Tsit5", "Dopri5", "Dopri8"),
    *("Kvaerno3", "Kvaerno4", "Kvaerno5"),
)


def checked_solver_name(given: str) -> str:
    """The name as diffrax writes it, from one in any letter case."""
    for name in SOLVER_NAMES:
        if name.lower() == given.lower():
            return name
    raise InputError(unknown_name("solver", given, SOLVER_NAMES, "The list of diffrax solvers with adaptive steps"))
