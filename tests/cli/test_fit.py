import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxeco as je

MODEL = """\
import jaxeco as je

def make(name="decay"):
    print("loading")
    return je.Model(lambda t, y, p: {"N": -p.d * y.N}, {"N": 1.0}, {"d": 1.0}, name=name)
"""
DAYS = np.arange(8.0)
CELLS = np.array([[81, 44, 19, 11, 4.6, 2.7, 1.2, 0.7], [40, 19, 11, 4.9, 2.4, 1.3, 0.6, 0]])
FIT = "fit decay.py:make counts.csv N=Cells --starts 4"


@pytest.fixture(autouse=True)
def files(folder):
    (folder / "decay.py").write_text(MODEL)
    table = {"Day": np.tile(DAYS, 2), "Treatment": np.repeat(["$a$", "b"], 8), "Cells": CELLS.ravel(), "pH": 7.5}
    pd.DataFrame(table).to_csv("counts.csv", sep=";", decimal=",", index=False)


def test_json_holds_the_regression_on_the_matched_column(jaxeco):
    found = json.loads(jaxeco(f"{FIT} N=3 name=mine --where 'Treatment=$a$' --json --profile").stdout)
    slope, intercept = np.polyfit(DAYS, np.log(CELLS[0]), 1)
    assert (found["params"]["d"], found["y0"]["N"]) == pytest.approx((-slope, np.exp(intercept)))
    assert found["converged"] and (found["model"], found["matched"]) == ("mine", {"N": "Cells"})
    assert found["profile"]["d"]["low"] < -slope < found["profile"]["d"]["high"]


def test_a_fit_is_printed_saved_drawn_and_handed_to_an_ensemble(jaxeco, folder):
    printed = jaxeco(f"{FIT} --out fit.csv --plot fit.svg --profile --draws draws.csv --draws-from stderr").stdout
    fit = je.load_fit("fit.csv")
    assert printed.startswith(fit.summary()) and "N = 'Cells'" in printed and "N has 1 zero" in printed
    assert pd.read_csv("fit.csv")["parameter"].tolist() == ["d", "N@$a$", "N@b"]
    assert pd.read_csv("draws.csv")["d"].std() == pytest.approx(fit.stderr["d"], rel=0.2)
    jaxeco("plot fit.csv --plot again.svg")
    assert all("$a$" in (folder / name).read_text() for name in ("fit.svg", "again.svg"))

    ax = je.plot.fit_curves(fit, "b", ax=Figure().add_subplot())
    curve, points, zeros = ax.lines
    assert curve.get_ydata() == pytest.approx(fit.y0["N"][1] * np.exp(-fit.params["d"] * curve.get_xdata()))
    assert (list(points.get_ydata()), list(zeros.get_xdata())) == (list(CELLS[1, :7]), [7])
    with pytest.raises(je.InputError, match="name the experiment"):
        je.plot.fit_residuals(fit)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit decay.py:make", "give the file of counts"),
        ("fit decay.py:make none.csv", "none.csv"),
        ("fit decay.py:make counts.csv N=Cell", "Cells"),
        (f"{FIT} d=fast", "must be a number"),
        (f"{FIT} d=1:2:3", "--bounds d=LOW:HIGH"),
        (f"{FIT} --free d,n", "did you mean 'N'"),
        (f"{FIT} --bounds d=3", "NAME=LOW:HIGH"),
        (f"{FIT} --prior d=flat", "prior of 'd'"),
        (f"{FIT} --errors poisson", "whole counts"),
        (f"{FIT} --out counts.csv --overwrite", "different files"),
        (f"{FIT} --draws draws.nc", "in .csv"),
    ],
)
def test_a_wrong_call_names_its_cause(jaxeco, line, message):
    assert message in jaxeco(line, status=2).stderr


def test_each_experiment_can_be_fitted_on_its_own(jaxeco):
    found = json.loads(jaxeco(f"{FIT} --each --json").stdout)["by_experiment"]
    assert found["$a$"]["d"] == pytest.approx(-np.polyfit(DAYS, np.log(CELLS[0]), 1)[0])
    assert "leave out --separate" in jaxeco(f"{FIT} --each --separate d", status=2).stderr
    assert "array of parameters 'd'" in jaxeco(f"{FIT} --shrink d=0.1", status=2).stderr
