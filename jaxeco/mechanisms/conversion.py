"""A model in which the resident of a pair is converted into individuals of the other species.

It holds two copies of the community. In the first, the resident lives as it always does. In the second, the
other species is held at a multiple of the resident's density, and the remaining states respond to that. A
probe grows at that species' per-capita rate, so the probe's invasion rate is the growth rate without a niche.
"""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from weakref import WeakKeyDictionary

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.mechanisms.species import Pair
from jaxeco.questions import invasion_rate
from jaxeco.questions.results import Invasion
from jaxeco.symbolic.layout import Layout, Leaves
from jaxeco.symbolic.tracing import Named
from jaxeco.system import Model, Pulse
from jaxeco.system.equations import Equations
from jaxeco.system.members import Member, entries_of

# Names that no model of a user's is likely to have. `_CONVERT` is 1 for the species that the resident is turned into.
_COPY, _PROBE, _FACTOR, _CONVERT = "copy:", "probe:", "factor:", "into:"

_doubled_models: WeakKeyDictionary[Model, dict[tuple[int, ...], Model]] = WeakKeyDictionary()


def _entry(layout: Layout, leaves: Leaves, position: int) -> Array:
    """One entry of a state, which may have leading axes."""
    leaf = next(i for i, part in enumerate(layout.slices) if position < part.stop)
    index = np.unravel_index(position - layout.slices[leaf].start, layout.shapes[leaf])
    return leaves[leaf][(..., *map(int, index))]


def _of_converted(layout: Layout, positions: tuple[int, ...], p: Named, values: Leaves) -> Array:
    """The entry of the species that the resident is turned into."""
    first, second = (_entry(layout, values, position) for position in positions)
    return jnp.where(p[_CONVERT][0] > 0, first, second)


def _converted(layout: Layout, positions: tuple[int, ...], y: Named, p: Named) -> Leaves:
    """The second copy's state. One of the pair is absent from the first, so their sum is the resident."""
    original = tuple(y[name] for name in layout.names)
    density = p[_FACTOR] * (_entry(layout, original, positions[0]) + _entry(layout, original, positions[1]))
    masks = [layout.split(np.arange(layout.size) == position) for position in positions]

    def leaf(name: str, first: np.ndarray, second: np.ndarray) -> Array:
        if not (own := first | second).any():
            return y[_COPY + name]
        held = density.reshape(density.shape + (1,) * own.ndim) * (p[_CONVERT][0] * first + p[_CONVERT][1] * second)
        return held if own.all() else jnp.where(own, held, y[_COPY + name])

    return tuple(map(leaf, layout.names, *masks))


def _copied(layout: Layout, positions: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The states that have a second copy, with the entries of each that belong to the pair."""
    focal = layout.split(np.isin(np.arange(layout.size), positions))
    return {name: own for name, own in zip(layout.names, focal, strict=True) if not own.all()}


def _rates(equations: Equations, positions: tuple[int, ...]) -> Callable[..., dict[str, Array]]:
    layout = equations.states

    def doubled(t: Array, y: Named, p: Named, past: Callable[[Array], Named]) -> dict[str, Array]:
        params = tuple(p[name] for name in equations.params.names)
        original = lambda y: tuple(y[name] for name in layout.names)
        converted = lambda y: _converted(layout, positions, y, p)
        arguments = lambda side: (t, side(y), params, lambda _, s: side(past(s)))
        rates_of = lambda side: dict(zip(layout.names, equations.as_written(*arguments(side)), strict=True))
        first, second = rates_of(original), rates_of(converted)
        for name, own in _copied(layout, positions).items():
            first[_COPY + name] = jnp.where(own, 0, second[name]) if own.any() else second[name]
        growth = equations.field(*arguments(converted))
        rate = _of_converted(layout, positions, p, growth)
        return first | {_PROBE: y[_PROBE] * (jnp.exp(rate) if equations.is_discrete else rate)}

    return doubled


def _pulse(model: Model, positions: tuple[int, ...], pulse: Pulse) -> Pulse:
    """It acts on both copies whenever it acts on the first, and scales the probe as it does the converted species."""
    layout = model.traced.states

    def doubled(t: Array, y: Named, p: Named) -> dict[str, Array]:
        def after(x: Leaves) -> tuple[Mapping[str, Array], Leaves]:
            before = dict(zip(layout.names, x, strict=True))
            changed = pulse.effect(t, Named("state", model.name, before), p)
            return changed, tuple(jnp.broadcast_to(changed.get(name, old), old.shape) for name, old in before.items())

        converted, changed = _converted(layout, positions, y, p), dict(pulse.effect(t, y, p))
        names, second = after(converted)
        for name, own in _copied(layout, positions).items():
            if name in names:
                new = second[layout.names.index(name)]
                changed[_COPY + name] = jnp.where(own, y[_COPY + name], new) if own.any() else new
        of_species = partial(_of_converted, layout, positions, p)
        lifted = model.traced.equations.lifted(converted)
        return changed | {_PROBE: y[_PROBE] * (of_species(after(lifted)[1]) / of_species(lifted))}

    other = copy.copy(pulse)
    other.effect = doubled
    return other


def _doubled(model: Model, positions: tuple[int, ...]) -> Model:
    known = _doubled_models.setdefault(model, {})
    if positions not in known:
        copied = _copied(model.traced.states, positions)
        groups = [entries for entries in model.species.values() if len(entries) > 1]
        groups += [tuple(_COPY + entry for entry in entries) for entries in groups]
        known[positions] = Model(
            _rates(model.traced.equations, positions),
            {**model.states, **{_COPY + name: model.states[name] for name in copied}, _PROBE: 1.0},
            {**model.params, _FACTOR: 1.0, _CONVERT: [1.0, 0.0]},
            {entries[0]: entries for entries in [*groups, (_PROBE,)]},
            period=model.period,
            discrete=model.discrete,
            pulses=[_pulse(model, positions, pulse) for pulse in model.pulses],
            log=dict(model.traced.log_choices)
            | {_COPY + name: flag for name, flag in model.traced.log_choices.items() if name in copied},
            name=model.name,
        )
    return known[positions]


def without_niche(
    model: Model, pair: Pair, members: Member, factors: Array, *, rtol: float | None, atol: float | None
) -> Invasion:
    """Each species' growth rate at `factors` times the other's density as a resident. Both axes: member, species."""
    layout, doubled = model.traced.states, _doubled(model, pair.positions)
    params = {name: value[:, None] for name, value in zip(model.params, members.params, strict=True)}
    kept = layout.split(np.arange(layout.size) != np.array(pair.positions)[:, None])
    starts = {name: value[:, None] * keep for name, value, keep in zip(layout.names, members.start, kept, strict=True)}
    starts |= {_COPY + name: starts[name] for name in _copied(layout, pair.positions)}
    absent = np.array(layout.entries)[entries_of(model, pair.absent, "absent")].tolist()
    copies = [_COPY + entry for entry in [*absent, *(layout.entries[position] for position in pair.positions)]]
    absent += [entry for entry in copies if entry in doubled.traced.states.entries]
    overrides = {**params, _FACTOR: factors, _CONVERT: np.eye(2)}
    return invasion_rate(doubled, overrides, invader=_PROBE, absent=absent, y0=starts, rtol=rtol, atol=atol)
