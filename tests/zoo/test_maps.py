"""jaxeco reads the zoo's models as an ecologist does, and its maps agree with the judge.

`scripts/check_zoo.py` checks every map. Each costs many seconds of compiling, so only a few are drawn here.
"""

import dataclasses

import pytest

from tests.zoo.comparison import build, compare
from tests.zoo.judge import judge
from tests.zoo.literature import LITERATURE
from tests.zoo.webs import TWISTS, random_web

CASES = [*LITERATURE.values(), *map(random_web, range(len(TWISTS)))]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_species_are_those_that_an_ecologist_expects(case):
    assert list(build(case).species) == list(case.members)


@pytest.mark.parametrize("case", [LITERATURE["ratio_dependent"], random_web(0)], ids=lambda case: case.name)
def test_every_cell_of_a_map_has_the_judges_word(case):
    case = dataclasses.replace(case, axes={name: values[1::2] for name, values in case.axes.items()})
    found = compare(case, build(case), judge(case))
    assert "alternative_states" in found.right
    assert found.describe(found.got != found.right) == []
