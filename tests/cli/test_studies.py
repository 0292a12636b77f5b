import json
import math
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxeco as je

STORED = Path(__file__).parents[1] / "storage" / "format-1"
pytestmark = pytest.mark.usefixtures("rivals")


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def logistic(start, r, t):
    return 1 / (1 + (1 / start - 1) * np.exp(-r * t))


def test_a_run_prints_saves_and_draws_the_logistic_curve(jaxeco, folder):
    text = jaxeco("simulate rivals.py r=0.5 N=0.2,0 --t 0:4:5 --out run.csv --plot run.png").stdout
    assert f"N[0] {logistic(0.2, 0.5, 4):.6g} 0.2" in " ".join(text.split())
    assert je.load("run.csv").N[:, 0].values == pytest.approx(logistic(0.2, 0.5, np.arange(5)), rel=1e-6)
    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")


def test_a_population_below_the_smallest_double_is_not_printed_as_zero(jaxeco):
    # Without competition N[0] is 0.1 exp(-1000) = 5.076e-436.
    line = "simulate rivals.py r=-250 A=0 N[1]=0 --t 0:4:5"
    assert "5.08e-436" in jaxeco(line).stdout
    states = strict(jaxeco(line + " --json").stdout)["states"]
    assert states["N[0]"]["log_final"] == pytest.approx(math.log(0.1) - 1000)
    assert (states["N[1]"]["final"], states["N[1]"]["log_final"]) == (0, None)


def test_failed_runs_are_counted_and_explained_and_spare_the_rest(jaxeco):
    line = "simulate rivals.py A[0,0]=-1:1:2 N[1]=0 --t 0:4:5"  # Self-facilitation blows up at t = ln 11.
    text = jaxeco(line).stdout
    assert "No answer for 1 of 2" in text
    assert je.Status.BLOW_UP.meaning in text
    summary = strict(jaxeco(line + " --json").stdout)
    assert (summary["answered"], summary["failures"][0]["status"]) == (1, "blow_up")
    assert summary["states"]["N[0]"]["max"] == pytest.approx(logistic(0.1, 1, 4))


def test_a_simulation_without_any_answer_exits_1_and_draws_nothing(jaxeco):
    result = jaxeco("simulate rivals.py --t 0:400:5 --max-steps 2 --plot run.png --json", status=1)
    assert strict(result.stdout)["failures"][0]["status"] == "max_steps"
    assert "solver" not in strict(result.stdout)
    assert "no run has an answer" in result.stderr
    assert not os.path.exists("run.png")


def test_the_solver_and_tolerances_reach_the_simulation(jaxeco, monkeypatch):
    def simulate_grid(model, axes, **given):
        raise je.InputError(f"{type(given['solver']).__name__} {given['rtol']} {given['atol']} {axes['r']}")

    monkeypatch.setattr("jaxeco.studies.simulate_grid", simulate_grid)
    result = jaxeco("simulate rivals.py r=1:100:3:log --solver kvaerno5 --rtol 1e-5 --atol 1e-7", status=2)
    assert "Kvaerno5 1e-05 1e-07 [  1.  10. 100.]" in result.stderr


def test_a_scan_finds_the_four_outcomes_of_competition(jaxeco, folder):
    (folder / "map.pdf").write_text("old")
    line = "scan rivals.py A[0,1]=0.5:1.5:2 A[1,0]=0.3:1.5:4 r=2 --out scan.nc --plot map.pdf --overwrite --json"
    summary = strict(jaxeco(line).stdout)
    assert summary["outcomes"] == {"coexistence": 2, "N[0]_wins": 2, "N[1]_wins": 2, "priority": 2}
    assert summary["files"] == ["scan.nc", "map.pdf"]
    rates = je.load("scan.nc").invasion_rate.sel(invader="N[1]")
    assert rates[0].values == pytest.approx([1.4, 0.6, -0.2, -1], rel=1e-6)
    assert (folder / "map.pdf").read_bytes().startswith(b"%PDF")


def test_a_scan_without_axes_prints_the_invasion_rates(jaxeco):
    words = " ".join(jaxeco("scan rivals.py A=1,0.25,1.5,1").stdout.split())
    for part in ["N[0] 0.75 ", "N[1] -0.5 ", "Outcome: N[0]_wins"]:
        assert part in words


def test_a_vector_of_the_wrong_length_is_refused(jaxeco):
    assert "N has 2 entries, not 3" in jaxeco("simulate rivals.py N=1,2,3", status=2).stderr


@pytest.mark.parametrize(
    ("line", "label"),
    [
        ("scan.csv", "x1 wins"),
        ("scan.csv K=400 --invader x1", "K = 366.667"),
        ("simulation.csv --linear", "N[1]"),
        ("simulation.csv r=1.5 --phase R N[0] --log", "start"),
    ],
)
def test_a_saved_result_is_drawn(jaxeco, folder, line, label):
    shutil.copy(STORED / line.split()[0], folder)
    assert "Wrote picture.svg" in jaxeco(f"plot {line} --plot picture.svg").stdout
    assert f"<!-- {label} -->" in (folder / "picture.svg").read_text()


def test_a_picture_is_named_after_its_file_and_not_replaced_unasked(jaxeco, folder):
    shutil.copy(STORED / "scan.nc", folder)
    jaxeco("plot scan.nc")
    assert "scan.png already exists" in jaxeco("plot scan.nc", status=2).stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scan.csv k=50", "did you mean 'K'"),
        ("scan.csv K=9000", "covers 50 to 2500"),
        ("scan.csv --invader x3", "unknown invader"),
        ("scan.csv --log", "holds a scan"),
        ("simulation.csv --invader R", "holds a simulation"),
    ],
)
def test_a_picture_that_the_file_cannot_give_is_refused(jaxeco, folder, line, message):
    shutil.copy(STORED / line.split()[0], folder)
    assert message in jaxeco(f"plot {line}", status=2).stderr
    assert not list(folder.glob("*.png"))
