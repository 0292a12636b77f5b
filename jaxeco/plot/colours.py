"""Colours from two palettes made for colour-blind readers: Okabe and Ito's, and Paul Tol's."""

import itertools

from matplotlib import colormaps
from matplotlib.colors import to_hex

# Okabe and Ito's palette. Its yellow is too faint for a line.
BLUE, VERMILION, YELLOW = "#0072B2", "#D55E00", "#F0E442"
LINES = [BLUE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", VERMILION, "#000000"]

FAILED = "failed"
NO_ANSWER = "#999999"

_FIXED = {
    "none": "#E6E6E6",
    "coexistence": YELLOW,
    "priority": "#882255",
    "alternative_states": "#AA88CC",
    "undecided": "#000000",
    FAILED: NO_ANSWER,
}
# For single winners, then pairs, and so on.
_SURVIVORS = [
    *(BLUE, VERMILION, "#009E73", "#56B4E9", "#332288", "#E69F00", "#CC79A7"),
    *("#117733", "#999933", "#AA4499", "#44AA99", "#FFCCCC", "#663333", "#CCEEFF"),
]


def species_in(outcomes: list[str]) -> list[str]:
    return [word.removesuffix("_wins") for word in outcomes if word.endswith("_wins")]


def outcome_colours(shown: list[str], possible: list[str]) -> list[str]:
    """A colour for each outcome `shown`, which does not depend on which others occur.

    That holds for up to four species. With more, outcomes outnumber colours and take those left over.
    """
    species = species_in(possible)
    sizes = range(1, max(len(species), 2))
    sets = (group for size in sizes for group in itertools.combinations(species, size))
    words = ("+".join(group) if len(group) > 1 else f"{group[0]}_wins" for group in sets)
    reserved = dict(zip(words, _SURVIVORS, strict=False)) | _FIXED
    taken = {reserved[word] for word in shown if word in reserved}
    spare = itertools.chain(
        (colour for colour in _SURVIVORS if colour not in taken),
        (to_hex(colormaps["viridis"](i / len(shown))) for i in range(len(shown))),
    )
    return [reserved[word] if word in reserved else next(spare) for word in shown]
