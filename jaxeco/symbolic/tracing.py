"""Run the user's function once on placeholders, and put whatever goes wrong in the user's terms."""

import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxeco.errors import InputError, unknown_name
from jaxeco.numerics.precision import real
from jaxeco.symbolic.graph import Graph
from jaxeco.symbolic.layout import Layout
from jaxeco.symbolic.past import look_up

# JAX remembers the trace of a function that `cond` or `jit` has seen, with the values that it read then. A context
# that is new for each model makes it trace again.
_tracing = jax.make_user_context()

_ADVICE = (
    (
        jax.errors.TracerBoolConversionError,
        "uses `if`, `and`, `or`, `min` or `max` on a state, a parameter or the time. "
        "Write jnp.where(condition, a, b), jnp.minimum or jnp.maximum instead",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "passes a state, a parameter or the time to a numpy function. "
        "Use jax.numpy instead (import jax.numpy as jnp; jnp.exp for np.exp)",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "uses a parameter as a count or an index. Make it an ordinary Python number outside `params`",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "passes a state, a parameter or the time to `math`, float() or int(). "
        "Use jax.numpy instead (import jax.numpy as jnp; jnp.exp for math.exp)",
    ),
)


class Named:
    """The `y` or `p` that a rates function gets: one attribute per name. `p["lambda"]` works too."""

    def __init__(self, kind: str, owner: str, values: Mapping[str, ArrayLike]) -> None:
        self.__kind, self.__owner, self.__values = kind, owner, values

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise InputError(f"{self.__kind}s are read by name, not by position: {', '.join(self.__values)}")
        if name not in self.__values:
            raise InputError(unknown_name(self.__kind, name, self.__values, self.__owner))
        return self.__values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_Named__")):
            raise AttributeError(name)
        return self[name]


def required_arguments(function: object, role: str) -> int:
    if not callable(function):
        raise InputError(f"{role} must be a function, not {type(function).__name__}")
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    arguments = inspect.signature(function).parameters.values()
    return sum(a.kind in positional and a.default is a.empty for a in arguments)


def trace_rates(
    rates: Callable[..., Any], states: Layout, params: Layout, owner: str, extras: Sequence[Callable[..., Any]] = ()
) -> Graph:
    """The graph of `rates`, with inputs (t, *states, *params) and an output per state.

    Each of the `extras`, called like delayed rates, supplies the outputs of some more states.
    """
    count = required_arguments(rates, "rates")
    if count not in (3, 4):
        raise InputError(
            f"rates must take the arguments (t, y, p) or (t, y, p, past); it takes {inspect.signature(rates)}"
        )

    def named(leaves: Sequence[Array]) -> Named:
        return Named("state", owner, dict(zip(states.names, leaves, strict=False)))

    def flat(t: Array, *leaves: Array) -> list[Array]:
        p = Named("parameter", owner, dict(zip(params.names, leaves[len(states.names) :], strict=True)))
        arguments = t, named(leaves), p, lambda s: named(look_up(states, s))
        returned = call_as(rates, "rates", *arguments[:count])
        for extra in extras if isinstance(returned, Mapping) else ():
            more = call_as(extra, "a stage", *arguments)
            if twice := [name for name in more if name in returned]:
                raise InputError(f"rates returns a rate for {twice[0]!r}, but its stage supplies that; leave it out")
            returned = {**returned, **more}
        return _one_per_state(returned, states, "rates", owner)

    graph = graph_of(flat, [(), *states.shapes, *params.shapes])
    if any("past[" in str(node.params) for node in graph.nodes):
        raise InputError(
            "rates calls past() inside a JAX loop or cond; call it outside, with an array of times if need be"
        )
    return graph


def trace_history(history: Callable[..., Any], states: Layout, params: Layout, owner: str) -> tuple[Graph, list[str]]:
    """The graph of `history`, with inputs (t, *params) and an output per state; and the states it covers."""
    if required_arguments(history, "history") != 2:
        raise InputError(f"history must take the arguments (t, p); it takes {inspect.signature(history)}")
    covered: list[str] = []

    def flat(t: Array, *leaves: Array) -> list[Array]:
        p = Named("parameter", owner, dict(zip(params.names, leaves, strict=True)))
        returned = call_as(history, "history", t, p)
        if isinstance(returned, Mapping):
            covered.extend(returned)
            returned = {**dict.fromkeys(states.names, 0.0), **returned}
        return _one_per_state(returned, states, "history", owner)

    return graph_of(flat, [(), *params.shapes]), covered


def trace_effect(effect: Callable[..., Any], states: Layout, params: Layout, owner: str) -> Graph:
    """The graph of a pulse, with the inputs of the rates and every state's new value as its outputs."""

    def flat(t: Array, *leaves: Array) -> list[Array]:
        now = dict(zip(states.names, leaves, strict=False))
        p = Named("parameter", owner, dict(zip(params.names, leaves[len(now) :], strict=True)))
        returned = call_as(effect, "a pulse", t, Named("state", owner, now), p)
        after = {**now, **returned} if isinstance(returned, Mapping) else returned
        values = _one_per_state(after, states, "a pulse", owner)
        return [value if name in returned else now[name] for name, value in zip(now, values, strict=True)]

    return graph_of(flat, [(), *states.shapes, *params.shapes])


