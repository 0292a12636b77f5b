"""Who the species of a model are: those that the user names, or those that the rates show to be."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxeco.errors import InputError, unknown_name
from jaxeco.symbolic.graph import ancestors
from jaxeco.symbolic.layout import Layout
from jaxeco.system.equations import Equations

SpeciesChoice = Sequence[str] | Mapping[str, str | Sequence[str]]
Groups = dict[str, tuple[str, ...]]  # each species' entries

# Each entry takes a pass over the graph. A longer array is species throughout, or not at all.
_LONGEST_MIXED_ARRAY = 64


def declared(species: SpeciesChoice, states: Layout, owner: str) -> Groups:
    """In a list, each entry of a whole array is a species, and a row such as `N[0]` is one species."""
    if isinstance(species, Mapping):
        pairs = [(name, _entries(stages, states, owner)) for name, stages in species.items()]
    else:
        pairs = []
        for name in _names(species):
            entries = _entries(name, states, owner)
            whole = bool(states.positions(name))
            pairs += [(entry, (entry,)) for entry in entries] if whole else [(name, entries)]
    taken: set[str] = set()
    for name, entries in pairs:
        if not isinstance(name, str) or not name.strip() or not entries:
            raise InputError(f"in species: {name!r} needs a name in text and at least one state")
        for entry in entries:
            if entry in taken:
                raise InputError(f"in species: the state {entry!r} is listed twice; it can belong to one species")
            taken.add(entry)
    return dict(pairs)


def _names(given: object) -> list[str]:
    return [str(given)] if isinstance(given, str) or not isinstance(given, Iterable) else list(map(str, given))


def _entries(names: object, states: Layout, owner: str) -> tuple[str, ...]:
    entries: list[str] = []
    for name in _names(names):
        if not (positions := states.positions(name) or states.row(name)):
            raise InputError(f"in species: {unknown_name('state', name, states.entries, owner)}")
        entries += [states.entries[i] for i in positions]
    return tuple(entries)


def inferred(equations: Equations) -> tuple[Groups, Groups]:
    """The species, and all who can die out. A population that is restocked again and again is only the latter."""
    states = equations.states
    own = np.concatenate([_self_reproducing(equations, leaf) for leaf in range(len(states.names))])
    own &= ~_is_moved_through_zero(equations)
    species = own & ~equations.restocked
    mortal = species | (own & ~equations.only_falls)

    def named(flags: np.ndarray) -> Groups:
        return {entry: (entry,) for entry, flag in zip(states.entries, flags, strict=True) if flag}

    return named(species), named(mortal if mortal.any() else own)


def _is_moved_through_zero(equations: Equations) -> np.ndarray:
    """The entries with noise at zero that their rate only draws back there, as in an Ornstein-Uhlenbeck process."""
    if equations.noise is None or not (is_additive := equations.noise.own_orders <= 0).any():
        return np.zeros(equations.states.size, bool)
    bounds = equations.limits(np.zeros(equations.states.size, bool))
    can_grow = np.concatenate([bounds[rate].high.ravel() > 0 for rate in equations.graph.outputs])
    return is_additive & (~can_grow | ~equations.starts_positive | equations.noise.declared_signed)


def _self_reproducing(equations: Equations, leaf: int) -> np.ndarray:
    """For each entry of a state, whether its rate vanishes with its own density, present and past."""
    states, rate, events = equations.states, equations.graph.outputs[leaf], equations.events
    part, name = states.slices[leaf], states.names[leaf]
    own = lambda node: node is equations.state_nodes[leaf] or (node.op == "past" and node.params["leaf"] == leaf)
    is_kept = equations.is_discrete and rate is equations.state_nodes[leaf]
    changes = (any(map(own, ancestors([rate]))) and not is_kept) or (events is not None and events.changes(name))
    if equations.keeps_sign[leaf] or not changes or rate.size > _LONGEST_MIXED_ARRAY:
        return np.full(rate.size, equations.keeps_sign[leaf] and changes)

    def vanishes(i: int) -> bool:
        entry = np.arange(states.size) == part.start + i
        order = lambda always: equations.orders_at_defaults(entry, always=always, near_zero=True)[rate].flat[i]
        if not equations.starts_positive[part][i]:
            return False
        if order(False) > 0:
            return True
        # What its own past adds must be a gain. Otherwise it swings through zero, as dx/dt = -x(t - 1) does.
        return order(True) > 0 and equations.limits(entry)[rate].low.flat[i] >= 0

    return np.array([vanishes(i) for i in range(rate.size)])
