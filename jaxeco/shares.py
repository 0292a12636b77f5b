"""How often each word of a coded variable occurs, for summaries and pictures."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr


def by_word(variable: "xr.DataArray") -> dict[str, "np.ndarray"]:
    """For each word of the CF flags that occurs, where it does."""
    import numpy as np

    flags = zip(variable.attrs["flag_meanings"].split(), np.ravel(variable.attrs["flag_values"]), strict=True)
    present = set(np.unique(variable.values).tolist())
    return {word: variable.values == code for word, code in flags if code in present}


def counts_of(variable: "xr.DataArray") -> dict[str, int]:
    return {word: int(where.sum()) for word, where in by_word(variable).items()}


def percent(count: int, total: int) -> str:
    """To one decimal, but never 0% for some or 100% for nearly all."""
    text = f"{count / total:.1%}"
    if text == "0.0%":
        return "<0.1%"
    return ">99.9%" if text == "100.0%" and count != total else text
