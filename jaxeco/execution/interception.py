"""Let a study overhear the questions that a user's measure asks, so that it can answer them as one batch."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


class Call(NamedTuple):
    """A question with its arguments."""

    question: Callable[..., Any]
    model: Any
    params: Any
    y0: Any
    args: tuple[Any, ...]
    options: dict[str, Any]

    def answer(self) -> Any:
        with listening(None):
            return self.question(self.model, self.params, *self.args, y0=self.y0, **self.options)


Listener = Callable[[Call], Any]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def interceptable(question: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Mark a `question(model, params, ..., y0=, rtol=, atol=)` whose result is a pytree with a `.status`.

    Every array of the result but the times `.t` must begin with the batch axes.
    """

    def call(model: Any, params: Any = None, *args: Any, y0: Any = None, **options: Any) -> Call:
        return Call(question, model, params, y0, args, options)

    @functools.wraps(question)
    def ask(*args: Arguments.args, **options: Arguments.kwargs) -> Answer:
        listener = _listener.get()
        return question(*args, **options) if listener is None else listener(call(*args, **options))

    return ask
