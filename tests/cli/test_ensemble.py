import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.cli.summary import caveat_lines, caveats

DECAY = """\
import jaxeco as je

model = je.Model(lambda t, y, p: {"N": -p.d * y.N}, {"N": 1.0}, {"d": 1.0, "a": 0.0}, domains={"d": "positive"})

def measure(model, params):
    return {"total": params["d"] + 2 * params["a"]}

def misspelt(model, params):
    return {"total": params["D"]}
"""


@pytest.fixture(autouse=True)
def decay(folder):
    (folder / "decay.py").write_text(DECAY)


def test_ranges_are_crossed_with_axes_and_summarised(jaxeco, folder):
    line = "ensemble decay.py d=1:3 N=1:100:3:log --n 64 --t 2 --json --out run.csv --plot run.png"
    summary, table = json.loads(jaxeco(line).stdout), pd.read_csv("run.csv")
    assert_allclose(table.log_final_N, np.log(table.N_start) - 2 * table.d, atol=1e-7)
    assert (summary["members"], table.d.nunique(), summary["files"]) == (192, 64, ["run.csv", "run.png"])
    assert summary["measures"]["log_final_N"]["mean"] == pytest.approx(np.log(10) - 4, abs=1e-3)
    jaxeco("plot run.csv --show log_final_N --against d --plot other.png")
    assert (folder / "other.png").stat().st_size > 0


def test_a_store_is_reused_by_the_same_command_and_refused_by_another(jaxeco):
    line = "ensemble decay.py 'd=gamma(4, scale=0.5)' --n 2e3 --sample lhs --measure decay.py --out run.zarr"
    assert jaxeco(line).stdout == jaxeco(line).stdout
    assert je.load("run.zarr").total.mean() == pytest.approx(2, abs=0.01)
    assert "parameter a = 0.0, not 1.0" in jaxeco(f"{line} a=1", status=2).stderr
    jaxeco(f"{line} a=1 --overwrite")
    assert je.load("run.zarr").total.mean() == pytest.approx(4, abs=0.01)


def test_a_table_gives_the_members(jaxeco, folder):
    (folder / "sets.csv").write_text("d,a\n1,2\n3,4\n")
    jaxeco("ensemble decay.py --draws sets.csv --measure decay.py:measure --out run.nc")
    assert je.load("run.nc").total.values.tolist() == [5, 11]
    (folder / "sets.csv").write_text("d,a\n1,2\n3,\n")
    assert "row 3, column 'a' has no value" in jaxeco("ensemble decay.py --draws sets.csv", status=2).stderr


def test_indices_of_a_sum_are_the_shares_of_its_terms(jaxeco):
    line = "ensemble decay.py d=1:2 a=0:1 --measure decay.py --indices"
    found = json.loads(jaxeco(f"{line} sobol --json --out indices.nc --runs runs.zarr").stdout)["indices"]["total"]
    assert found["first_order"] == pytest.approx({"d": 0.2, "a": 0.8}, abs=0.01)
    assert je.load("runs.zarr").sizes["member"] == 4096
    jaxeco("plot indices.nc")
    assert f"{0.8 * 12 / np.pi**2:.2f}" in jaxeco(f"{line} screening").stdout


@pytest.mark.slow
def test_a_saved_fit_gives_the_members(jaxeco, folder):
    t = np.arange(8.0)
    pd.DataFrame({"time": t, "N": 5 * np.exp(-0.5 * t + 0.01 * (-1) ** t)}).to_csv("counts.csv", index=False)
    namespace = {}
    exec(DECAY, namespace)
    je.fit(namespace["model"], "counts.csv", free=["d", "N"]).save("fit.nc")
    summary = json.loads(jaxeco("ensemble decay.py --fit fit.nc --t 10 --json").stdout)
    spread = summary["measures"]["log_final_N"]
    assert spread["2.5%"] < np.log(5) - 5 < spread["97.5%"] < spread["2.5%"] + 0.2
    jaxeco("plot fit.nc")


def test_flags_that_qualify_an_outcome_are_counted_only_where_set():
    found = caveats(xr.Dataset({"attractors_disagree": ("K", [0, 1, 1]), "cyclic": ("K", [0, 0, 0])}))
    assert found == {"attractors_disagree": 2}
    assert caveat_lines(found, "cell")[1].startswith("In 2 cells a species invades one attractor")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "nothing varies"),
        ("D=1:2", "did you mean 'd'"),
        ("d=2:1", "lower end first"),
        ("d=-1:1", "must be positive"),
        ("d=1:2 d=3", "given twice"),
        ("'d=normal(1,2)'", "no distribution 'normal'"),
        ("'d=gamma()'", "write gamma(a, loc=0, scale=1)"),
        ("d=1:2:5 --n 10", "--n has no effect"),
        ("d=1:2 --n 0.5", "whole number"),
        ("d=1:2 --n 1e12", "would need"),
        ("d=1:2 --draws sets.csv", "choose one"),
        ("--draws sets.csv", "cannot read sets.csv"),
        ("d=1:2 --measure finel", "did you mean 'final'"),
        ("d=1:2 --after 3", "without --measure means_and_extremes"),
        ("d=1:2 --measure decay.py:mesure", "did you mean 'measure'"),
        ("d=1:2 --measure decay.py:misspelt", "decay.py, line 9"),
        ("d=1:2 a=0:1:3 --indices sobol", "drop any axis"),
        ("d=1:2 --runs runs.zarr", "--runs is for --indices"),
    ],
)
def test_a_wrong_call_says_what_is_wrong(jaxeco, words, message):
    assert message in jaxeco(f"ensemble decay.py {words}", status=2).stderr
