"""Where the published counts are. They are not part of this project; docs/fitting.md cites them."""

import os
from pathlib import Path

VARIABLE = "JAXECO_DATA"
# Within the folder that the variable names.
BLOWFLIES = "nicholson/blowflies.csv"
GAUSE = "gause/gause_1934_book_app_t03.csv"
PELTS = "lynx_hare/hudson-bay-lynx-hare.csv"
STEIN = "stein2013/raw_data.csv"
VEILLEUX = "veilleux/VeilleuxMS_fig11a.csv"


def located(name):
    """The file's path, or None if the variable is not set."""
    folder = os.environ.get(VARIABLE)
    return Path(folder).expanduser() / name if folder else None
