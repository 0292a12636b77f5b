"""Ctrl-C that is never lost."""

import _thread
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Long enough for the callback to have returned, and too short to notice.
_RETRY_SECONDS = 0.02


@contextmanager
def insistent_interrupts() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in JAX's garbage-collection callback. Deliver it again after that."""
    usual = sys.unraisablehook

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if dropped.exc_type is KeyboardInterrupt:
            threading.Timer(_RETRY_SECONDS, _thread.interrupt_main).start()
        else:
            usual(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual
