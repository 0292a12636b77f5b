"""Files as people save them give the cells of the clean file, or a message that says where to look."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeco.errors import InputError
from jaxeco.tables import cells
from jaxeco.tables.sheets import read_sheet

CLEAN = "day,prey,Räuber\n0,1234.5,4\n1,47.25,\n2,0,9.5\n"
VALUES = [[0, 1, 2], [1234.5, 47.25, 0], [4, np.nan, 9.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sheet(path, **options)

    return read


def workbook(path, **pages):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


SAME = {
    **{name: CLEAN.encode(name) for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    "decomposed accents": CLEAN.replace("ä", "a\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs after commas": CLEAN.replace(",", ",\t"),
    "spaces": "day  prey Räuber\n 0 1234.5 4\n1 47.25 NA\n2   0 9.5 \n",
    "stray spaces": CLEAN.replace(",", " ,\u00a0"),
    "decimal commas": EUROPEAN,
    "decimal commas under a title with commas": "Lake, north, summer\n" + EUROPEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234").replace(";", "\t"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "full-width digits": CLEAN.replace("47", "\uff14\uff17"),
    "NA": CLEAN.replace(",\n", ",n/a\n"),
    "short row": CLEAN.replace(",\n", "\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n") + ",,,,\n",
    "comments": '# a,"b\n' + CLEAN.replace("\n2", "\n#1.5,3,3\n\n2"),
    "header as a comment": "# " + CLEAN,
    "remarks": "Site,North\nTemperature,25\n\n" + CLEAN,
    "units above": "days,ind/ml,ind/ml\n" + CLEAN,
    "units below": f"{HEADER}\n(d),(1/ml),(1/ml)\n{BODY}",
    "one unit below": f"{HEADER}\n(d),,\n{BODY}",
    "repeated header": CLEAN.replace("\n2", f"\n{HEADER}\n2"),
    "totals and source": CLEAN + "Total,1281.75,13.5\nMean,427.25,6.75\nSource: made up\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_variation_reads_like_the_clean_file(read, content):
    sheet = read(content)
    assert sheet.names == ("day", "prey", "Räuber")
    np.testing.assert_array_equal([sheet.numbers(i) for i in range(3)], VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('t,N\n0,557\n1,"1,234"\n', "row 3, column 'N': the comma in '1,234' may mark decimals or thousands"),
        ("t;N\n0;3.721\n1;2.880\n", "row 2, column 'N': the point"),
        ("t\tN\tplot\n0\t557\t1.1\n1\t3.721\t1.2\n", "row 3, column 'N': the point"),
        ("t;N\n0;1,5\n1;2.5\n", "row 3, column 'N': '2.5' has another decimal mark"),
        ("# note\n\nt,N\n0,1\n1,<5\n", "row 5, column 'N': '<5' is not a finite number"),
        ("t,N\n0,1e999\n", "row 2, column 'N'"),
        ("t,N\n0,10\u00b2\n", "row 2, column 'N'"),
        ("t,N\n0,1,5\n1,2,5\n", "row 2: there are 3 cells under 2 column names"),
        ("t N P\n0 1 2\n1 3\n2 4 5\n", "row 3: there are 2 cells under 3"),
        ('t,N,note\n0,1,"lost\n1,2,\n', "row 2: a cell runs on"),
        ('t,N,note\n0,1,"\n1,2,"\n2,3,\n', "row 2: a cell runs on"),
        ("0,1\n1,2\n", "row 1: .* no column names"),
        ("a,b\n0,1\n1,2\n2,3\nt,N\n0,1\n1,2\n2,3\n3,4\n", "row 5: this row of text stands between"),
        ("", "holds no numbers"),
        ("t,N\n", "holds no numbers"),
        (b"\xd0\xcf\x11\xe0\x00\x01", "Save the table as CSV or xlsx"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).numbers(1)


@pytest.mark.parametrize(
    ("content", "first", "noted"),
    [
        ("t;N\n0;1,234\n1;0,5\n", 1.234, False),
        ('t,N\n0,"1,234"\n1,"1,000,000"\n', 1234, False),
        ("t,N\n0,1.234\n1,5\n", 1.234, False),
        ("t;N\n0,5;1.234\n1;557\n", 1234, True),
        ("t\tN\n0\t1.234\n1\t2.345\n", 1.234, True),
    ],
)
def test_other_cells_settle_a_doubtful_mark(read, content, first, noted):
    numbers, notes = read(content).noted_numbers(1)
    assert (numbers[0], bool(notes)) == (first, noted)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    numbers=st.lists(st.integers(0, 10**8), min_size=1, max_size=4),
    decimals=st.integers(0, 4),
    marks=st.sampled_from([".", ".,", ". ", ",", ",.", ", ", ".'"]),
    separator=st.sampled_from(";\t"),
)
def test_a_number_is_read_right_or_refused_or_noted(tmp_path_factory, numbers, decimals, marks, separator):
    values = [number / 10**decimals for number in numbers]
    spelling = str.maketrans({".": marks[0], ",": marks[1:]})
    rows = [f"{t}{separator}" + f"{value:,.{decimals}f}".translate(spelling) for t, value in enumerate(values)]
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    path.write_text("\n".join([f"t{separator}N", *rows]))
    try:
        found, notes = read_sheet(path).noted_numbers(1)
    except InputError as error:
        assert decimals in (0, 3) and "decimals or thousands" in str(error)
    else:
        assert found.tolist() == values or (notes and (marks, separator, decimals) == (",.", "\t", 0))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([*',;\t \n\n"#.-', "1", "25", "t", "N", "NA", "total"]), max_size=25))
def test_any_text_gives_a_table_or_an_input_error(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "scraps.csv"
    path.write_text("".join(pieces))
    try:
        sheet = read_sheet(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert [len(column) for column in sheet.columns] == [len(sheet)] * len(sheet.names)


def test_labels_that_look_like_totals_or_comments_are_kept(read):
    assert read("site,t,N\nNW,0,1\nSE,0,2\nSE,1,3\n").labels(0) == ["NW", "SE", "SE"]
    assert read("case,K\nmin,1\nmean,2\nmax,3\n").labels(0) == ["min", "mean", "max"]
    assert read("# jars\njar,t,N\n#1,0,2\ncontrol,0,3\n").labels(0) == ["#1", "control"]


def test_a_single_column_is_a_table(read):
    assert read("K\n1.5\n2\n").numbers(0).tolist() == [1.5, 2]


def test_a_workbook_keeps_its_rows_and_its_typed_numbers(tmp_path):
    rows = [["Counts"], [], [None, "t", "N"], [None, 0, 1.234], [None, 1, "557"]]
    sheet = read_sheet(workbook(tmp_path / "a.xlsx", Notes=[["Read me"]], Data=rows))
    assert sheet.numbers(1).tolist() == [1.234, 557]
    assert sheet.place(1, 1) == "row 5, column 'N'"


def test_two_sheets_of_numbers_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", A=[["t", "N"], [0, 1]], B=[["t", "P"], [0, 2]])
    for choice in ({"sheet": "b"}, {"sheet": 2}, {"expected": ["P"]}):
        assert read_sheet(path, **choice).numbers(1).tolist() == [2]
    with pytest.raises(InputError, match=r"sheets 'A', 'B'\. Choose one"):
        read_sheet(path, expected=["t"])
    with pytest.raises(InputError, match="unknown sheet 'C'"):
        read_sheet(path, sheet="C")


def test_a_formula_without_a_result_is_not_taken_for_a_missing_value(tmp_path):
    with pytest.raises(InputError, match="row 3, column B: the formula"):
        read_sheet(workbook(tmp_path / "a.xlsx", A=[["t", "N"], [0, 1], [1, "=B2*2"]]))


def test_tables_past_the_limits_are_refused(tmp_path, read):
    path = workbook(tmp_path / "a.xlsx", A=[["t", "N"], [0, 1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/padding.xml", bytes(cells.MAX_BYTES))
    assert path.stat().st_size < cells.MAX_BYTES / 100
    with open(tmp_path / "long.csv", "wb") as file:
        file.truncate(cells.MAX_BYTES + 1)
    axes = {name: (name, np.arange(2000)) for name in "abc"}
    for data in (path, tmp_path / "long.csv", xr.Dataset(coords=axes)):
        with pytest.raises(InputError, match=r"too large.*50 MB"):
            read_sheet(data)
    with pytest.raises(InputError, match="2,000,000 cells"):
        read("t,N\n" + "0,1\n" * (cells.MAX_CELLS // 2 + 1))


def test_a_frame_is_read_with_its_index_and_its_kinds_of_missing():
    frame = pd.DataFrame({"N": pd.array([1, None, 3], dtype="Int64"), "P": ["2,5", "4", None]}, index=[7, 8, 9])
    sheet = read_sheet(frame)
    np.testing.assert_array_equal([sheet.numbers(0), sheet.numbers(1)], [[1, np.nan, 3], [2.5, 4, np.nan]])
    assert sheet.place(0, 0) == "row 7, column 'N'"
    assert read_sheet(frame.rename_axis("day")).names == ("day", "N", "P")


@pytest.mark.parametrize("data", ["no such file.csv", ".", 3, [[0, 1]], pd.DataFrame(), {"t": [0], "N": [1, 2]}])
def test_what_is_no_table_is_an_input_error(data):
    with pytest.raises(InputError):
        read_sheet(data)


def test_names_that_begin_like_months_are_names(read):
    assert read("Pond,June\nt,mayfly 12,dec1\n0,1,2\n").names == ("t", "mayfly 12", "dec1")
