"""Whether code is being traced for an accelerator, where other routines are the quick ones.

This is asked while tracing. `lax.platform_dependent` would trace both routines, and slow every first call on a CPU.
Either routine gives right answers on any device.
"""

import jax

# `with imitated(True)` makes a CPU take an accelerator's path, in this thread. JAX traces again when it changes.
imitated = jax.make_user_context(default_value=False)


def in_use() -> bool:
    chosen = jax.default_device.value or jax.default_backend()
    return bool(imitated.value or getattr(chosen, "platform", chosen) != "cpu")
