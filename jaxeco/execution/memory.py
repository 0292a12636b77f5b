"""Refuse at once a request whose results cannot fit in memory."""

import os
from functools import cache

from jaxeco.errors import InputError
from jaxeco.execution.control_groups import memory_limit

_ASSUMED = 16 << 30  # where the system does not say
_ADVICE = "ask for fewer values, or split the request into parts"


def require_memory(needed: float, what: str, advice: str = _ADVICE) -> None:
    if needed > (available := _available()):
        raise InputError(
            f"{what} would need {_gigabytes(needed)} of memory, and this machine has {_gigabytes(available)}; {advice}"
        )


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:,.{0 if count > 1e10 else 1}f} GB"


@cache
def _available() -> int:
    """A container or a batch job may be allowed less than the machine has."""
    try:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return _ASSUMED
    return int(min(installed, memory_limit()))
