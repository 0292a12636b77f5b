import sys

import pytest
from click.testing import CliRunner

from jaxeco.cli import cache, main

# Competition in which N[0] invades at 1 - A[0,1] and N[1] at 1 - A[1,0], both times r.
COMPETITION = """\
import jaxeco as je

print("loading")

def rates(t, y, p):
    return {"N": p.r * y.N * (1 - p.A @ y.N)}

model = je.Model(rates, {"N": [0.1, 0.2]}, {"r": 1.0, "A": [[1, 0.5], [0.5, 1]]}, ["N"], name="rivals")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty working directory, and nothing left behind in this process for other tests to trip on."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(cache, "keep_compiled_programs", lambda: None)
    return tmp_path


@pytest.fixture
def jaxeco():
    """Run a command line in this process, and check its exit status."""

    def run(line, status=0):
        result = CliRunner().invoke(main, line, prog_name="jaxeco", catch_exceptions=False)
        assert result.exit_code == status, result.output
        assert "fault in jaxeco" not in result.stderr
        return result

    return run


@pytest.fixture
def rivals(folder):
    (folder / "rivals.py").write_text(COMPETITION)
