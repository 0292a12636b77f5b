"""The exponents of an equilibrium, which the kind of model works out."""

from jaxtyping import Array

from jaxeco.dynamics.equilibria.newton import step_sizes
from jaxeco.dynamics.scales import Scales
from jaxeco.integrate.stepper import Spectrum, Stepper
from jaxeco.status import Status


def spectrum(stepper: Stepper, scales: Scales, z: Array, counted: Array, *, differentiated: int = 0) -> Spectrum:
    """For displacements of the `counted` entries, which may include species that are zero."""
    stepper = stepper.with_constants(live=counted)
    return stepper.exponents(z, step_sizes(stepper, scales, z), differentiated)


def rough_spectrum(stepper: Stepper, scales: Scales, z: Array, counted: Array) -> Spectrum:
    """The same by `Stepper.rough_exponents`."""
    stepper = stepper.with_constants(live=counted)
    return stepper.rough_exponents(z, step_sizes(stepper, scales, z))


def spectrum_status(stepper: Stepper, scales: Scales, z: Array, counted: Array, found: Spectrum) -> Array | Status:
    """`OK` if it is certain that no exponent lies right of those `found`."""
    stepper = stepper.with_constants(live=counted)
    return stepper.exponents_status(z, step_sizes(stepper, scales, z), found)
