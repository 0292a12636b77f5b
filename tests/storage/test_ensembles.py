"""Ensembles as files: those written now, and those of the first release."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from tests.storage.old_models import DRAWS, doubled, patches

FORMAT_1 = Path(__file__).parent / "format-1"
RATES, START = DRAWS["max rate"][:, None], np.array([0.1, 0.2])
AT_TIME_5 = RATES / (1 + (RATES / START - 1) * np.exp(-5 * RATES))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".csv", ".nc", ".zarr"])
def test_a_drawn_name_with_a_space_comes_back(suffix, tmp_path):
    result = je.ensemble(patches, DRAWS, je.measures.final(5), out=tmp_path / f"members{suffix}")
    assert je.load(tmp_path / f"members{suffix}").identical(result)
    assert (result.format_version, result.species_given) == (2, "no")


def test_a_vector_state_makes_columns_and_not_rows(tmp_path):
    je.ensemble(patches, DRAWS, je.measures.final(5), out=tmp_path / "members.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "members.csv")[["final_N[0]", "final_N[1]"]], AT_TIME_5, 1e-7)


def test_matrix_states_and_draws_leave_a_row_per_member_and_time(tmp_path):
    model = je.Model(lambda t, y, p: {"N 1": -p["d/t"] * y["N 1"]}, {"N 1": np.ones((2, 3))}, {"d/t": np.ones(3)})
    draws = {"d/t": np.arange(6.0).reshape(2, 3), "N 1": np.ones((2, 2, 3))}
    measures = [je.measures.means_and_extremes([0, 1, 2]), je.measures.trajectory([0, 1, 2])]
    for name, measure, rows in [("summary.csv", measures[0], 2), ("runs.csv", measures, 6), ("runs.zarr", measures, 0)]:
        result = je.ensemble(model, draws, measure, out=tmp_path / name)
        assert je.load(tmp_path / name).identical(result)
        assert not rows or len(pd.read_csv(tmp_path / name)) == rows
    assert pd.read_csv(tmp_path / "summary.csv")["min_N 1[1,2]"].tolist() == pytest.approx(np.exp([-4, -10]))


def test_names_that_differ_in_a_space_are_two_draws():
    model = je.Model(lambda t, y, p: {"N": -y.N}, {"N": 1.0}, {"a b": 1.0, "ab": 1.0})
    assert je.ensemble(model, {"a b": [5], "ab": [2]}, lambda m, p: p["a b"] - p["ab"])["value"].item() == 3


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
def test_an_ensemble_of_format_1_still_opens(suffix):
    stored = je.load(FORMAT_1 / f"ensemble{suffix}")
    np.testing.assert_allclose(stored.final_N, AT_TIME_5, 1e-7)
    assert stored["max rate"].values.tolist() == [0.2, 0.4, 0.5]


@pytest.mark.parametrize(("name", "way"), [("finished", "je.load opens it"), ("unfinished", "can finish it")])
def test_a_store_of_the_first_release_is_left_whole_and_not_taken_for_an_answer(name, way, tmp_path):
    store = shutil.copytree(FORMAT_1 / f"{name}.zarr", tmp_path / "run.zarr")
    contents = lambda: {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}
    before = contents()
    with pytest.raises(je.InputError, match=f"another release.*{way}"):
        je.ensemble(patches, DRAWS, doubled, out=store)
    assert contents() == before
    if name == "finished":
        assert je.load(store).doubled.values.tolist() == [0.4, 0.8, 1.0]
    assert je.ensemble(patches, DRAWS, doubled, out=store, overwrite=True).identical(je.load(store))
