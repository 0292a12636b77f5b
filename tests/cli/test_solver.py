"""--solver, on every command that takes it."""

import json
import math
import os

import pytest

import jaxeco as je
from jaxeco.solver_names import SOLVER_NAMES
from jaxeco.system.solvers import checked_solver, name_of

COMMANDS = ["simulate", "scan", "sensitivity", "ensemble", "fit"]
pytestmark = pytest.mark.usefixtures("rivals")


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_lists_the_solvers(jaxeco, command):
    text = jaxeco(f"{command} --help").stdout
    assert all(name in text for name in SOLVER_NAMES)


@pytest.mark.parametrize("command", COMMANDS)
def test_an_unknown_solver_is_refused_before_the_model_is_read(jaxeco, command):
    result = jaxeco(f"{command} missing.py --solver Tsit --out result.nc", status=2)
    assert "did you mean 'Tsit5'" in result.stderr
    assert all(name in result.stderr for name in SOLVER_NAMES)
    assert (result.stdout, os.listdir()) == ("", ["rivals.py"])


def test_every_solver_that_simulate_has_ever_taken_is_known_by_its_name():
    names = ["Bosh3", "Dopri5", "Dopri8", "Heun", "Kvaerno3", "Kvaerno4", "Kvaerno5", "Midpoint", "Ralston", "Tsit5"]
    assert [name_of(checked_solver(name.lower())) for name in names] == names


@pytest.mark.parametrize(
    ("study", "line"),
    [
        ("scan", "scan rivals.py"),
        ("sensitivity", "sensitivity rivals.py"),
        ("ensemble", "ensemble rivals.py r=1:2"),
        ("sobol_indices", "ensemble rivals.py r=1:2 --indices sobol"),
        ("fit", "fit rivals.py counts.csv"),
    ],
)
def test_the_solver_reaches_the_study(jaxeco, monkeypatch, study, line):
    def stop(model, *args, **kwargs):
        raise je.InputError(name_of(model.traced.solver))

    monkeypatch.setitem(vars(je), study, stop)
    assert "Error: Kvaerno5" in jaxeco(f"{line} --solver kvaerno5", status=2).stderr
    assert "Error: built-in" in jaxeco(line, status=2).stderr


def test_the_summary_and_the_saved_result_name_the_solver(jaxeco):
    line = "simulate rivals.py N=0.5,0 --t 0:1:2 --solver tsit5"
    assert "  solver: Tsit5\n" in jaxeco(f"{line} --out run.nc").stdout
    assert je.load("run.nc").attrs["solver"] == "Tsit5"
    summary = json.loads(jaxeco(f"{line} --json").stdout)
    assert summary["solver"] == "Tsit5"
    assert summary["states"]["N[0]"]["final"] == pytest.approx(1 / (1 + math.exp(-1)), rel=1e-6)
