"""Refuse at once a request whose results cannot fit in memory."""

import os

from jaxeco.errors import InputError

_ASSUMED = 16 << 30  # where the system does not say


def require_memory(needed: float, what: str) -> None:
    try:
        available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        available = _ASSUMED
    if needed > available:
        raise InputError(
            f"{what} would need {needed / 1e9:,.0f} GB of memory, and this machine has {available / 1e9:,.0f} GB; "
            "ask for fewer values, or split the request into parts"
        )
