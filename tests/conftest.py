import jax

import jaxeco  # noqa: F401  (before JAX first computes anything, so that its settings take effect)

# Programs that a test puts under `jit` run once, so compiling them quickly matters more than running them.
# jaxeco's own programs set their optimisation level themselves.
jax.config.update("jax_disable_most_optimizations", True)
