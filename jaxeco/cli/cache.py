"""Keep compiled programs between runs: compiling is most of the time of a small job."""

import os
import warnings
from pathlib import Path


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, wherever the user's own JAX settings have not decided."""
    import jax

    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = _cache_folder()
        if folder is None:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A full disk or a damaged entry costs a compilation and nothing else.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")


def _cache_folder() -> Path | None:
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        # The XDG specification says to ignore a relative path.
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "jaxeco"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Private, because it holds code that is run.
    except (OSError, RuntimeError):  # Unwritable, or there is no home.
        return None
    return folder if os.access(folder, os.W_OK) else None
