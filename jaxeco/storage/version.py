"""Which format this release writes, and which it can read."""

from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

from jaxeco.errors import InputError

NEWEST_FORMAT = 2
# Every file is written in the newest format. An older result that is saved again keeps its own version here.
_FIRST_SAVED_IN = "jaxeco_first_format"


def check_version(attrs: Mapping[str, object], path: Path) -> None:
    """Raise unless `attrs` are those of a result in a format that this release knows."""
    version = attrs.get("format_version")
    if not isinstance(version, Integral) or int(version) < 1:
        raise InputError(f"{path} is not a jaxeco result: it has no valid format_version")
    if int(version) > NEWEST_FORMAT:
        raise InputError(
            f"{path} is in format {version}, and this jaxeco knows formats up to {NEWEST_FORMAT}; upgrade jaxeco"
        )


def as_written(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """A result's attributes as its file has them, so that an older release asks for an upgrade and misreads nothing."""
    if attrs["format_version"] == NEWEST_FORMAT:
        return dict(attrs)
    return {**attrs, "format_version": NEWEST_FORMAT, _FIRST_SAVED_IN: int(attrs["format_version"])}


def as_saved(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `as_written`."""
    own = dict(attrs)
    own["format_version"] = own.pop(_FIRST_SAVED_IN, own["format_version"])
    return own
