"""Count the programs that this process compiles, at the compilers, so that every checkout is counted alike."""

from typing import Any

import jax.monitoring
from llvmlite import binding


def count_compilations() -> dict[str, int]:
    """Counts by compiler, which go on rising."""
    counts, parse = {"XLA": 0, "LLVM": 0}, binding.parse_assembly

    def on_event(event: str, *_: Any, **__: Any) -> None:
        # JAX reports a compilation even if its cache then has the program.
        counts["XLA"] += event.endswith("/backend_compile_duration") - event.endswith("/cache_hits")

    def parse_and_count(text: str, *rest: Any, **options: Any) -> Any:
        counts["LLVM"] += "define " in text  # Loading machine code takes a module too, but an empty one.
        return parse(text, *rest, **options)

    jax.monitoring.register_event_listener(on_event)
    jax.monitoring.register_event_duration_secs_listener(on_event)
    binding.parse_assembly = parse_and_count
    return counts
