import tempfile
from pathlib import Path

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


def test_the_format_that_studies_write_is_the_newest_that_load_reads():
    from jaxeco.io.version import NEWEST_FORMAT
    from jaxeco.studies.provenance import FORMAT_VERSION

    assert FORMAT_VERSION == NEWEST_FORMAT
