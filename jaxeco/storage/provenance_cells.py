"""A CSV table's provenance, as JSON in cells that are short enough for a spreadsheet.

JSON that fits is one cell. Otherwise the first cell counts the parts, which follow as `part 1 <...>`: down the
column, and on into further columns if the table has too few rows.
"""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxeco.errors import InputError
from jaxeco.storage.version import check_version

PROVENANCE = "provenance"
COLUMN_NAME = re.compile(rf"{PROVENANCE}(_\d+)?", re.IGNORECASE)
# Excel's limit. That of Python's `csv` is four times as high.
LONGEST_CELL = 32_767
_PART_LENGTH = 32_000  # leaves room for the part's number
_PART = re.compile(r"part (\d+) <(.*)>")
# Not left blank: pandas guesses types in blocks of rows, and would warn of text above and NaN below.
_DITTO = "see row 1"


def provenance_columns(record: dict[str, Any], rows: int) -> dict[str, list[str]]:
    # Some spreadsheets split a line at semicolons, and would run what follows one.
    text = json.dumps(record, separators=(",", ":")).replace(";", r"\u003b")
    cells = [text]
    if len(text) > LONGEST_CELL:
        parts = [text[start : start + _PART_LENGTH] for start in range(0, len(text), _PART_LENGTH)]
        head = {"attrs": {"format_version": record["attrs"]["format_version"]}, "parts": len(parts)}
        cells = [json.dumps(head), *(f"part {number} <{part}>" for number, part in enumerate(parts, 1))]
    cells += [_DITTO] * (-len(cells) % rows)
    columns = [cells[start : start + rows] for start in range(0, len(cells), rows)]
    return {f"{PROVENANCE}_{i}" if i > 1 else PROVENANCE: column for i, column in enumerate(columns, 1)}


def read_provenance(first_column: Iterable[str], others: Iterable[str], path: Path, advice: str) -> dict[str, Any]:
    cells = [cell.strip() for cell in first_column]
    heads = [cell for cell in cells if cell.startswith("{")]
    if len(heads) != 1:
        found = "has lost its provenance" if not heads else f"joins {len(heads)} results"
        raise InputError(f"{path} {found}. {advice}")
    try:
        record = json.loads(heads[0])
        check_version(record.get("attrs", {}), path)
        if "parts" not in record:
            return record
        matches = (_PART.fullmatch(cell.strip()) for cell in (*cells, *others))
        parts = {int(match[1]): match[2] for match in matches if match}
        return json.loads("".join(parts[number] for number in range(1, record["parts"] + 1)))
    except (json.JSONDecodeError, KeyError):
        raise InputError(f"the provenance in {path} is cut short or altered. {advice}") from None
