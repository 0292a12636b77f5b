"""What the reader offers reaches the user, through `fit`, `ensemble` and the command line."""

import json
import math
from pathlib import Path

import pytest
from click.testing import CliRunner

import jaxeco as je
from jaxeco.cli import cache, main
from jaxeco.ensembles.member_tables import members_of

MODEL = 'import jaxeco as je\nmodel = je.Model(lambda t, y, p: {"N": -p.d * y.N}, {"N": 1.0}, {"d": 1.0})\n'


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "keep_compiled_programs", lambda: None)
    Path("decay.py").write_text(MODEL)

    def fit(text, *words):
        Path("counts.csv").write_text(text)
        return CliRunner().invoke(main, ["fit", "decay.py", "counts.csv", *words])

    return fit


def test_the_command_line_names_its_own_flags(fit):
    refusal = fit("x,N\n0,8\n1,4\n")
    assert refusal.exit_code == 2 and "--time" in refusal.stderr and "time=" not in refusal.stderr
    assert "Write --time x" in fit("x,N\n0,8\n1,4\n", "time=x").stderr


def test_wells_that_halve_in_twelve_hours_give_that_rate(fit):
    rows = ["Time,A1,A2,A3,d (um)", "0:00:00,8,80,1,3", "12:00:00,4,40,1,3", "36:00:00,1,10,1,3"]
    result = fit("\n".join(rows), "N=A1,A2", "--free", "d,N", "--starts", "2", "--json")
    found = json.loads(result.stdout)
    assert found["experiments"] == ["A1", "A2"]
    assert found["params"]["d"] == pytest.approx(math.log(2) / 12)


def test_draws_may_be_headed_in_another_case_if_only_one_name_is_meant(tmp_path):
    model = je.Model(
        lambda t, y, p: {"N": p.alpha * p.ab * p.AB * y.N}, {"N": 1.0}, {"alpha": 1.0, "ab": 1.0, "AB": 1.0}
    )
    (path := tmp_path / "draws.csv").write_text("ID,ALPHA,AB\n1,1.2,3\n2,0.9,4\n")
    values = members_of(model, path).values
    assert {name: column.tolist() for name, column in values.items()} == {"alpha": [1.2, 0.9], "AB": [3, 4]}
    path.write_text("Ab\n1\n")
    with pytest.raises(je.InputError, match="unknown name 'Ab'"):
        members_of(model, path)
