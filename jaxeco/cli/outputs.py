"""The files that a command writes: checked before the work, and written whole after it."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from jaxeco.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg", ".eps", ".tif", ".tiff", ".jpg", ".jpeg")
_DPI = 300  # What journals ask for.


def check_outputs(out: Path | None, picture: Path | None, overwrite: bool, *, resumable: bool = False) -> None:
    """With `resumable`, `out` may be the store of an earlier run, which the study then compares with this one."""
    from jaxeco.storage.atomic import check_target
    from jaxeco.storage.results import format_of
    from jaxeco.storage.stores import check_out

    if resumable:
        check_out(out, overwrite=overwrite, flag="--overwrite")
    elif out is not None:
        format_of(out)
    if picture is not None and picture.suffix.lower() not in _PICTURES:
        raise InputError(f"cannot tell the format of {picture}; pictures end in one of {', '.join(_PICTURES)}")
    for path in filter(None, [picture] if resumable else [out, picture]):
        check_target(path, overwrite=overwrite, flag="--overwrite")


def figure_of(draw: Callable[["Axes"], object]) -> "Figure":
    from matplotlib.figure import Figure

    from jaxeco.plot.canvas import FIGURE

    figure = Figure(**FIGURE)
    draw(figure.add_subplot())
    return figure


def write_picture(draw: Callable[["Axes"], object], path: Path, overwrite: bool) -> None:
    import matplotlib

    from jaxeco.storage.atomic import staged

    figure = figure_of(draw)
    # TrueType, because publishers refuse the Type 3 fonts that matplotlib embeds by default.
    fonts = matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42})
    with fonts, staged(path, overwrite=overwrite) as scratch:
        figure.savefig(scratch, dpi=_DPI, bbox_inches="tight")
