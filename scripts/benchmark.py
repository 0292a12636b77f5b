"""Time jaxeco beside its peers and an older self: `python -m scripts.benchmark [SECTION ...] [--baseline FOLDER]`.

Each contender has a process of its own, held to one core or two (Linux only), and starts with an empty cache of
compiled programs. Run nothing else meanwhile.
"""

import argparse
import compileall
from pathlib import Path

from scripts import noise_races, races, waits
from scripts.table import Table
from scripts.workspace import CHECKOUT

RACES = {"map": races.coexistence_map} | {
    f.__name__: f
    for f in (races.ensemble, races.communities, races.gradient, races.delay, races.late_import, races.many)
}
RACES |= {"plants": noise_races.plants, "white_noise": noise_races.white_noise}
WAITS = {
    f.__name__: f
    for f in (
        waits.first_map,
        waits.first_gradient,
        waits.again,
        waits.delay_map,
        waits.delay_map_both,
        waits.seasons,
        waits.command,
    )
}
SECTIONS = [*RACES, *WAITS]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--baseline", type=Path, help=f"another checkout, to compare with in {', '.join(WAITS)}")
    parser.add_argument("--out", type=Path, help="a folder for benchmark.csv and work-precision.png")
    arguments, results = parser.parse_args(), Table()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    checkouts = {"jaxeco": CHECKOUT}
    if arguments.baseline is not None:
        if not (arguments.baseline / "jaxeco" / "__init__.py").is_file():
            parser.error(f"{arguments.baseline} is not a checkout of jaxeco; make one with `git worktree add`")
        checkouts["baseline"] = arguments.baseline.resolve()
    if arguments.out is not None:
        if any((arguments.out / name).exists() for name in ("benchmark.csv", "work-precision.png")):
            parser.error(f"{arguments.out} already holds results; name another folder")
        arguments.out.mkdir(parents=True, exist_ok=True)
    for checkout in checkouts.values():
        compileall.compile_dir(checkout / "jaxeco", quiet=1)  # as pip does, so that no timed import makes bytecode
    for section in arguments.sections or SECTIONS:
        if section in RACES:
            RACES[section](results)
        else:
            WAITS[section](results, checkouts)
    if arguments.out is not None:
        results.write(arguments.out)
