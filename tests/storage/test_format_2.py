"""The files in `format-2/`, which the release 2dbc02b wrote, open whole."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxeco as je
from tests.storage.old_models import DRAWS, theta_logistic
from tests.storage.test_ensembles import AT_TIME_5
from tests.storage.test_round_trip import assert_same, every_format

FORMAT_2 = Path(__file__).parent / "format-2"


@pytest.fixture
def escaped():
    """All that format 2 has to spell in its own way, with a provenance too long for a spreadsheet's cell."""
    return xr.Dataset(
        {"g/m²": ("member", [-np.inf, 0.1])},
        {"max rate": ("member", [0.2, 0.4])},
        {"starts": 6, "seed": 2**40, "model_source": "# λ, a long model\n" * 2000},
    )


@every_format
@pytest.mark.parametrize("name", ["scan", "simulation", "escaped"])
def test_a_result_is_identical_to_what_was_saved(name, suffix, request):
    assert_same(je.load(FORMAT_2 / f"{name}{suffix}"), request.getfixturevalue(name).assign_attrs(format_version=2))


@pytest.mark.parametrize("suffix", [".csv", ".zarr"])
def test_an_ensemble_has_its_draws_and_its_array_states(suffix):
    stored = je.load(FORMAT_2 / f"ensemble{suffix}")
    np.testing.assert_allclose(stored.final_N, AT_TIME_5, 1e-7)
    np.testing.assert_array_equal(stored.coords["max rate"], DRAWS["max rate"])
    assert_same(stored, je.load(FORMAT_2 / "ensemble.nc"))


def test_a_fit_to_exact_data_has_its_estimates_and_joins_its_model():
    fit = je.load_fit(FORMAT_2 / "theta_fit.nc", theta_logistic())
    assert [fit.params["r"], fit.params["theta"], fit.y0["N"]] == pytest.approx([0.9, 2.2, 0.1], rel=1e-5)
