"""Run Python as a new user of some checkout would: in an empty folder, with an empty cache and nothing configured."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent


def _is_setting(name: str) -> bool:
    """Of a cache, or one that an import of jaxeco may have left behind."""
    return name in ("XLA_FLAGS", "JAX_ENABLE_X64") or (name.startswith("JAX") and "CACHE" in name)


class Workspace:
    """A temporary folder whose processes share a cache, and import `jaxeco` from `checkout` but `scripts` from here."""

    def __init__(self, checkout: Path = CHECKOUT) -> None:
        self._temporary = tempfile.TemporaryDirectory()
        self.checkout, self.folder = checkout, Path(self._temporary.name)
        self._cache = self.folder / "cache"
        self._cache.mkdir()
        (self.folder / "scripts").symlink_to(CHECKOUT / "scripts")  # `python -m` looks in its own folder first

    def cached_files(self) -> set[Path]:
        return {path for path in self._cache.rglob("*") if path.is_file()}

    def run(self, module: str, *words: str, cores: int) -> tuple[float, float]:
        """The seconds and the peak megabytes of `python -m module words`."""
        environment = {name: value for name, value in os.environ.items() if not _is_setting(name)}
        environment |= {"XDG_CACHE_HOME": str(self._cache), "PYTHONPATH": str(self.checkout)}
        allowed = sorted(os.sched_getaffinity(0))[:cores]
        started = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", module, *words],
            cwd=self.folder,
            env=environment,
            stdout=subprocess.DEVNULL,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        return seconds, usage.ru_maxrss / 1024
