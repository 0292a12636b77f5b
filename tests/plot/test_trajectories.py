import json
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from jaxeco import InputError
from jaxeco.plot import phase_portrait, time_series

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(0, 10, 21)


def result(status=0, **y):
    with np.errstate(all="ignore"):
        return SimpleNamespace(t=T, y=y, log_y={k: np.log(v) for k, v in y.items()}, status=np.array(status))


def labels(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_trough_of_1e_60_is_on_a_log_axis(ax):
    assert time_series(result(N=10 ** (-6 * T), P=np.exp(T)), ax=ax) is ax
    assert (ax.get_yscale(), labels(ax)) == ("log", ["N", "P"])
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(1e-60, rel=1e-9, abs=0)
    assert ax.get_ylim()[0] < 1e-60


def test_a_trough_below_the_smallest_double_is_drawn_from_its_logarithm(ax):
    run = result(N=10 ** (-100 * T))
    run.log_y["N"] = -100 * T * np.log(10)
    time_series(run, ax=ax).figure.canvas.draw()
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(-1000)
    assert any("10^{-1000}" in tick.get_text() for tick in ax.get_yticklabels())


def test_a_signed_state_makes_the_axis_linear_unless_it_is_left_out():
    run = result(N=np.exp(-T), trait=np.sin(T))
    ax = time_series(run)
    assert ax.get_yscale() == "linear"
    assert ax.lines[1].get_ydata() == pytest.approx(np.sin(T))
    assert time_series(run, states="N").get_yscale() == "log"
    with pytest.raises(InputError, match="'trait' takes negative values"):
        time_series(run, log=True)


def test_an_absent_species_is_marked_in_the_legend(ax):
    assert labels(time_series(result(N=T, P=0 * T), ax=ax)) == ["N", "P (always 0)"]
    assert time_series(result(P=0 * T)).get_yscale() == "linear"


@pytest.mark.parametrize(("size", "names"), [(2, ["N[0]", "N[1]"]), (30, ["N"])])
def test_a_vector_state_has_a_line_for_each_entry(ax, size, names):
    time_series(result(N=np.exp(np.outer(T, np.arange(size)))), ax=ax)
    assert (labels(ax), len(ax.lines)) == (names, size)
    assert ax.lines[1].get_ydata() == pytest.approx(np.exp(T))


def test_a_batch_says_how_many_of_its_members_are_drawn(ax):
    status = np.zeros((20, 15), int)
    status[0, :2] = 1
    time_series(result(status, N=np.where(status[..., None], np.nan, T + 1)), ax=ax)
    assert len(ax.lines) == 100
    assert ax.get_legend().get_title().get_text() == "100 of 300 runs\n(2 failed)"


def test_a_dataset_is_drawn_by_the_names_of_its_dimensions(ax):
    rates = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], dims=("r", "N_index"))
    log_N = (rates * xr.DataArray(T, coords={"time": T})).transpose("N_index", "time", "r")
    saved = xr.Dataset({"N": np.exp(log_N), "log_N": log_N, "status": ("r", [0, 0])})
    time_series(saved.assign_attrs(states=json.dumps(["N"])), states=["N[1]"], ax=ax)
    assert [np.log(line.get_ydata()[-1]) for line in ax.lines] == pytest.approx([20, 40])


def test_a_phase_portrait_has_x_across_and_marks_the_start(ax):
    assert phase_portrait(result(u=np.cos(T), v=np.outer(np.sin(T), [1, 2])), "u", "v[1]", ax=ax) is ax
    assert ax.lines[0].get_xydata() == pytest.approx(np.c_[np.cos(T), 2 * np.sin(T)])
    assert ax.lines[1].get_xydata().tolist() == [[1, 0]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("u", "v[1]")


def test_names_are_shown_as_typed(ax):
    run = result(**{"_N": T + 1, r"$\P$": T + 2})
    assert labels(time_series(run, ax=ax)) == ["_N", r"$\P$"]
    phase_portrait(run, "_N", r"$\P$", log=True).figure.canvas.draw()


def test_what_cannot_be_drawn_is_refused_with_the_remedy():
    run = result(N=np.ones((T.size, 2)), P=T)
    for draw, message in [
        (lambda: phase_portrait(run, "N", "P"), r"name one, such as 'N\[0\]'"),
        (lambda: time_series(run, states="p"), "did you mean 'P'"),
        (lambda: time_series(result(2, N=T * np.nan)), "no member"),
        (lambda: time_series(run.y), "not a dict"),
        (lambda: time_series(xr.Dataset()), "no states"),
    ]:
        with pytest.raises(InputError, match=message):
            draw()