def trace_diffusion(
    diffusion: Callable[..., Any], states: Layout, params: Layout, owner: str
) -> tuple[Graph, list[str]]:
    """The graph of white noise, with the inputs of the rates and an output per state; and the states that have any."""
    noisy: list[str] = []

    def flat(t: Array, *leaves: Array) -> list[Array]:
        y = Named("state", owner, dict(zip(states.names, leaves, strict=False)))
        p = Named("parameter", owner, dict(zip(params.names, leaves[len(states.names) :], strict=True)))
        returned = call_as(diffusion, "diffusion", t, y, p)
        if isinstance(returned, Mapping):
            noisy.extend(returned)
            returned = {**dict.fromkeys(states.names, 0.0), **returned}
        return _one_per_state(returned, states, "diffusion", owner)

    graph = graph_of(flat, [(), *states.shapes, *params.shapes])
    if not noisy:
        raise InputError('diffusion returns an empty dict; name each noisy state, as in {"N": p.s * y.N}')
    return graph, noisy


def trace_condition(when: Callable[..., Any], states: Layout, params: Layout, owner: str) -> Graph:
    """The graph of the function that sets a pulse off, with the inputs of the rates and one output."""

    def flat(t: Array, *leaves: Array) -> list[Array]:
        y = Named("state", owner, dict(zip(states.names, leaves, strict=False)))
        p = Named("parameter", owner, dict(zip(params.names, leaves[len(states.names) :], strict=True)))
        level = call_as(when, "when= of a pulse", t, y, p)
        if not isinstance(level, jax.Array) or level.shape or level.dtype.kind != "f":
            raise InputError(
                "when= of a pulse must give one number that rises through 0, and not a comparison or an array: "
                "write y.N - p.H for y.N > p.H, and p.L - y.N for y.N < p.L"
            )
        return [level]

    return graph_of(flat, [(), *states.shapes, *params.shapes])


def graph_of(function: Callable[..., Any], shapes: Sequence[tuple[int, ...]]) -> Graph:
    with _tracing(object()):
        traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(shape, real()) for shape in shapes))
    if any(isinstance(value, jax.core.Tracer) for value in traced.consts):
        raise InputError(
            "the model reads a value that jit, vmap or grad is tracing. Make the Model once, outside the "
            "transformed function, list the value in `params`, and pass it as the question's second argument"
        )
    return Graph(traced)


def call_as(function: Callable[..., Any], role: str, *args: object) -> Any:
    """Call a function of the user's, which a message about its failure names by its `role`."""
    try:
        return function(*args)
    except Exception as error:
        advice = next((text for kind, text in _ADVICE if isinstance(error, kind)), None)
        detail = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        cause = f"{role} {advice}" if advice else f"in {role}: {detail}"
        raise InputError(cause + _users_line(error, function)) from error


def _users_line(error: Exception, function: Callable[..., Any]) -> str:
    """The last line of the user's own file on the way to the error."""
    file = getattr(getattr(inspect.unwrap(function), "__code__", None), "co_filename", None)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    return f"\n  {file}, line {frames[-1].lineno}: {frames[-1].line or ''}" if frames else ""


def _one_per_state(returned: object, states: Layout, role: str, owner: str) -> list[Array]:
    if not isinstance(returned, Mapping):
        example = ", ".join(f"{name!r}: ..." for name in states.names[:3])
        raise InputError(f"{role} must return a dict such as {{{example}}}, not {type(returned).__name__}")
    for name in returned:
        if name not in states.names:
            raise InputError(f"{role} returns an {unknown_name('state', name, states.names, owner)}")
    values = []
    for name, shape in zip(states.names, states.shapes, strict=True):
        if name not in returned:
            raise InputError(f"{role} returns nothing for the state {name!r}; add it to the dict")
        try:
            value = jnp.asarray(returned[name])
        except (TypeError, ValueError):
            raise InputError(f"{role} returns {returned[name]!r} for {name!r}, which is not a number") from None
        if jnp.iscomplexobj(value):
            raise InputError(f"{role} returns a complex number for {name!r}; states are real")
        # In the rates, one traced number for a whole array is more likely a mistake than meant for each entry.
        fills_the_array = isinstance(returned[name], int | float) or (role != "rates" and not value.shape)
        if value.shape != shape and not fills_the_array:
            raise InputError(
                f"{role} returns shape {value.shape} for {name!r}, but that state has shape {shape}; "
                "check the sums and indices, or the state's starting value"
            )
        values.append(jnp.broadcast_to(value.astype(real()), shape))
    return values
