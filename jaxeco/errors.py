"""The one error that bad input raises, and the wording shared by its messages."""

import difflib
from collections.abc import Iterable

INFERRED = "(taken from the rates; set species= to choose)"


class InputError(ValueError):
    """A mistake in a model, a call or a file. The message names the cause and the fix."""


def unknown_name(kind: str, name: object, known: Iterable[str], owner: str) -> str:
    """Say that `name` is no `kind` of `owner`, suggesting the nearest of the `known` names."""
    known = list(known)
    text = str(name)
    nearest = [k for k in known if k.lower() == text.lower()] or difflib.get_close_matches(text, known, 1, 0.5)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else "."
    listed = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
    return f"unknown {kind} {name!r}{hint} {owner} has: {listed or 'none'}"


def inferred_species(names: Iterable[str]) -> str:
    """Say who was taken for a species in a model that does not name them."""
    return f"species: {', '.join(names) or 'none'} {INFERRED}"
