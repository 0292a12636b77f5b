import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeco import load, save

pytestmark = pytest.mark.filterwarnings("error")
every_format = pytest.mark.parametrize("suffix", [".csv", ".nc", ".zarr"])


def assert_same(loaded, saved):
    xr.testing.assert_identical(loaded, saved)
    assert list(loaded.data_vars) == list(saved.data_vars)
    assert {k: type(v) for k, v in loaded.attrs.items()} == {k: type(v) for k, v in saved.attrs.items()}
    for name, variable in saved.variables.items():
        assert loaded[name].dtype == variable.dtype
        if "flag_values" in variable.attrs:
            assert loaded[name].flag_values.dtype == variable.attrs["flag_values"].dtype


@every_format
@pytest.mark.parametrize("study", ["scan", "simulation"])
def test_a_result_comes_back_identical(study, suffix, request, tmp_path):
    saved = request.getfixturevalue(study)
    untouched = saved.copy(deep=True)
    save(saved, tmp_path / f"result{suffix}")
    assert_same(load(tmp_path / f"result{suffix}"), untouched)
    assert_same(saved, untouched)
    assert [p.name for p in tmp_path.iterdir()] == [f"result{suffix}"]


@every_format
@pytest.mark.parametrize("selection", [{"K": 1}, {"invader": 0}, {"K": 0, "A[0,1]": 1}, {"K": [2, 2, 0]}], ids=str)
def test_a_selection_comes_back_identical(scan, selection, suffix, tmp_path):
    save(scan.isel(selection), tmp_path / f"part{suffix}")
    assert_same(load(tmp_path / f"part{suffix}"), scan.isel(selection))


@every_format
def test_variables_that_a_user_added_come_back_identical(scan, suffix, tmp_path):
    scan["invades"] = scan.invasion_rate.drop_attrs() > 0
    scan["site"] = ("K", ["NA", "=1+1", "'Ödland; @x"])
    scan["provenance"] = ("K", np.float32([0.1, 2, 3]))
    scan["invasion_rate_x1"] = ("replicate", [2**62 + 1, -4])
    save(scan, tmp_path / f"more{suffix}")
    assert_same(load(tmp_path / f"more{suffix}"), scan)


@every_format
@pytest.mark.parametrize("study", ["scan", "simulation"])
def test_files_of_format_1_still_open(study, suffix, request):
    stored = Path(__file__).parent / "format-1" / f"{study}{suffix}"
    assert_same(load(stored), request.getfixturevalue(study))


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(
    st.lists(st.floats(), min_size=1, max_size=6),
    st.text(st.characters(codec="utf-8", exclude_characters="\0") | st.sampled_from("=+-@';\"\r\n\t, ")),
)
def test_any_numbers_and_any_text_survive_a_csv_file(numbers, text):
    saved = xr.Dataset(
        {"x": ("i", numbers), "note": ("i", np.array([text] * len(numbers)))},
        attrs={"format_version": 1, "model_source": text},
    )
    with tempfile.TemporaryDirectory() as folder:
        save(saved, Path(folder, "any.csv"))
        xr.testing.assert_identical(load(Path(folder, "any.csv")), saved)


@pytest.mark.parametrize(("suffix", "options"), [(".nc", {}), (".zarr", {"consolidated": False})])
def test_xarray_opens_the_array_formats_without_jaxeco(scan, suffix, options, tmp_path):
    save(scan, tmp_path / f"scan{suffix}")
    with xr.open_dataset(tmp_path / f"scan{suffix}", **options) as plain:
        xr.testing.assert_equal(plain.invasion_rate, scan.invasion_rate)


NAMES = [
    "max rate",
    "\u03b1 λ",
    "g/m²",
    "a\\b",
    "a,b",
    'say "x"',
    "a;=b",
    "-x",
    "%",
    "x%2Fy",
    "x/y",
    ".",
    "..",
    "__x",
    " x ",
]
NAMES += ["zarr.json", "tab\there", "two\nlines", "e\u0301", "é", "_nc4_non_coord_x", "provenance_2", "no\u00a0break"]


@every_format
def test_any_name_comes_back_as_a_coordinate_a_variable_and_a_dimension(suffix, tmp_path):
    numbered = {name: ("member", [i, 0.5]) for i, name in enumerate(NAMES)}
    attrs = {"format_version": 2}
    for i, saved in enumerate(
        [
            xr.Dataset({"y": ("member", [1, 2])}, numbered, attrs),
            xr.Dataset(numbered, attrs=attrs),
            xr.Dataset({"y": (NAMES, np.ones((1,) * len(NAMES)))}, {name: [1.5] for name in NAMES[::2]}, attrs),
            xr.Dataset({"y": ("max rate", [1, 2])}, {"max rate": [3, 4]}, attrs).isel({"max rate": 0}),
        ]
    ):
        save(saved, tmp_path / f"{i}{suffix}")
        assert_same(load(tmp_path / f"{i}{suffix}"), saved)


def test_netcdf_has_no_attribute_of_64_bit_integers(scan, tmp_path):
    scan = scan.assign_attrs(starts=6, seed=2**40)
    scan["code"] = ("K", [0, 1, 1], {"flag_values": np.array([0, 1]), "flag_meanings": "no yes", "runs": 3})
    save(scan, tmp_path / "scan.nc")
    with h5py.File(tmp_path / "scan.nc") as file:
        types = {owner.attrs.get_id(key).dtype.name for owner in (file, *file.values()) for key in owner.attrs}
    assert not types & {"int64", "uint64"}
    assert_same(load(tmp_path / "scan.nc"), scan)


def test_an_older_result_saved_again_is_marked_with_the_layout_that_it_then_has(scan, tmp_path):
    save(scan, tmp_path / "scan.nc")
    with xr.open_dataset(tmp_path / "scan.nc") as plain:
        assert (scan.format_version, plain.format_version) == (1, 2)
