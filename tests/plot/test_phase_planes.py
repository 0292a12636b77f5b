"""Phase planes and isoclines, against the lines that algebra gives."""

import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxeco as je
from tests import examples


def zero_lines(ax):
    return [each.get_paths()[0].vertices for each in ax.collections if isinstance(each, ContourSet) and not each.filled]


def test_a_phase_plane_has_the_nullclines_and_marks_each_equilibrium_by_its_stability():
    ax = je.plot.phase_plane(
        examples.consumers, "N", "P1", {"b": 1, "d1": 0.25}, absent="P2", ax=Figure().add_subplot()
    )
    prey, predator = zero_lines(ax)
    assert_allclose(prey[:, 1], 1 - prey[:, 0] ** 2, atol=2e-3)
    assert_allclose(predator[:, 0], 1 / 3, atol=1e-4)
    marks = {line.get_fillstyle(): line.get_xydata() for line in ax.lines if line.get_marker() == "o"}
    assert_allclose(marks["full"], [[1 / 3, 8 / 9]])
    assert_allclose(marks["left"], [[0, 0], [1, 0]])


def test_isoclines_are_where_a_resource_pays_for_predation():
    rates = lambda t, y, p: {"R": 1 - y.R - y.R * y.N, "N": y.N * (2 * y.R - 0.5 - y.P), "P": y.P * (y.N - 1)}
    model = je.Model(rates, {"R": 1.0, "N": 1.0, "P": 1.0})
    ax = je.plot.isoclines(model, "R", "P", limits={"P": (0, 3)}, ax=Figure().add_subplot())
    (line,) = zero_lines(ax)
    assert_allclose(line[:, 1], 2 * line[:, 0] - 0.5, atol=1e-9)
    assert np.ptp(line[:, 0]) > 0.8
    assert ax.get_ylim() == (0, 3)


@pytest.mark.parametrize(
    ("model", "states", "message"),
    [
        (examples.consumers, ("N", "P1"), "absent="),
        (examples.consumers, ("N", "p1"), "did you mean 'P1'"),
        (examples.seasons, ("N", "M"), "change with time"),
    ],
)
def test_a_model_without_that_plane_is_refused(model, states, message):
    with pytest.raises(je.InputError, match=message):
        je.plot.phase_plane(model, *states)
