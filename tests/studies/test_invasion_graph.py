"""Expected values: the three-species problems solved by hand, and the definitions applied one set at a time."""

import graphlib
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.system.degree import is_lotka_volterra
from tests.examples import budworm, competition, consumers, logistic, rock_paper_scissors

NOT_PERMANENT = [[1, 0.5, 0.4], [0.5, 1, 1.2], [0.3, 0.6, 1]]


def lotka_volterra(count):
    return je.Model(competition.rates, {"x": np.full(count, 0.1)}, {"r": np.ones(count), "A": np.eye(count)})


def named(*indices):
    return frozenset(f"x[{i}]" for i in indices)


def test_three_species_persist_though_two_of_them_cannot_as_a_pair():
    graph = je.invasion_graph(competition)
    assert graph.communities == [named(), named(0), named(1), named(2), named(0, 1), named(0, 2)]
    assert (graph.acyclic, graph.permanent, len(graph.edges), graph.end_states) == (True, True, 10, [named(0, 1, 2)])
    assert_allclose(graph.rates[3:], [[0.6, -0.1, 0], [0, 0, 29 / 95], [0, 13 / 38, 0]])
    assert je.plot.invasion_graph(graph).get_title() == "acyclic; permanent"


def test_a_community_that_nothing_invades_is_the_end_state():
    graph = je.invasion_graph(competition, {"A": NOT_PERMANENT})
    assert (graph.acyclic, graph.permanent, len(graph.edges), graph.end_states) == (True, False, 12, [named(0, 2)])
    assert_allclose(graph.rates.sel(community="x[0]+x[2]"), [0, -13 / 44, 0])


@pytest.mark.parametrize("a", [0.6, 0.8])
def test_rock_paper_scissors_is_a_cycle_and_undecided(a):
    graph = je.invasion_graph(competition, {"A": rock_paper_scissors(a, 1.3)})
    assert (graph.acyclic, graph.permanent, len(graph.edges), graph.end_states) == (False, None, 6, [])
    assert graph.cycle == [named(0), named(2), named(1)]


def test_a_tie_is_undecided():
    graph = je.invasion_graph(competition, {"A": [[1, 1, 0], [1, 1, 0], [0, 0, 1]]})
    assert graph.permanent is None
    assert "is zero within its error" in graph.doubts[0]


def test_unbounded_mutualists_are_not_called_permanent():
    graph = je.invasion_graph(competition, {"A": 1.6 * np.eye(3) - 0.6})
    assert (graph.permanent, graph.acyclic) == (None, True)
    assert "grew without bound" in graph.doubts[0]


def by_definition(r, a, pool):
    """The communities short of the pool, whether they have no cycle, and whether the pool is permanent."""
    rates = {}
    for size in range(len(pool)):
        for s in map(list, itertools.combinations(pool, size)):
            if ((x := np.linalg.solve(a[np.ix_(s, s)], r[s])) > 0).all():
                rates[frozenset(s)] = r - a[:, s] @ x
    leads = lambda s, t: s != t and all(rates[s][i] > 0 for i in t - s) and all(rates[t][i] < 0 for i in s - t)
    try:
        acyclic = graphlib.TopologicalSorter({s: [t for t in rates if leads(s, t)] for s in rates}).prepare() is None
    except graphlib.CycleError:
        acyclic = False
    closed = [s for s in rates if all(rates[s][i] < 0 for i in set(pool) - s)]
    return rates, acyclic, False if closed else acyclic or None, closed


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.3, 1.8))
def test_random_communities_follow_the_definitions(seed, strength):
    random = np.random.default_rng(seed)
    r, a = random.uniform(0.5, 1, 5), np.where(np.eye(5), 1, random.uniform(0, strength, (5, 5)))
    rates, acyclic, permanent, closed = by_definition(r, a, range(5))
    graph = je.invasion_graph(lotka_volterra(5), {"r": r, "A": a})
    assert set(graph.communities) == {named(*s) for s in rates}
    assert (graph.acyclic, graph.permanent) == (acyclic, permanent)
    ends = [s for s in closed if by_definition(r, a, s)[2]] + [range(5)] * bool(permanent)
    assert set(graph.end_states) == {named(*s) for s in ends}


def test_twelve_species_are_the_limit():
    graph = je.invasion_graph(lotka_volterra(12), {"A": 0.95 * np.eye(12) + 0.05})
    assert (len(graph.communities), graph.permanent) == (4095, True)
    with pytest.raises(je.InputError, match="at most 12"):
        je.invasion_graph(lotka_volterra(13))


def test_only_true_lotka_volterra_models_take_the_short_cut():
    switch = je.Model(lambda t, y, p: {"N": y.N * (1 - y.N * (y.N > 2))}, {"N": 1.0})
    found = [is_lotka_volterra(model.traced.equations) for model in (competition, logistic, consumers, budworm, switch)]
    assert found == [True, True, False, False, False]


@pytest.mark.parametrize(
    "matrix", [competition.params["A"], NOT_PERMANENT, rock_paper_scissors(1.2, 1.3), rock_paper_scissors(0.6, 1.3)]
)
def test_a_nonlinear_model_has_the_graph_of_its_linear_twin(matrix):
    """In x^2 these are Lotka-Volterra equations, with the same rates, saddles included."""
    twin = je.Model(lambda t, y, p: {"x": y.x * (p.r - p.A @ y.x**2)}, competition.states, competition.params)
    found, exact = (je.invasion_graph(model, {"A": matrix}) for model in (twin, competition))
    for name in ("communities", "unstable", "edges", "permanent", "end_states"):
        assert getattr(found, name) == getattr(exact, name)
    assert_allclose(found.rates, exact.rates, atol=1e-10)
    cell = je.scan(twin, {}, params={"A": matrix})
    outcome = cell.outcome.flag_meanings.split()[cell.outcome.item()]
    assert (outcome == "undecided", outcome == "priority") == (not exact.acyclic, len(exact.end_states) > 1)
    assert cell.cyclic.item() == (not exact.acyclic)
