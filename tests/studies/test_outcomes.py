"""Outcomes that invasion signs alone get wrong. Expected values: each model's phase plane, worked out by hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxeco as je
from jaxeco.coexistence import outcomes
from tests.examples import logistic
from tests.zoo.comparison import build
from tests.zoo.literature import LITERATURE


def words(result):
    return np.array(result.outcome.flag_meanings.split())[result.outcome.values]


def _mutualists(t, y, p):
    return {"A": y.A * (p.r + 4 * y.B / (1 + y.B) - y.A), "B": y.B * (p.r + 4 * y.A / (1 + y.A) - y.B)}


mutualists = je.Model(_mutualists, {"A": 1.0, "B": 1.0}, {"r": -0.2})
# A = B solves x^2 - (3 + r) x - r = 0, which has positive roots down to r = -1.
GROWTH, MUTUAL = [-1.02, -0.98, -0.3, 0.2], ["none", "alternative_states", "alternative_states", "coexistence"]


def test_mutualists_that_need_each_other_have_alternative_states_wherever_that_is_asked():
    assert words(result := je.scan(mutualists, {"r": GROWTH}, y0={"A": 1e-3})).tolist() == MUTUAL
    assert words(je.scan(mutualists, {"r": GROWTH}, starts=0)).tolist() == MUTUAL
    assert words(je.ensemble(mutualists, {"r": np.array(GROWTH)}, je.measures.outcome())).tolist() == MUTUAL
    assert "alternative states" in [text.get_text() for text in je.plot.outcome_map(result).get_legend().get_texts()]
    graph = je.invasion_graph(mutualists)
    assert (graph.outcome, graph.permanent) == ("alternative_states", False)
    assert graph.end_states == [frozenset(), frozenset("AB")]
    assert je.plot.invasion_graph(graph).get_title().endswith("alternative states")


def test_a_sample_finds_a_thin_region_beside_a_boundary():
    r = np.linspace(-0.03, 1, 600)
    assert (words(je.scan(mutualists, {"r": r})) == np.where(r < 0, "alternative_states", "coexistence")).all()


@pytest.mark.slow
def test_a_predator_on_an_allee_prey_is_decided_everywhere():
    """The cycle born at d = (1 + A) / 2 soon meets the threshold. Below that, almost every start collapses."""
    rates = lambda t, y, p: {"N": y.N * (y.N - 0.2) * (1 - y.N) - y.N * y.P, "P": y.P * (y.N - p.d)}
    result = je.scan(je.Model(rates, {"N": 0.9, "P": 0.02}, {"d": 0.7}), {"d": [0.1, 0.4, 0.59, 0.7, 1.2]})
    assert words(result).tolist() == ["none"] * 2 + ["alternative_states"] * 3


def _ratio_dependent(t, y, p):
    eaten = p.a * y.N * y.P / (y.N + y.P)
    return {"N": y.N * (1 - y.N) - eaten, "P": 0.5 * eaten - p.d * y.P}


@pytest.mark.slow
def test_ratio_dependence_is_judged_from_every_direction():
    """Where predators far outnumber prey, the prey grows at 1 - a and they fall at d. So both die if a > 1 + d."""
    model = je.Model(_ratio_dependent, {"N": 0.5, "P": 0.1}, {"a": 1.0, "d": 0.2})
    expected = ["N_wins", "coexistence", "coexistence", "alternative_states", "none", "none"]
    assert words(je.scan(model, {"a": [0.3, 0.8, 1.19, 1.21, 1.45, 3]}, starts=0)).tolist() == expected
    assert words(je.scan(model, {"a": [2.1, 2.3]}, params={"d": 1.2})).tolist() == ["N_wins", "alternative_states"]
    graph = je.invasion_graph(model, {"a": 2.264, "d": 0.231})
    assert (graph.outcome, graph.permanent, graph.end_states) == ("none", False, [frozenset()])


@pytest.mark.slow
def test_a_latent_infection_that_takes_its_host_down_leaves_no_stage_behind():
    """The shares of S, E and I settle where deaths from the disease, alpha I / N, exceed the host's growth of 0.6."""
    model = build(LITERATURE["latent_infection"])
    assert words(je.scan(model, {"alpha": [2.354, 2.9]}, params={"beta": 9.14})).tolist() == ["none", "none"]


def test_a_start_far_below_the_carrying_capacity_is_not_taken_to_grow_for_ever():
    assert je.attractor(logistic, y0={"N": 1e-40}).mean["N"] == pytest.approx(1)


def _closed_with_a_ratio(t, y, p):
    eaten = y.N * y.P / (y.N + y.P)
    N, P = y.N * (y.R - 0.2) - eaten, 0.5 * eaten - 0.3 * y.P
    return {"R": -N - P, "N": N, "P": P}


