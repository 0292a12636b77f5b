import gc
import os
import shutil
import tempfile
from functools import partial

import pytest

import jaxeco  # noqa: F401  (before JAX first computes anything, so that its settings take effect)

# Tracing makes millions of short-lived objects, which the collector would sift far too often.
gc.set_threshold(100_000, 50, 100)


def pytest_configure(config):
    """Nearly all of the time goes on compiling, so the workers share a cache that lasts for this run."""
    for name in ("JAXECO_CACHE", "JAX_COMPILATION_CACHE_DIR"):  # the second for what a test itself puts under `jit`
        if not os.path.isabs(os.environ.get(name, "")):
            os.environ[name] = folder = tempfile.mkdtemp(prefix="jaxeco-tests-")
            config.add_cleanup(partial(shutil.rmtree, folder, ignore_errors=True))
    import jax

    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    # Programs that a test puts under `jit` run once, so compiling them quickly matters more than running them.
    # jaxeco's own programs set their optimisation level themselves.
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def compiles(monkeypatch):
    """A list that grows whenever XLA or jaxeco compiles something."""
    import jax

    from jaxeco.execution import kept_programs

    seen, compiling = [], kept_programs.compiling

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    monkeypatch.setattr(kept_programs, "compiling", lambda: seen.append("a program") or compiling())
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
