"""The questions about mechanisms are open only to a kind of model that lists them."""

from functools import partial

import pytest

import jaxeco as je
from jaxeco.kinds import Question
from jaxeco.kinds.ordinary import Ordinary

ARGUMENTS = {"decompose": {"invader": "x2"}, "dominance_rules": {"resource": "S"}}


@pytest.mark.parametrize("name", je.mechanisms.__all__)
def test_a_kind_of_model_without_mechanisms_is_refused(name, monkeypatch):
    monkeypatch.setattr(Ordinary, "answers", frozenset({Question.TRAJECTORY}))
    ask = partial(getattr(je.mechanisms, name), **ARGUMENTS.get(name, {}))
    with pytest.raises(je.InputError, match="has no " + ("mechanisms" if name == "decompose" else "niche differences")):
        ask(je.models.hsu_hubbell_waltman())


def test_growth_in_a_given_state_needs_no_long_run():
    rates = lambda t, y, p, past: {"N": y.N * (1 - past(t - 1).N)}
    harvested = je.Model(rates, {"N": 0.25}, pulses=[je.Pulse(lambda t, y, p: {"N": y.N / 2}, every=1)])
    assert je.mechanisms.per_capita_growth(harvested).rate["N"] == 0.75
