"""Check every cell of the zoo's maps against long runs from many starts: `python -m scripts.check_zoo [NAME ...]`.

The zoo and its judge are in `tests/zoo`. The check fails if a cell is wrong, if a model's default species are not the
expected ones, or if 2% of the cells are undecided. Undecided cells with a cyclic invasion graph are counted apart, and
so are those that jaxeco decides and the judge finds unclear.
"""

import argparse
import dataclasses
import sys
import time
from collections import Counter
from pathlib import Path

import jax

from tests.zoo.case import Case
from tests.zoo.judge import UNCLEAR, verdicts
from tests.zoo.literature import LITERATURE
from tests.zoo.webs import TWISTS, random_web

MOST_UNDECIDED = 0.02
COLUMNS = ("cells", "wrong", "undecided", "cyclic", "unclear", "seconds")


def row(name: str, counts: Counter[str], remark: str = "") -> str:
    return f"{name:24}" + "".join(f"{counts[column]:10}" for column in COLUMNS) + f"  {remark}".rstrip()


def judge_only(case: Case, cache: Path | None) -> Counter[str]:
    start = time.perf_counter()
    words = Counter(verdicts(case, cache).ravel().tolist())
    counts = Counter(cells=words.total(), unclear=words[UNCLEAR], seconds=round(time.perf_counter() - start))
    print(row(case.name, counts, ", ".join(f"{count} {word}" for word, count in words.most_common())), flush=True)
    return counts


def check(case: Case, cache: Path | None) -> Counter[str]:
    """Print one model's line and its doubtful cells. The seconds are jaxeco's, compiling included."""
    from tests.zoo.comparison import build, compare  # here, so that --judge-only runs without jaxeco

    right, start = verdicts(case, cache), time.perf_counter()
    counts, remark = Counter(cells=right.size), "species declared"
    try:
        model = build(case)
        if case.species is None:
            remark = "species as expected"
            if list(model.species) != list(case.expected):
                remark = f"SPECIES {list(model.species)}, expected {list(case.expected)}; scanned with those"
                counts["misread"] = 1
                model = build(dataclasses.replace(case, species=case.expected))
        found = compare(case, model, right)
    except Exception as error:  # one model's failure must not cost the rest of a long run
        print(f"{case.name:24}FAILED: {type(error).__name__}: {error}", flush=True)
        return Counter(failed=1)
    counts.update({column: int(getattr(found, column).sum()) for column in COLUMNS[1:-1]})
    counts["seconds"] = round(time.perf_counter() - start)
    print(row(case.name, counts, remark), flush=True)
    for kind in "wrong", "undecided", "unclear":
        for line in found.describe(getattr(found, kind)):
            print(f"    {kind:10}{line}", flush=True)
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a model, or `web` and a seed; by default all models")
    parser.add_argument("--webs", type=int, metavar="N", help=f"random webs to add; {len(TWISTS)} if no NAME is given")
    parser.add_argument("--judge-only", action="store_true", help="count the judge's words, and scan nothing")
    parser.add_argument("--cache", type=Path, metavar="FOLDER", help="keep the judge's verdicts here")
    options = parser.parse_args()

    cases = []
    for name in options.names or LITERATURE:
        seed = name.removeprefix("web").partition("_")[0]
        if name not in LITERATURE and not (name.startswith("web") and seed.isdecimal()):
            parser.error(f"unknown model {name!r}; give web0, web1, ... or one of: {', '.join(LITERATURE)}")
        cases.append(LITERATURE.get(name) or random_web(int(seed)))
    webs = (0 if options.names else len(TWISTS)) if options.webs is None else options.webs
    cases += map(random_web, range(webs))

    print(f"{'model':24}" + "".join(f"{column:>10}" for column in COLUMNS))
    total = Counter[str]()
    for case in cases:
        total += (judge_only if options.judge_only else check)(case, options.cache)
        jax.clear_caches()  # no program serves two models, and together they would fill the memory
    print(row(f"all {len(cases)}", total))
    if options.judge_only:
        return 0
    share = total["undecided"] / max(total["cells"] - total["cyclic"], 1)
    print(f"{share:.2%} undecided, cyclic cells aside; models: {total['misread']} misread, {total['failed']} failed")
    return int(bool(total["wrong"] or total["misread"] or total["failed"] or share >= MOST_UNDECIDED))


if __name__ == "__main__":
    sys.exit(main())
