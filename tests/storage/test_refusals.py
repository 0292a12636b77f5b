import os
import shutil

import numpy as np
import pytest
import xarray as xr

from jaxeco import InputError, load, save
from jaxeco.storage import results, version
from jaxeco.storage.atomic import staged

every_format = pytest.mark.parametrize("suffix", [".csv", ".nc", ".zarr"])


@every_format
def test_a_result_is_replaced_only_on_request(scan, simulation, suffix, tmp_path):
    path = tmp_path / f"result{suffix}"
    save(scan, path)
    with pytest.raises(InputError, match=r"already exists.*overwrite=True"):
        save(simulation, path)
    assert load(path).identical(scan)
    save(simulation, path, overwrite=True)
    assert load(path).identical(simulation)
    assert list(tmp_path.iterdir()) == [path]


@every_format
@pytest.mark.parametrize("is_also_a_store", [False, True])
def test_overwriting_never_deletes_a_folder_of_other_files(scan, suffix, is_also_a_store, tmp_path):
    folder = tmp_path / f"thesis{suffix}"
    folder.mkdir()
    (folder / "chapter.tex").write_text("years of work")
    if is_also_a_store:
        (folder / "zarr.json").write_text("{}")
    with pytest.raises(InputError, match="folder"):
        save(scan, folder, overwrite=True)
    assert (folder / "chapter.tex").read_text() == "years of work"


def test_an_interrupted_save_leaves_the_old_result_and_nothing_else(scan, tmp_path, monkeypatch):
    def interrupted(dataset, path):
        path.write_text("half")
        raise KeyboardInterrupt

    save(scan, tmp_path / "scan.csv")
    monkeypatch.setitem(results._FORMATS, ".csv", results._FORMATS[".csv"]._replace(write=interrupted))
    with pytest.raises(KeyboardInterrupt):
        save(scan, tmp_path / "scan.csv", overwrite=True)
    assert os.listdir(tmp_path) == ["scan.csv"]
    assert load(tmp_path / "scan.csv").identical(scan)


def test_a_store_survives_a_failure_to_put_its_successor_in_place(scan, simulation, tmp_path, monkeypatch):
    def rename(source, target, rename=os.rename):
        if source.name == "new.zarr":
            raise OSError("disk gone")
        rename(source, target)

    save(scan, tmp_path / "scan.zarr")
    monkeypatch.setattr(os, "rename", rename)
    with pytest.raises(OSError, match="disk gone"):
        save(simulation, tmp_path / "scan.zarr", overwrite=True)
    assert load(tmp_path / "scan.zarr").identical(scan)


def test_a_file_that_appears_during_a_save_is_kept(tmp_path):
    path = tmp_path / "scan.csv"
    with pytest.raises(InputError, match="already exists"), staged(path, overwrite=False) as scratch:
        scratch.write_text("mine")
        path.write_text("theirs")
    assert path.read_text() == "theirs"


def test_overwriting_a_link_replaces_the_file_it_points_to(scan, simulation, tmp_path):
    save(scan, tmp_path / "real.nc")
    (tmp_path / "link.nc").symlink_to("real.nc")
    save(simulation, tmp_path / "link.nc", overwrite=True)
    assert (tmp_path / "link.nc").is_symlink()
    assert load(tmp_path / "real.nc").identical(simulation)


def test_a_wrong_call_to_save_says_what_is_wrong_and_writes_nothing(scan, tmp_path):
    for dataset, name, message in [
        (scan, "scan.xlsx", r"\.csv, \.nc, \.zarr"),
        (scan, "nowhere/scan.nc", "no folder"),
        (scan.outcome, "scan.nc", "not a DataArray"),
        (scan.drop_attrs(), "scan.nc", "no format_version"),
        (scan.assign(z=1j), "scan.csv", "complex128"),
        (scan.isel(K=[]), "scan.csv", "empty"),
        (scan.assign_attrs(note=object()), "scan.nc", "note"),
    ]:
        with pytest.raises(InputError, match=message):
            save(dataset, tmp_path / name)
    assert not os.listdir(tmp_path)


@every_format
def test_a_newer_format_asks_for_an_upgrade(scan, suffix, tmp_path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(version, "NEWEST_FORMAT", 99)
        save(scan.assign_attrs(format_version=99), tmp_path / f"new{suffix}")
    with pytest.raises(InputError, match=r"format 99.*upgrade"):
        load(tmp_path / f"new{suffix}")


@every_format
@pytest.mark.parametrize("content", [None, b"", b"Year,Lynx\n1900,4.0\n", bytes(range(256))])
def test_a_missing_or_foreign_file_is_refused(suffix, content, tmp_path):
    if content is not None:
        (tmp_path / f"other{suffix}").write_bytes(content)
    with pytest.raises(InputError, match="no file" if content is None else "not a jaxeco result"):
        load(tmp_path / f"other{suffix}")


def test_netcdf_from_elsewhere_is_refused(tmp_path):
    xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(tmp_path / "rain.nc", engine="h5netcdf")
    with pytest.raises(InputError, match="not a jaxeco result"):
        load(tmp_path / "rain.nc")


@pytest.mark.parametrize("damage", ["cut", "flip"])
def test_damaged_netcdf_is_refused(damage, tmp_path):
    noise = xr.Dataset({"x": ("i", np.random.default_rng(0).random(20_000))}, attrs={"format_version": 1})
    save(noise, tmp_path / "noise.nc")
    raw = bytearray((tmp_path / "noise.nc").read_bytes())
    raw[len(raw) // 2] ^= 1
    (tmp_path / "noise.nc").write_bytes(raw[:5000] if damage == "cut" else raw)
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path / "noise.nc")


@pytest.mark.parametrize("damage", ["lost chunk", "lost array", "flip"])
def test_a_damaged_store_is_refused_and_not_read_as_zeros(scan, damage, tmp_path):
    save(scan, tmp_path / "scan.zarr")
    chunk = tmp_path / "scan.zarr/outcome/c/0/0"
    if damage == "flip":
        raw = bytearray(chunk.read_bytes())
        raw[-6] ^= 1
        chunk.write_bytes(raw)
    else:
        shutil.rmtree(chunk.parents[2 if damage == "lost array" else 0])
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path / "scan.zarr")
