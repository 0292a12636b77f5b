import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxeco import InputError, load, save

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def path(scan, tmp_path):
    save(scan, tmp_path / "scan.csv")
    return tmp_path / "scan.csv"


def rewrite(path, change=lambda rows: rows, encoding="utf-8", **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(change(list(csv.reader(path.read_text().splitlines()))))
    path.write_bytes(text.getvalue().encode(encoding))


def each_number(change):
    is_number = lambda cell: re.fullmatch(r"-?\d+\.\d+", cell)
    return lambda rows: [[change(cell) if is_number(cell) else cell for cell in row] for row in rows]


def test_pandas_reads_a_scan_as_one_row_per_cell_in_words(path):
    table = pd.read_csv(path)
    assert list(table) == [
        *("K", "A[0,1]", "outcome", "status", "invasion_rate_x1", "invasion_rate_x2"),
        *("resident_kind_x1", "resident_kind_x2", "provenance"),
    ]
    assert table.outcome.tolist() == ["x1_wins", "undecided", "x2_wins", "coexistence", "none", "priority"]
    assert table.status[1] == "max_steps"
    assert table.invasion_rate_x2.tolist()[:3] == pytest.approx([-1 / 3, np.nan, -np.inf], nan_ok=True)


def test_pandas_reads_a_simulation_as_one_row_per_member_and_time(simulation, tmp_path):
    save(simulation, tmp_path / "run.csv")
    table = pd.read_csv(tmp_path / "run.csv")
    assert list(table)[:6] == ["r", "time", "R", "log_R", "N[0]", "N[1]"]
    assert table.loc[4, ["r", "time", "N[1]"]].tolist() == [1.5, 0.1, 1.0]


def test_pandas_reads_a_long_table_without_a_warning(tmp_path):
    wide = xr.Dataset({"N": (("time", "N_index"), np.zeros((9000, 70), bool))}, attrs={"format_version": 1})
    save(wide, tmp_path / "long.csv")
    assert len(pd.read_csv(tmp_path / "long.csv")) == 9000


@pytest.mark.parametrize("separator", [",", ";"])
def test_no_name_becomes_a_formula_in_a_spreadsheet(scan, separator, tmp_path):
    scan = scan.rename(K="@SUM(1)").assign_coords(invader=["=1+1", "b;=2+2"]).isel(invader=1)
    scan.outcome.attrs["flag_meanings"] = "none =1+1_wins +2_wins coexistence priority -x;@y"
    scan.attrs["model_source"] = "a;=3+3"
    save(scan, tmp_path / "scan.csv")
    rows = csv.reader((tmp_path / "scan.csv").read_text().splitlines(), delimiter=separator)
    assert not [cell for row in rows for cell in row if re.match(r"[=+@]|-(?!\d)", cell)]
    xr.testing.assert_identical(load(tmp_path / "scan.csv"), scan)


@pytest.mark.parametrize(
    "how",
    [
        {"encoding": "utf-8-sig", "quoting": csv.QUOTE_ALL},
        {"encoding": "utf-16", "delimiter": "\t"},
        {"delimiter": ";", "change": each_number(lambda cell: cell.replace(".", ","))},
        {"change": each_number(lambda cell: cell.removesuffix(".0"))},
        {"change": lambda rows: [["My scan"], [], *rows, [""] * len(rows[0])]},
        {"change": lambda rows: [[*reversed(row), "note"] for row in rows]},
        {"change": lambda rows: [[name.upper() for name in rows[0]], *rows[1:]]},
    ],
)
def test_a_table_saved_again_with_the_same_values_loads(path, scan, how):
    rewrite(path, **how)
    xr.testing.assert_identical(load(path), scan)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (each_number(lambda cell: f"{float(cell):.15g}"), "spreadsheet rounded"),
        (lambda rows: [rows[0], *reversed(rows[1:])], "edited or sorted"),
        (lambda rows: [[cell.replace("1100.0", "1200.0") for cell in row] for row in rows], "edited"),
        (lambda rows: rows[:-1], "has 5 rows, but 6 were saved"),
        (lambda rows: [rows[0], *rows[2:]], "lost its provenance"),
        (lambda rows: rows + rows[1:], "joins 2 results"),
        (lambda rows: [row[1:] for row in rows], "lost its column 'K'"),
        (lambda rows: [row[:-1] for row in rows], "not a jaxeco result"),
        (lambda rows: [[cell[:255] for cell in row] for row in rows], "cut short"),
        (lambda rows: [["#NAME?" if c == " -1e999" else c for c in row] for row in rows], r"row 3 .*'#NAME\?'"),
    ],
)
def test_a_table_whose_content_changed_is_refused_with_the_cause(path, change, message):
    rewrite(path, change)
    with pytest.raises(InputError, match=message):
        load(path)


@pytest.fixture
def twelve_species(scan):
    """There is an outcome for each set of survivors, and the provenance names them all."""
    sets = ("+".join(f"species_{i}" for i in range(12) if code >> i & 1) or "none" for code in range(4096))
    flags = {"flag_values": np.arange(4096, dtype=np.int16), "flag_meanings": " ".join(sets)}
    return scan.assign(outcome=scan.outcome.astype(np.int16).assign_attrs(flags))


@pytest.mark.parametrize("cells", [{"K": [0], "A[0,1]": [0]}, {}, {"K": [0, 1, 2] * 5}], ids=["1", "6", "30"])
def test_a_long_provenance_fits_the_cells_of_a_spreadsheet_and_adds_no_row(twelve_species, cells, tmp_path):
    saved, path = twelve_species.isel(cells), tmp_path / "scan.csv"
    save(saved, path)
    rows = list(csv.reader(path.read_text().splitlines()))
    assert max(len(cell) for row in rows for cell in row) <= 32_767
    assert len(rows) - 1 == len(pd.read_csv(path)) == saved.outcome.size
    rewrite(path, lambda rows: [row[::-1] for row in rows], delimiter=";")
    xr.testing.assert_identical(load(path), saved)


def test_a_long_provenance_that_lost_a_part_is_refused(twelve_species, tmp_path):
    save(twelve_species, tmp_path / "scan.csv")
    rewrite(tmp_path / "scan.csv", lambda rows: [row[:-1] for row in rows])
    with pytest.raises(InputError, match="cut short"):
        load(tmp_path / "scan.csv")


def test_text_that_no_cell_can_hold_is_refused(scan, tmp_path):
    with pytest.raises(InputError, match=r"40,000 characters.*use \.nc"):
        save(scan.assign(note="x" * 40_000), tmp_path / "scan.csv")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_infinities_are_numbers_to_pandas_and_no_formula_to_a_spreadsheet(dtype, tmp_path):
    saved = xr.Dataset({"x": ("i", np.array([-np.inf, np.inf, np.nan, 0.1], dtype))}, attrs={"format_version": 2})
    save(saved, path := tmp_path / "x.csv")
    assert not [row for row in csv.reader(path.read_text().splitlines()) if row[1].startswith(tuple("=+-@"))]
    np.testing.assert_array_equal(pd.read_csv(path).x, [-np.inf, np.inf, np.nan, 0.1])
    xr.testing.assert_identical(load(path), saved)
