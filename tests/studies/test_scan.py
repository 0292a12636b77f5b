import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from experiments import hsu_hubbell_waltman_1978
from scripts.independent import outcome_by_scipy
from tests.examples import competition, consumers, rock_paper_scissors


def words(result, name="outcome"):
    return np.array(result[name].flag_meanings.split())[result[name].values]


def test_a_map_agrees_with_scipy():
    d1, d2 = np.linspace(0.02, 0.1, 8), np.linspace(0.05, 1.1, 7)
    result = je.scan(consumers, {"d1": d1, "d2": d2})
    assert (result.outcome.dims, result.invasion_rate.dims) == (("d1", "d2"), ("d1", "d2", "invader"))
    assert (words(result, "status") == "ok").all()
    assert set(words(result).ravel()) == {"none", "P1_wins", "P2_wins", "coexistence"}
    for i, j in [(0, 0), (1, 1), (2, 2), (3, 5), (6, 3), (7, 2), (7, 6)]:

        def per_capita(x, i=i, j=j):
            return [1 - x[0] - x[1] / (1 + 10 * x[0]) - x[2], x[0] / (1 + 10 * x[0]) - d1[i], x[0] - d2[j]]

        rates, winners = outcome_by_scipy(per_capita, 3000)
        assert_allclose(result.invasion_rate[i, j], rates, atol=1e-7)
        assert words(result)[i, j] == ["none", "P1_wins", "P2_wins", "coexistence"][winners]


def test_the_edges_of_hsu_hubbell_and_waltmans_band_are_sharp():
    edges = np.outer([861.422390, 1465.08277], [1 - 1e-5, 1 + 1e-5]).ravel()
    result = je.scan(je.models.hsu_hubbell_waltman(), {"K": edges})
    assert words(result).tolist() == ["x1_wins", "coexistence", "coexistence", "x2_wins"]


def test_priority_and_ties_are_named():
    pair = je.Model(competition.rates, {"x": [0.5, 0.5]}, {"r": [1, 1], "A": np.ones((2, 2))})
    result = je.scan(pair, {"A[0,1]": [0.5, 1, 2], "A[1,0]": [0.5, 2]})
    assert words(result).tolist() == [
        ["coexistence", "x[0]_wins"],
        ["undecided"] * 2,
        ["x[1]_wins", "priority"],
    ]


@pytest.mark.parametrize(
    ("matrix", "outcome"),
    [
        (competition.params["A"], "coexistence"),
        ([[1, 0.5, 0.4], [0.5, 1, 1.2], [0.3, 0.6, 1]], "x[0]+x[2]"),
        (rock_paper_scissors(0.8, 1.3), "undecided"),
        (rock_paper_scissors(1.2, 1.3), "priority"),
    ],
)
def test_three_species_give_the_surviving_set(matrix, outcome):
    assert words(je.scan(competition, {"r[0]": [1.0]}, params={"A": matrix})).tolist() == [outcome]


def test_the_result_says_where_it_came_from():
    attrs = je.scan(consumers, {"d2": [0.3]}, params={"b": 0.5}, rtol=1e-8).attrs
    assert json.loads(attrs["parameters"]) == {"b": 0.5, "d1": 0.04}
    assert (attrs["rtol"], attrs["format_version"]) == (1e-8, 2)
    assert "y.P1 * (f1 - p.d1)" in attrs["model_source"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"axes": {"B": [1]}}, "did you mean 'b'"),
        ({"axes": {"b": 1}}, "goes in params"),
        ({"axes": {"b": [np.nan]}}, "is nan"),
        ({"axes": {"b": [1]}, "params": {"b": 2}}, "both an axis"),
        ({"axes": {"b": [1]}, "params": {"d1": [1, 2]}}, "move them to the axes"),
        ({"axes": {"b": [1]}, "y0": {"P2": 0}}, "starts at 0"),
        ({"axes": {name: np.ones(10**4) for name in ("b", "d1", "d2")}}, "1,000,000,000,000 cells"),
    ],
)
def test_a_wrong_scan_is_refused(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.scan(consumers, **arguments)


def test_the_experiment_draws_all_four_outcomes():
    legend = hsu_hubbell_waltman_1978.draw(cells=5).axes[0].get_legend()
    assert len(legend.get_texts()) == 4
