"""Branches of equilibria that cannot be followed to their ends."""

import pytest

import jaxeco as je
from jaxeco.studies.curves import branches
from tests.examples import budworm


def test_the_warning_about_an_unfinished_branch_points_at_the_users_call(monkeypatch):
    monkeypatch.setattr(branches, "_MOST_STEPS", 2)
    with pytest.warns(UserWarning, match="could not be followed") as caught:
        je.bifurcations(budworm, {"r": [0.2, 0.25, 0.3]}, absent="M", starts=0)
    assert {warning.filename for warning in caught if "followed" in str(warning.message)} == {__file__}
