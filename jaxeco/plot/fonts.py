"""Fonts for names in scripts that matplotlib's own font lacks."""

import warnings
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams


@cache
def _letters_of(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # a font that has been removed, or that FreeType cannot read
        return frozenset()


def with_fallback(text: str) -> dict[str, Any]:
    """Text properties that add installed fonts for its other letters. Those that none has get one warning."""
    if text.isascii():
        return {}
    missing, families = set(map(ord, text.replace("\n", ""))) - _letters_of(font_manager.findfont(None)), []  # type: ignore[arg-type]
    for font in font_manager.fontManager.ttflist:
        is_placeholder = "lastresort" in font.name.lower().replace(" ", "")  # which draws a box for every letter
        if missing and not is_placeholder and missing & _letters_of(font.fname):
            missing -= _letters_of(font.fname)
            families.append(font.name)
    if missing:
        _warn_once()
    return {"fontfamily": [*rcParams["font.family"], *families]} if families else {}


@cache
def _warn_once() -> None:
    warnings.warn(
        "some letters in the names are in no installed font, and are drawn as boxes; install one that has them, "
        "such as Noto Sans, and delete matplotlib's cache of fonts",
        stacklevel=2,
    )
    warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from", UserWarning)  # matplotlib's, for each letter
