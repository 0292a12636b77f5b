"""What can be counted: a state, all the stages of a species, or a function that the user gives."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Float

from jaxeco.errors import InputError
from jaxeco.numerics import precision
from jaxeco.symbolic.fingerprint import program_digest, snapshot
from jaxeco.symbolic.layout import Leaves
from jaxeco.symbolic.tracing import Named, call_as, required_arguments
from jaxeco.system import Model

ObservableFunctions = Mapping[str, Callable[..., ArrayLike]] | None


@dataclass(frozen=True)
class Observable:
    """The total of some `entries` of the state, or else a traced function. Equal ones share compiled programs."""

    name: str = field(compare=False)
    entries: tuple[int, ...] = ()
    program: ClosedJaxpr | None = field(default=None, compare=False)  # of (t, the flat state, *params)
    identity: Hashable = None  # of the program

    @property
    def entry(self) -> int | None:
        """The one entry of the state that this is, if it is one."""
        return self.entries[0] if len(self.entries) == 1 else None

    def lies_within(self, mask: np.ndarray) -> bool:
        """Whether it is a total of entries that are all in this mask of the state."""
        return bool(self.entries) and bool(mask[list(self.entries)].all())

    def value(self, t: Array, y: Float[Array, " n"], params: Leaves) -> Array:
        if self.program is None:
            return sum((y[i] for i in self.entries), jnp.zeros(()))
        return jaxpr_as_fun(self.program)(*(jnp.asarray(x, precision.real()) for x in (t, y, *params)))[0]

    def along(self, logged: Array | bool, times: Array, y: Array, log_y: Array, params: Leaves) -> Array:
        """Its values over a run, or their logs."""
        if self.entry is not None:
            return jnp.where(logged, log_y[:, self.entry], y[:, self.entry])
        values = jax.vmap(lambda t, y: self.value(t, y, params))(times, y)
        zero = values == 0  # kept out of the log, whose slope there would spoil a reverse derivative
        return jnp.where(logged, jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, values))), values)


def observables_of(model: Model, functions: ObservableFunctions) -> dict[str, Observable]:
    """Everything that a column may be matched to, by name."""
    layout = model.traced.states
    found = {name: Observable(name, (i,)) for i, name in enumerate(layout.entries)}
    for name, stages in model.species.items():
        found.setdefault(name, Observable(name, tuple(np.flatnonzero(layout.mask(stages)).tolist())))
    if not isinstance(functions, Mapping | None):
        raise InputError(f"observables must be a dict of name -> function(t, y, p), not {type(functions).__name__}")
    for name, function in (functions or {}).items():
        if not isinstance(name, str) or name in found:
            raise InputError(f"{name!r} cannot name an observable; use text that is not the name of a state or species")
        found[name] = _traced(model, name, function)
    return found


def _traced(model: Model, name: str, function: Callable[..., ArrayLike]) -> Observable:
    """Traced once, so that a fit keeps the values that the function read then, and a later fit reads them afresh."""
    role, states, params = f"the observable {name!r}", model.traced.states, model.traced.equations.params
    if required_arguments(function, role) != 3:
        raise InputError(f"{role} must take the arguments (t, y, p), as in lambda t, y, p: p.q * y.N")

    def flat(t: Array, y: Array, *leaves: Array) -> Array:
        now = Named("state", "the model", dict(zip(states.names, states.split(y), strict=True)))
        p = Named("parameter", "the model", dict(zip(params.names, leaves, strict=True)))
        return jnp.asarray(call_as(function, role, t, now, p), y.dtype)

    like = [jax.ShapeDtypeStruct(shape, precision.real()) for shape in ((), (states.size,), *params.shapes)]
    program = snapshot(jax.make_jaxpr(flat)(*like))
    if shape := program.out_avals[0].shape:
        raise InputError(f"{role} must return one number, but returns shape {shape}; give each entry its own name")
    digest, complete = program_digest(program)
    return Observable(name, program=program, identity=digest if complete else object())
