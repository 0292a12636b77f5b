import diffrax
import numpy as np
from scipy.integrate import DOP853

from jaxeco.integrate.runge_kutta import dop853, dopri8


def test_dopri8_is_that_of_diffrax():
    ours, theirs = dopri8(), diffrax.Dopri8.tableau
    for i, row in enumerate(theirs.a_lower, 1):
        assert np.array_equal(ours.a[i], np.pad(row, (0, theirs.num_stages - i)))
    assert np.array_equal(ours.c[1:], theirs.c) and np.array_equal(ours.errors, [theirs.b_error])


def test_dop853_is_that_of_scipy():
    ours = dop853()
    assert np.array_equal(ours.a[:13, :12], [*DOP853.A, DOP853.B]) and np.array_equal(ours.a[13:], DOP853.A_EXTRA)
    assert np.array_equal(ours.c, [*DOP853.C, 1, *DOP853.C_EXTRA])
    assert np.array_equal(ours.errors[:, :13], [DOP853.E5, DOP853.E3])
    assert np.array_equal(ours.curve[-1], -DOP853.D[-1])
