"""Windows's rule that an open file cannot be deleted, imitated on any system."""

import os
from pathlib import Path

import pytest

import jaxeco as je
from jaxeco.storage import lock
from tests.examples import logistic


@pytest.fixture(autouse=True)
def open_locks_stay(monkeypatch):
    opened, open_file, unlink = [], Path.open, os.unlink

    def open_and_note(path, *arguments, **options):
        file = open_file(path, *arguments, **options)
        opened.extend([file] * (path.name == lock.LOCK))
        return file

    def unlink_unless_open(path, **options):
        if os.path.basename(path) == lock.LOCK and not all(file.closed for file in opened):
            raise PermissionError(path)
        unlink(path, **options)

    monkeypatch.setattr(Path, "open", open_and_note)
    monkeypatch.setattr(os, "unlink", unlink_unless_open)
    monkeypatch.setattr(lock, "_OPEN_FILES_STAY", True)


def test_a_finished_store_keeps_no_trace_of_its_run(tmp_path):
    store = tmp_path / "run.zarr"
    run = lambda: je.ensemble(logistic, {"r": [1.0, 2.0]}, lambda model, p: 2 * p["r"], out=store)
    run()
    assert not (store / lock.UNFINISHED).exists()
    (store / lock.UNFINISHED).mkdir()  # as a kill in the last instant leaves it
    assert run()["value"].values.tolist() == [2, 4]
    assert not (store / lock.UNFINISHED).exists()


def test_a_run_that_fails_at_once_leaves_no_store(tmp_path):
    with pytest.raises(ZeroDivisionError):
        je.ensemble(logistic, {"r": [1.0, 2.0]}, lambda model, p: 1 / (2 - float(p["r"])), out=tmp_path / "run.zarr")
    assert not list(tmp_path.iterdir())
