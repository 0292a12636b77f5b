"""Which stored results this release can read."""

from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

from jaxeco.errors import InputError

# Kept apart from the version that studies write, so that reading a file does not import JAX.
NEWEST_FORMAT = 1


def check_version(attrs: Mapping[Any, Any], path: Path) -> None:
    """Raise unless `attrs` are those of a result in a format that this release knows."""
    version = attrs.get("format_version")
    if not isinstance(version, Integral) or int(version) < 1:
        raise InputError(f"{path} is not a jaxeco result: it has no valid format_version")
    if int(version) > NEWEST_FORMAT:
        raise InputError(
            f"{path} is in format {version}, and this jaxeco knows formats up to {NEWEST_FORMAT}; upgrade jaxeco"
        )
