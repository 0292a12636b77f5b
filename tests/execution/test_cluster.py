"""A real scheduler and two worker processes, on loopback."""

import importlib
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack

import numpy as np
import pytest
from click.testing import CliRunner

import jaxeco as je
from jaxeco.cli import cache, main
from jaxeco.execution import cluster as sending
from jaxeco.storage.checkpoints import Unfinished
from tests.examples import logistic

distributed = pytest.importorskip("distributed")

MODEL = """\
import jaxeco as je
from local_rates import crowding

model = je.Model(lambda t, y, p: {"N": p.r * y.N * crowding(y.N)}, {"N": 0.1}, {"r": 1.0})
"""
DRAWS = {"r": np.linspace(0.5, 2, 24)}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    # The scheduler serves HTTP even without a dashboard, by default on every interface.
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}, "silence_logs": 50}
    folder = str(tmp_path_factory.mktemp("workers"))
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", local_directory=folder, **quiet
    ) as started:
        yield started


@pytest.fixture
def model(cluster, tmp_path, monkeypatch):
    """From files that the workers, which were started before, cannot import."""
    (tmp_path / "local_rates.py").write_text("crowding = lambda N: 1 - N\n")
    (tmp_path / "local_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    return importlib.import_module("local_model").model


def test_a_local_model_reaches_the_workers_and_a_killed_worker_changes_no_bit(cluster, model, monkeypatch):
    here, add, killed = je.ensemble(model, DRAWS, je.measures.final(5)), Unfinished.add, []

    def add_and_kill(run, part, chunk):
        add(run, part, chunk)
        if not killed:
            killed.append(cluster.workers[0].pid)
            os.kill(killed[0], signal.SIGKILL)

    monkeypatch.setattr(Unfinished, "add", add_and_kill)
    monkeypatch.setattr(sending, "_FEWEST_AHEAD", 1)
    with distributed.Client(cluster, set_as_default=False) as client:
        there = je.ensemble(model, DRAWS, je.measures.final(5), client=client, chunk_size=1, out="run.zarr")
        pids = je.ensemble(model, DRAWS, lambda m, p: os.getpid(), client=client, chunk_size=4)["value"].values
    assert there.identical(here)
    assert not {os.getpid(), *killed} & set(pids)


def test_the_solver_reaches_the_workers(cluster, model):
    ask = lambda **options: je.ensemble(model, DRAWS, je.measures.final(5), rtol=1e-2, **options).final_N
    there = ask(solver="Heun", client=cluster.scheduler_address)
    assert there.identical(ask(solver="Heun"))
    assert abs(there / ask() - 1).max() > 1e-3


def test_the_command_line_takes_the_schedulers_address(cluster, model, monkeypatch):
    monkeypatch.setattr(cache, "keep_compiled_programs", lambda: None)
    line = f"ensemble local_model.py r=0.5:2:24 --t 5 --scheduler {cluster.scheduler_address} --out run.nc"
    assert CliRunner().invoke(main, line).exit_code == 0
    np.testing.assert_allclose(je.load("run.nc").final_N, 1 / (1 + 9 * np.exp(-5 * DRAWS["r"])), rtol=1e-7)


@pytest.mark.slow
def test_a_scan_on_the_cluster_equals_the_one_here(cluster, model):
    assert je.scan(model, DRAWS, client=cluster.scheduler_address).identical(je.scan(model, DRAWS))


def test_an_error_on_a_worker_and_a_measure_that_cannot_travel_are_reported(cluster, model):
    lock, address = threading.Lock(), cluster.scheduler_address
    with pytest.raises(ZeroDivisionError):
        je.ensemble(model, DRAWS, lambda m, p: 1 / (2 - float(p["r"])), client=address)
    with pytest.raises(je.InputError, match="cannot be sent to the workers"):
        je.ensemble(model, DRAWS, lambda m, p: p["r"] + lock.locked(), client=address)


def test_a_scheduler_that_does_not_answer_is_reported_and_leaves_no_store(model, monkeypatch, tmp_path):
    monkeypatch.setattr(sending, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(je.InputError, match="no Dask scheduler answers"):
            je.ensemble(model, DRAWS, lambda m, p: p["r"], client=address, out="run.zarr")
    assert not (tmp_path / "run.zarr").exists()


SCHEDULER = """\
import asyncio, sys
sys.modules["jaxeco"] = sys.modules["jax"] = None  # so that importing either fails
from distributed import Scheduler

async def serve():
    async with Scheduler(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0") as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()

asyncio.run(serve())
"""
WORKER = """\
import asyncio, sys
from distributed import Worker

async def work():
    async with Worker(sys.argv[1], nthreads=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as worker:
        await worker.finished()

asyncio.run(work())
"""


@pytest.mark.slow
def test_the_scheduler_needs_neither_jaxeco_nor_jax():
    with ExitStack() as stack:

        def start(*arguments):
            process = subprocess.Popen([sys.executable, "-c", *arguments], stdout=subprocess.PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        start(WORKER, address := start(SCHEDULER).stdout.readline().strip())
        result = je.ensemble(logistic, DRAWS, je.measures.final(5), client=address)
    np.testing.assert_allclose(result.final_N, 1 / (1 + 9 * np.exp(-5 * DRAWS["r"])), rtol=1e-7)
