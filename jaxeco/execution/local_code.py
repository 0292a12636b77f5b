"""The user's own code, as against what is installed: it may change between runs, and a worker does not have it."""

import site
import sysconfig
from functools import cache
from pathlib import Path

import jaxeco


@cache
def _libraries() -> set[Path]:
    installed = [*site.getsitepackages(), site.getusersitepackages(), *sysconfig.get_paths().values()]
    return {Path(folder) for folder in [*installed, *jaxeco.__path__]} - {Path(sysconfig.get_path("data"))}


@cache
def is_local(file: str) -> bool:
    return _libraries().isdisjoint(Path(file).parents)
