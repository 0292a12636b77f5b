"""A progress bar on standard error, which says so while a program is being compiled."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class _Compilations:
    """Those under way in any thread. The bar draws this afresh several times a second."""

    def __init__(self) -> None:
        self.under_way: set[object] = set()

    def __rich__(self) -> str:
        return "compiling" if self.under_way else ""


_compilations = _Compilations()


@contextmanager
def compiling() -> Iterator[None]:
    """Meanwhile, any bar that is shown says that it waits for the compiler.

    The collector of garbage waits too. Tracing makes millions of objects, and it would go through them again and again.
    """
    _compilations.under_way.add(this := object())
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        _compilations.under_way.remove(this)
        if was_collecting:
            gc.enable()


@contextmanager
def progress_bar(total: int, unit: str, shown: bool | None, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts work done. By default the bar shows in a terminal or a notebook."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn(unit),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        progress.RenderableColumn(_compilations),
    )
    hidden = not (console.is_terminal or console.is_jupyter if shown is None else shown)
    with progress.Progress(
        *columns, console=console, disable=hidden, transient=shown is None, redirect_stdout=False
    ) as bar:
        task = bar.add_task(unit, total=total, completed=done)
        yield lambda more: bar.advance(task, more)
