import functools
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import jaxeco as je
from jaxeco.execution import cache_folder
from jaxeco.execution.kept_programs import kept_bytes, kept_call
from jaxeco.execution.program_keys import name_for
from jaxeco.execution.progress import compiling, progress_bar


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXECO_CACHE", str(tmp_path))
    return tmp_path


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def is_made(key):
    made = []
    assert kept_bytes((key,), lambda: made.append(key) or key.encode()) == key.encode()
    return bool(made)


SCRIPT = """
import json, sys
import jax, jax.numpy as jnp, numpy as np
import jaxeco as je
from jaxeco.execution import kept_programs

compiled, write = [], kept_programs.cache_folder.write
kept_programs.cache_folder.write = lambda *entry: compiled.append("kept") or write(*entry)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **more: compiled.append(fun_name) if event.endswith("compile_duration") else None
)
before = dict(jax.config.values)

def rates(t, y, p):
    loss = jnp.linalg.solve(jnp.diag(jnp.stack([1 / p.d, 1.0])), jnp.ones(2))[0]
    return {"N": -y.N * jax.nn.relu(loss) * jax.nn.softplus(0 * y.N) / np.log(2)}

model = je.Model(rates, {"N": 1.0}, {"d": 1.0})
stiff = je.Model(lambda t, y, p: {"A": -1e6 * (y.A - y.B), "B": 1 - y.B}, {"A": 1.0, "B": 2.0})
halved = je.Pulse(lambda t, y, p: {"N": y.N / 2}, every=1.0)
pulsed = je.Model(lambda t, y, p: {"N": 0 * y.N}, {"N": 1.0}, pulses=[halved])
compiled.clear()  # Making a model evaluates any unusual operation of its rates through JAX.
answers = [
    je.simulate(model, t=[0, 2]).log_y["N"].item(1),
    je.simulate(stiff, t=[0, 1000]).y["A"].item(1),
    je.ensemble(model, {"d": [1.0, 3.0]}, je.measures.final(2)).log_final_N.values[1],
    je.fit(model, {"day": [0, 1, 2, 3], "N": [80, 40, 20, 10]}, starts=2).params["d"],
    je.simulate(pulsed, t=[0.5, 2.5]).y["N"].item(1),
]
plainly = list(compiled)
answers.append(jax.grad(lambda d: je.simulate(model, {"d": d}, t=[0, 2]).log_y["N"][-1])(1.0))
changed = [name for name, value in jax.config.values.items() if value != before.get(name, value)]
print(json.dumps([[float(x) for x in answers], plainly, compiled.count("kept"), changed]))
"""


@pytest.mark.slow
def test_a_script_that_is_run_again_with_nothing_configured_compiles_nothing(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "PYTHONPATH": str(Path(je.__file__).parents[1])}
    run = lambda: json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment))
    (answers, _, kept, _), again = run(), run()
    np.testing.assert_allclose(answers, [-2, 1, -6, np.log(2), 0.25, -2], rtol=1e-6)
    assert kept == len(files_in(tmp_path / "jaxeco")) > 0
    # Under `grad`, JAX still compiles the single operations around the question.
    assert again == [answers, [], 0, []]
    assert (tmp_path / "jaxeco").stat().st_mode & 0o077 == 0


def test_a_damaged_entry_is_replaced(folder):
    assert (is_made("a"), is_made("a")) == (True, False)
    (entry,) = files_in(folder)
    entry.write_bytes(entry.read_bytes()[:-1])
    assert (is_made("a"), is_made("a")) == (True, False)


def test_a_full_disk_costs_only_a_compilation_and_leaves_nothing(folder, monkeypatch):
    def full(*paths):
        raise OSError("No space left on device")

    monkeypatch.setattr(cache_folder.os, "replace", full)
    assert (is_made("a"), is_made("a"), files_in(folder)) == (True, True, [])


@pytest.mark.parametrize("choice", ["off", "OFF", "0", "file/within"])
def test_nothing_is_kept_if_that_is_off_or_impossible(folder, monkeypatch, choice):
    monkeypatch.chdir(folder)
    (folder / "file").touch()
    monkeypatch.setenv("JAXECO_CACHE", choice)
    assert (is_made("a"), is_made("a"), os.listdir()) == (True, True, ["file"])


