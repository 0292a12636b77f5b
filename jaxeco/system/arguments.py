"""The user's functions, adapted to the arguments that the graphs have, which are all floats."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jaxeco.symbolic.tracing import Named

Function = TypeVar("Function", bound=Callable[..., Any] | None)


def with_whole_numbers(
    function: Function, owner: str, names: Sequence[str], whole: Sequence[str], *, time: bool
) -> Function:
    """The function with the `whole` parameters, and perhaps the time, as integers, so that they can be indices.

    Its arguments are (t, y, p, ...) or, for a history, (t, p).
    """
    if function is None or not callable(function) or not (whole or time):
        return function

    @functools.wraps(function)
    def adapted(t: Any, *others: Any) -> Any:
        place = min(len(others) - 1, 1)
        values = {name: others[place][name].astype(int) if name in whole else others[place][name] for name in names}
        return function(
            t.astype(int) if time else t, *others[:place], Named("parameter", owner, values), *others[place + 1 :]
        )

    return adapted  # type: ignore[return-value]
