"""What only a process of its own can show."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxeco as je
from jaxeco.cli.cache import keep_compiled_programs

ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(je.__file__).parents[1])}


def test_help_imports_no_numerical_library():
    script = (
        "import sys\nfrom jaxeco.cli import main\n"
        "for words in [[], *([name] for name in main.commands)]:\n"
        "    main([*words, '--help'], standalone_mode=False)\n"
        "assert not {'jax', 'numpy', 'xarray', 'pandas', 'matplotlib'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], env=ENVIRONMENT, check=True, capture_output=True)


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jaxeco", "models"]
    done = subprocess.run(command, env=ENVIRONMENT, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.stderr == b""


@pytest.fixture
def settings(monkeypatch):
    """The JAX settings that the command line would change."""
    changed = {}
    monkeypatch.setattr(jax.config, "update", changed.__setitem__)
    for name in ("JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.delenv("JAXECO_CACHE")
    monkeypatch.setattr(jax.monitoring, "register_event_listener", lambda listener: None)
    return changed


def test_compiled_programs_go_to_the_users_cache(settings, folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    keep_compiled_programs()
    assert settings == {
        "jax_compilation_cache_dir": str(folder / "jaxeco" / "programs-jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }


def test_the_users_own_jax_settings_stand(settings, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "elsewhere")
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "5")
    keep_compiled_programs()
    assert settings == {}


def test_one_switch_turns_all_keeping_off(settings, monkeypatch):
    monkeypatch.setenv("JAXECO_CACHE", "off")
    keep_compiled_programs()
    assert settings == {}


def test_a_cache_that_cannot_be_made_is_done_without(settings, folder, monkeypatch):
    (folder / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "file"))
    keep_compiled_programs()
    assert settings == {}
