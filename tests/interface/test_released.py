"""What a release offered keeps working. Names may be added, and arguments too if old calls can leave them out."""

import importlib
import json
import math
import pickle
from pathlib import Path

import pytest

import jaxeco as je
from jaxeco import moved
from tests.interface.describe import interface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


def breaches(released, present):
    for name, parts in released.items():
        if name not in present:
            yield f"{name} is gone"
            continue
        for part, was in parts.items():
            now = present[name].get(part, "gone")
            if now != was and not (str(was).endswith("required") and now.startswith(was.removesuffix("required"))):
                yield f"{name}: {part} was {was}, and is {now}"
        for part in present[name].keys() - parts.keys():
            if str(present[name][part]).endswith("required"):
                yield f"{name}: {part} is new and required"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_names_arguments_attributes_codes_and_flags_are_as_released(release):
    assert list(breaches(json.loads(release.read_text(encoding="utf-8")), interface())) == []


@pytest.mark.parametrize(
    ("present", "count"),
    [
        ({"f": {"x": "keyword_only, default 1", "y": "keyword_only, default 2"}, "g": {}}, 0),
        ({"f": {"x": "keyword_only, default 1", "y": "keyword_only, required"}}, 1),
        ({"f": {"x": "keyword_only, default 2"}}, 1),
        ({"f": {}}, 1),
        ({}, 1),
    ],
)
def test_only_an_optional_addition_is_no_breach(present, count):
    assert len(list(breaches({"f": {"x": "keyword_only, default 1"}}, present))) == count


def test_a_model_pickled_by_the_first_release_still_runs():
    model, status = pickle.loads((Path(__file__).parent / "0.1.0.pickle").read_bytes())
    assert status is je.Status.BLOW_UP
    assert float(je.simulate(model, t=[0, 1.5]).y["N"][-1]) == pytest.approx(math.exp(-3) / 2)


@pytest.mark.parametrize("former", moved.MOVED)
def test_a_module_that_has_moved_still_has_its_public_names(former):
    names = vars(importlib.import_module(f"jaxeco.{former}"))
    assert any(getattr(value, "__module__", "").startswith("jaxeco") for value in names.values())
    assert all(
        names[name] is getattr(je, name) for name in {"Model", "Status", "load", "scan", "ensemble"} & set(names)
    )