@pytest.mark.slow
def test_absent_species_whose_ratio_is_undefined_leave_a_closed_pool_at_rest():
    model = je.Model(_closed_with_a_ratio, {"R": 1.5, "N": 0.1, "P": 0.1})
    assert je.invasion_rate(model, invader="N", absent="P").rate == pytest.approx(1.5 - 0.2)
    bystander = lambda t, y, p: (own := _closed_with_a_ratio(t, y, p)) | {"R": own["R"] + 0.1 * y.M, "M": -0.1 * y.M}
    left = je.attractor(je.Model(bystander, {**model.states, "M": 0.25}), absent=["N", "P"])
    assert [left.mean["R"], left.mean["M"]] == pytest.approx([1.75, 0])


def _delayed_ratio(t, y, p, past):
    eaten = lambda at: 2 * at.N * at.P / (at.N + at.P)
    return {"N": y.N * (p.r - y.N) - eaten(y), "P": 0.6 * eaten(past(t - 3)) - 0.4 * y.P}


@pytest.mark.slow
def test_a_delay_lets_a_ratio_dependent_pair_collapse_that_would_persist_without_it():
    """At N / P = 0.022 both fall at 0.79, since the predators are born of meals from when prey were commoner."""
    result = je.scan(build(LITERATURE["delayed_ratio"]), {"a": [1.8325]}, params={"d": 0.91})
    assert words(result).tolist() == ["alternative_states"]


@pytest.mark.slow
def test_a_prey_that_underflows_beside_its_delayed_predator_is_gone_and_keeps_its_own_rate():
    model = je.Model(_delayed_ratio, {"N": 0.6, "P": 0.2}, {"r": -0.05})
    result = je.scan(model, {"r": [-0.05]})
    assert words(result).tolist() == ["none"]
    assert result.invasion_rate.values[0] == pytest.approx([-0.05, -0.4])


def _chain_with_a_ratio(t, y, p):
    grazed, hunted = 1.2 * y.A * y.C, 2.2 * y.C * y.D / (2 * y.D + 2.2 * y.C)
    return {"A": y.A * (1 - y.A) - grazed, "C": 0.6 * grazed - 0.2 * y.C - hunted, "D": 0.8 * hunted - 0.74 * y.D}


@pytest.mark.slow
def test_two_species_that_fall_together_are_not_lost_while_their_ratio_is_turning():
    """Without C and D, A averages 0.85. However many D there are, C then falls at under 0.69, and D at up to 0.74.
    So C / D rises until both grow again, from whatever depth."""
    mown = je.Pulse(lambda t, y, p: {"A": y.A * np.exp(-0.45)}, every=3)
    model = je.Model(_chain_with_a_ratio, {"A": 0.5, "C": 1e-9, "D": 1.0}, pulses=[mown])
    found = je.attractor(model)
    assert found.ok and found.min["C"] > 0.01 and found.min["D"] > 0.001


def _frequency_dependent(t, y, p):
    N = y.S + y.I
    new = p.beta * y.S * y.I / N
    return {"S": N - (0.5 + N) * y.S - new, "I": new - (0.5 + N + p.alpha) * y.I}


@pytest.mark.slow
def test_a_parasite_that_takes_its_host_down_does_not_win():
    model = je.Model(_frequency_dependent, {"S": 0.5, "I": 0.01}, {"beta": 5.0, "alpha": 1.0})
    beta, alpha = np.linspace(1.1, 8, 8)[:, None], np.linspace(0.13, 3, 8)
    prevalence = np.maximum(1 - 1 / np.maximum(beta - alpha, 1e-9), 0)
    expected = np.where((prevalence > 0) & (alpha * prevalence < 0.5), "I_wins", "none")
    assert (words(je.scan(model, {"beta": beta.ravel(), "alpha": alpha})) == expected).all()
    assert je.simulate(model, t=np.linspace(0, 2e4, 50)).y["S"][-20:].max() < 1e-130


@pytest.mark.slow
def test_mutualists_that_grow_without_bound_have_no_outcome():
    rates = lambda t, y, p: {"A": y.A * (p.r + 2 * y.B - y.A), "B": y.B * (p.r + 2 * y.A - y.B)}
    result = je.scan(je.Model(rates, {"A": 0.1, "B": 0.1}, {"r": 1.0}), {"r": [-1, 1]})
    assert (words(result).tolist(), result.status.values.tolist()) == (["undecided"] * 2, [je.Status.BLOW_UP] * 2)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.sets(st.frozensets(st.sampled_from("ABC")), min_size=1))
def test_the_word_follows_from_the_sets_that_are_left(family):
    ends = np.isin(np.arange(8), [sum(1 << "ABC".index(name) for name in each) for each in family])[None]
    code = outcomes.reconcile(np.array([outcomes.Codes.of(3).undecided]), ends, np.ones(1, bool), trust_signs=True)
    nested = any(a < b for a in family for b in family)
    expected = ends.argmax() if len(family) == 1 else "alternative_states" if nested else "priority"
    assert expected in (code.item(), outcomes.names("ABC")[code.item()])
