"""Maps and noise on the command line."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je

# The log of N takes normal steps of mean r. M's rate is -0.1.
WALK = """\
import jax.numpy as jnp
import jaxeco as je

year = lambda t, y, p: {"N": y.N * jnp.exp(p.r + p.E - p.a * y.N), "M": y.M * jnp.exp(p.E - 0.1 - y.M)}
noise = {"E": je.noise.Gaussian(sd=0.3)}
model = je.Model(year, {"N": 1.0, "M": 1.0}, {"r": 0.2, "a": 1.0}, discrete=True, environment=noise)
"""


@pytest.fixture(autouse=True)
def walk(folder):
    (folder / "walk.py").write_text(WALK)


def test_replicates_are_saved_with_their_seed_and_drawn(jaxeco, folder):
    for name, seed in [("one.csv", 7), ("same.nc", 7), ("other.nc", 8)]:
        jaxeco(f"simulate walk.py a=0 --t 25 --replicates 400 --seed {seed} --out {name}")
    one, same, other = map(je.load, ["one.csv", "same.nc", "other.nc"])
    assert one.attrs["seed"] == 7
    assert one.time.values.tolist() == list(range(26))
    assert_allclose(one.N, same.N, rtol=1e-15)
    assert not np.allclose(one.N, other.N)
    last = np.log(one.N.isel(time=-1))
    assert_allclose([last.mean(), last.std()], [5, 1.5], atol=0.3)
    jaxeco("plot one.csv")
    assert (folder / "one.png").stat().st_size > 10_000


def test_a_scan_gives_stochastic_rates_with_their_errors(jaxeco):
    found = json.loads(jaxeco("scan walk.py --json").stdout)["invasion"]
    for name, rate in [("N", 0.2), ("M", -0.1)]:
        assert abs(found[name]["rate"] - rate) <= found[name]["error"] < 0.005


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate walk.py --t 2.5", "whole"),
        ("simulate walk.py --seed -1", "seed"),
        ("simulate walk.py --replicates 0", "replicates"),
    ],
)
def test_a_wrong_call_is_refused(jaxeco, line, message):
    assert message in jaxeco(line, status=2).stderr
