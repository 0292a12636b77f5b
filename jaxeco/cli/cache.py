"""JAX's own cache, for what jaxeco's cannot keep: single operations, and programs for a GPU or for several devices."""

import os
import warnings


def keep_compiled_programs() -> None:
    """Turn it on within jaxeco's folder, wherever the user's own JAX settings have not decided."""
    import jax

    from jaxeco.execution import cache_folder

    if not jax.config.values["jax_enable_compilation_cache"] or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    if (shelf := cache_folder.shelf("jax")) is None or not os.access(shelf, os.W_OK):
        return
    jax.config.update("jax_compilation_cache_dir", str(shelf))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A full disk or a damaged entry costs a compilation and nothing else.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")
    # JAX writes for itself, so a run that keeps nothing of its own must see to the limit too.
    jax.monitoring.register_event_listener(
        lambda event, **_: cache_folder.make_room(shelf.parent) if event.endswith("/cache_misses") else None
    )