def test_nothing_is_kept_if_jax_is_told_to_keep_nothing(folder):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert (is_made("a"), files_in(folder)) == (True, [])
    finally:
        jax.config.update("jax_enable_compilation_cache", True)


def test_code_is_not_taken_from_a_folder_that_others_can_write_to(folder):
    is_made("a")
    files_in(folder)[0].parent.chmod(0o777)
    assert is_made("a")


def test_the_least_recently_used_go_first_and_the_users_files_never(folder, monkeypatch):
    monkeypatch.setattr(cache_folder, "_MOST_BYTES", 3 * cache_folder._LEAST_ENTRY_BYTES)
    older_build = folder / f"programs-{'0' * 16}" / ("0" * 64)
    others = [folder / ("0" * 64), folder / "programs-mine" / ("0" * 64), folder / "programs-jax" / "notes.txt"]
    for path in [older_build, *others]:
        path.parent.mkdir(exist_ok=True)
        path.touch()
        os.utime(path, (0, 0))
    for age, key in enumerate("abc", 1):
        known = files_in(folder)
        is_made(key)
        os.utime(*set(files_in(folder)).difference(known), (age, age))
    assert [is_made(key) for key in "adacb"] == [False, True, False, False, True]
    assert all(path.exists() for path in others)
    assert not older_build.parent.exists()


def scaled(factor, x):
    return jnp.linalg.eigvalsh(factor() * x)


def test_a_function_without_a_name_is_found_by_its_operations_and_stored_once(folder, compiles):
    jax_folder = Path(jax.config.values["jax_compilation_cache_dir"])
    first = lambda factor: np.asarray(kept_call(scaled, (lambda: factor,), np.eye(2)))[0]
    least_seconds = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        assert [first(factor) for factor in (2.0, 3.0, 2.0)] == [2, 3, 2]
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
    assert compiles.count("jit(kept_program)") == len(files_in(folder)) == 2
    assert not list(jax_folder.glob("*kept_program*"))


def test_a_program_that_calls_back_is_not_kept(folder):
    def calling(level, x):
        return jax.pure_callback(lambda x: x * level, x, x)

    assert [float(kept_call(calling, (level,), np.ones(()))) for level in (2.0, 3.0)] == [2, 3]
    assert not files_in(folder)


def test_solvers_are_told_apart_or_not_named_at_all():
    class Tsit5(diffrax.Tsit5):
        pass

    implicit = lambda norm: diffrax.Kvaerno5(root_finder=diffrax.VeryChord(1e-3, 1e-3, norm))
    solvers = lambda: [
        diffrax.Tsit5(),
        diffrax.Dopri5(),
        diffrax.Kvaerno5(),
        diffrax.Kvaerno5(root_find_max_steps=3),
        implicit(optimistix.max_norm),
        implicit(optimistix.rms_norm),
    ]
    names = [name_for((solver,)) for solver in solvers()]
    assert names == [name_for((solver,)) for solver in solvers()]
    assert len({None, *names}) == 1 + len(names)
    disguised = functools.wraps(optimistix.max_norm)(lambda x: 2 * optimistix.max_norm(x))
    for unknown in (Tsit5(), implicit(disguised), object(), np.ones(2), str(disguised)):
        assert name_for((unknown,)) is None


def test_an_edited_derivative_rule_gets_a_program_of_its_own():
    def name_with(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda change, *_: slope * change)
        return name_for((je.Model(lambda t, y, p: {"N": -same(y.N)}, {"N": 1.0}).traced.equations,))

    assert None is not name_with(1.0) == name_with(1.0) != name_with(2.0)


def test_the_bar_says_so_while_any_thread_compiles(capsys):
    def last_line(work):
        with progress_bar(1, "cells", shown=True):
            work()
        return capsys.readouterr().err

    def briefly():
        with compiling():
            pass

    with compiling():
        other = threading.Thread(target=briefly)
        assert "compiling" in last_line(lambda: (other.start(), other.join()))
    assert "compiling" not in last_line(briefly)
