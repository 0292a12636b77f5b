"""Small results built by hand. The files in `format-1/` hold exactly these, so their values must stay."""

import json

import numpy as np
import pytest
import xarray as xr


def provenance(study):
    return {
        "study": study,
        "format_version": 1,
        "model": "Räuber",
        "model_source": 'def rates(t, y, p):\n    r = p.r; return {"N": r * y.N}  # λ, "quoted"\n',
        "model_fingerprint": "0123456789",
        "parameters": json.dumps({"K": 1100.0, "A": [[1.0, 0.5], [0.2, 1.0]]}),
        "starting_values": json.dumps({"x1": 1.0}),
        "species": json.dumps({"x1": ["x1"], "x2": ["x2"]}),
        "versions": json.dumps({"jaxeco": "0.1.0"}),
        "rtol": 1e-9,
        "atol": 0.0,
    }


def flagged(dims, codes, values, meanings):
    attrs = {"flag_values": np.array(values, np.int8), "flag_meanings": meanings}
    return dims, np.array(codes, np.int8), attrs


@pytest.fixture
def scan():
    axes = ("K", "A[0,1]")
    rates = [0.1 + 0.2, -1 / 3, np.nan, np.nan, 5e-324, -np.inf, 1.7976931348623157e308, -0.0, 1, 2, 3, 1e-60]
    rates = np.reshape(rates, (3, 2, 2))
    return xr.Dataset(
        {
            "outcome": flagged(
                axes,
                [[1, 7], [2, 3], [0, 4]],
                [0, 1, 2, 3, 4, 7],
                "none x1_wins x2_wins coexistence priority undecided",
            ),
            "status": flagged(axes, [[0, 2], [0, 0], [0, 0]], [0, 1, 2], "ok blow_up max_steps"),
            "invasion_rate": ((*axes, "invader"), rates, {"long_name": "invasion rate"}),
            "resident_kind": flagged((*axes, "invader"), np.arange(12).reshape(3, 2, 2) % 2, [0, 1], "point cycle"),
        },
        coords={"K": [2500.0, 50.0, 1100 / 3], "A[0,1]": [0.1, 0.7], "invader": ["x1", "x2"]},
        attrs=provenance("scan"),
    )


@pytest.fixture
def simulation():
    pool = np.arange(6).reshape(2, 3) / 7
    vector = np.arange(12).reshape(2, 3, 2) / 9
    return xr.Dataset(
        {
            "R": (("r", "time"), pool),
            "log_R": (("r", "time"), [[-np.inf, -1.9, -1.25], [-0.8, -0.5, -1000 / 3]]),
            "N": (("r", "time", "N_index"), vector),
            "log_N": (("r", "time", "N_index"), vector - 2),
            "status": flagged(("r",), [0, 0], [0], "ok"),
        },
        coords={"r": [0.5, 1.5], "time": [0.0, 0.1, 0.2]},
        attrs={**provenance("simulate"), "states": json.dumps(["R", "N"])},
    )
