"""The search's shortcuts must still give the attractor that the start leads to."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxeco as je
from jaxeco import Kind


def _rings(t, y, p, past):
    """Rotation whose radius is drawn to 1 or to 3, and repelled from 2. A rare species V grows at the radius less 2."""
    then = past(t - 0.5)
    r = jnp.hypot(then.x, then.y)
    growth = -p.k * (r - 1) * (r - 2) * (r - 3)
    return {"x": growth * y.x - 2 * y.y, "y": growth * y.y + 2 * y.x, "V": y.V * (jnp.hypot(y.x, y.y) - 2)}


rings = je.Model(_rings, {"x": 1.5, "y": 0.0, "V": 1.0}, {"k": 0.02}, ["V"])


@pytest.mark.parametrize("k", [0.05, 0.004])
def test_each_start_gets_the_cycle_on_its_own_side_of_the_one_that_repels(k):
    starts = np.array([0.2, 1.4, 1.9, 1.99, 1.9999, 2.0001, 2.01, 2.1, 2.6, 4])
    found = je.invasion_rate(rings, {"k": k}, y0={"x": starts}, invader="V")
    assert (found.kind == Kind.CYCLE).all()
    assert (abs(found.rate - np.sign(starts - 2)) <= found.error).all() and found.error.max() < 1e-4


@pytest.mark.slow
def test_a_cycle_that_only_symmetry_keeps_is_left():
    """Two equal competitors cycle in step from equal starts, though the least difference decides between them."""

    def rates(t, y, p, past):
        crowding = past(t - 1).A + past(t - 1).B
        return {"A": y.A * (2 * (1 - crowding) - p.c * y.B), "B": y.B * (2 * (1 - crowding) - p.c * y.A)}

    found = je.attractor(je.Model(rates, {"A": 0.2, "B": 0.2}, {"c": 0.05}))
    assert found.kind == Kind.CYCLE
    assert_allclose(sorted([found.mean["A"], found.mean["B"]]), [0, 1], atol=1e-7)
    assert_allclose(found.period, 4.40274365, rtol=1e-7)  # that of one alone


def test_a_point_is_told_from_its_first_unstable_root_at_any_ratio_of_delay_to_rate():
    rates = lambda t, y, p, past: {"N": y.N * (p.d * (1 - y.N) + 1.1 * (1 - past(t - p.tau).N))}
    tau, d = np.array([1e-6, 1, 1, 5, 20]), np.array([0, 0, 40, 2, 1.5])
    found = je.attractor(je.Model(rates, {"N": 0.5}, {"d": 1.0, "tau": 1.0}), {"d": d, "tau": tau})
    assert (found.kind == Kind.POINT).all()
    assert_allclose(found.lyapunov, lambertw(-1.1 * tau * np.exp(d * tau)).real / tau - d, rtol=1e-7)
