"""Process-wide JAX settings, made without importing JAX so that `jaxeco --help` stays quick."""

import os
import sys
import warnings

# XLA compiles a while loop that touches fewer bytes than this into one kernel, which halves both the
# compile time and the run time of the stepping loop. No per-call option reaches the setting. It lives in
# a free-form map, so a release that has dropped the key ignores it; answers do not depend on it.
_ONE_KERNEL = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=16777216"
_flag_came_too_late = False


def configure() -> None:
    """Turn on doubles and the one-kernel loop, except where the user has chosen for themselves."""
    global _flag_came_too_late
    if "JAX_ENABLE_X64" not in os.environ:
        if "jax" in sys.modules:
            sys.modules["jax"].config.update("jax_enable_x64", True)
        else:
            os.environ["JAX_ENABLE_X64"] = "1"
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags and (not flags or flags.lstrip().startswith("--")):
        os.environ["XLA_FLAGS"] = f"{flags} {_ONE_KERNEL}".strip()
        # JAX has no public way to ask. If this one goes, only the warning is lost.
        has_started = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", bool)
        _flag_came_too_late = has_started()


def warn_if_imported_late() -> None:
    """Once, for work that XLA would have done faster."""
    global _flag_came_too_late
    if _flag_came_too_late:
        _flag_came_too_late = False
        warnings.warn(
            "JAX computed something before jaxeco was imported, so this batch may take twice as long. The answers are "
            "the same. To avoid it, put `import jaxeco` before the first use of JAX",
            stacklevel=1,
        )
