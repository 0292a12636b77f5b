"""A conserved total, in Holt, Grover and Tilman's pool with the free nutrient as a state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco.models import holt_grover_tilman

pytestmark = pytest.mark.slow

pool = holt_grover_tilman("conserved")
GENERIC = {**pool.params, "b_prime": np.array([0.9, 1.1]), "b_p": 1.3}


def crossing(params, R0):
    """(R, N1, N2, P) where the isoclines cross, for the total of the start."""
    a, b, a_prime, b_prime, c_prime, b_p, c = (params[name] for name in pool.params)
    S = R0 + jnp.sum(0.1 / b_prime) + 0.1 / b_p
    star, k, L = c_prime / (a_prime * b_prime), a_prime * b_prime / a, c / (a * b * b_prime)
    R = (k[1] * star[1] - k[0] * star[0]) / (k[1] - k[0])
    P = k[0] * (R - star[0])
    edges = R + P / b_p + L
    return jnp.hstack([R, b_prime * L * jnp.stack([edges[1] - S, S - edges[0]]) / (L[1] - L[0]), P])


@pytest.mark.parametrize("variant", ["closed", "conserved"])
@pytest.mark.parametrize(
    ("case", "N", "eigenvalues"),
    [
        ("9A", [2 / 15, 16 / 15], [-0.09163, -0.28752 + 0.06814j, -0.28752 - 0.06814j]),
        ("9B", [1.4, 0.3], [0.02659, -0.16823, -1.40837]),
    ],
)
def test_both_forms_have_the_same_point_and_eigenvalues(variant, case, N, eigenvalues):
    point = je.equilibrium(holt_grover_tilman(variant, case))
    assert [*point.y["N"], point.y["P"]] == pytest.approx([*N, 0.6], rel=1e-12)
    assert np.sort_complex(point.eigenvalues) == pytest.approx(np.sort_complex(eigenvalues), abs=8e-6)
    assert point.stable == (case == "9A")


@pytest.mark.parametrize("ask", [lambda *a, **k: je.equilibrium(*a, **k).y, lambda *a, **k: je.attractor(*a, **k).mean])
def test_derivatives_follow_the_total_and_the_yields_that_define_it(ask):
    found = lambda params, R0: jnp.hstack(list(ask(pool, params, y0={"R": R0}).values()))
    np.testing.assert_allclose(found(GENERIC, 1.6), crossing(GENERIC, 1.6), rtol=1e-12)
    ours, exact = (jax.tree.leaves(jax.jacfwd(f, (0, 1))(GENERIC, 1.6)) for f in (found, crossing))
    for derivative, expected in zip(ours, exact, strict=True):
        np.testing.assert_allclose(derivative, expected, rtol=0, atol=1e-9)


def test_eigenvalues_have_the_derivatives_of_the_form_without_a_conserved_total():
    conserved = lambda R0: je.equilibrium(pool, y0={"R": R0}).eigenvalues.real
    closed = lambda S: je.equilibrium(holt_grover_tilman(), {"S": S}).eigenvalues.real
    np.testing.assert_allclose(jax.jacfwd(conserved)(2.2), jax.jacfwd(closed)(2.5), rtol=0, atol=1e-9)


@pytest.mark.parametrize(("invader", "rate", "slope"), [("N[0]", 2 / 15, -1 / 3), ("N[1]", 0.1, 0.125)])
def test_invasion_rates_are_those_of_the_residents_own_total(invader, rate, slope):
    found = jax.value_and_grad(lambda R0: je.invasion_rate(pool, invader=invader, y0={"R": R0}).rate)(2.3)
    assert found == pytest.approx((rate, slope), rel=1e-10)


def test_a_scan_over_the_start_changes_outcome_at_the_closed_forms_totals():
    S = np.arange(0.325, 4, 0.05)
    scan = je.scan(pool, {"R": S - 0.3})  # the three species hold the rest
    names = np.array(scan.outcome.attrs["flag_meanings"].split())[scan.outcome.values]
    assert names.tolist() == np.select([S < 1.7, S < 2.9], ["N[0]_wins", "coexistence"], "N[1]_wins").tolist()


def test_what_a_dying_species_held_stays_in_the_pool():
    found = je.attractor(pool, y0={"R": [0.1, 1.0, 3.7]}).mean
    assert found["R"] + found["N"].sum(axis=1) + found["P"] == pytest.approx([0.4, 1.3, 4], rel=1e-12)
    assert found["P"] == pytest.approx([0, 0.4, 4 / 3], rel=1e-12)


def _cycling(t, y, p):
    eaten = y.N * y.P / (0.3 + y.N)
    return {
        "R": 0.2 * y.P + p.d * y.M - y.R * (y.N + y.M),
        "N": y.R * y.N - eaten,
        "P": eaten - 0.2 * y.P,
        "M": y.M * (y.R - p.d),
    }


def test_a_cycle_in_a_closed_pool_matches_scipy_in_its_rate_and_in_the_derivative_by_the_total():
    def mean_free(S):
        slope = lambda t, u: [(R := S - u[0] - u[1]) * u[0] - (f := u[0] * u[1] / (0.3 + u[0])), f - 0.2 * u[1], R]
        peak = lambda t, u: u[0] - 0.075
        peak.direction = -1
        run = solve_ivp(slope, (0, 900), [0.1, 0.1, 0], "DOP853", events=peak, rtol=1e-12, atol=1e-30)
        return np.diff(run.y_events[0][:, 2])[-1] / np.diff(run.t_events[0])[-1]

    model = je.Model(_cycling, {"R": 0.6, "N": 0.1, "P": 0.1, "M": 0.1}, {"d": 0.3})
    rate, slope = jax.value_and_grad(lambda R0: je.invasion_rate(model, invader="M", y0={"R": R0}).rate)(0.6)
    assert je.invasion_rate(model, invader="M").kind == je.Kind.CYCLE
    assert rate == pytest.approx(mean_free(0.8) - 0.3, abs=1e-7)
    assert slope == pytest.approx((mean_free(0.8001) - mean_free(0.7999)) / 2e-4, rel=1e-5)


def test_two_conserved_totals_leave_two_eigenvalues_out():
    def rates(t, y, p):
        net = y.N * (y.A * y.B - 0.5)
        return {"A": -net, "B": -p.q * net, "N": net}

    point = je.equilibrium(je.Model(rates, {"A": 1.9, "B": 2.8, "N": 0.1}, {"q": 2.0}))
    N = (7 - np.sqrt(5)) / 4  # (2 - N)(3 - 2 N) = 1/2
    assert [point.y["N"], *point.eigenvalues] == pytest.approx([N, -N * np.sqrt(5)])
