"""The catalogue's maps against their closed forms."""

import numpy as np
from numpy.testing import assert_allclose

import jaxeco as je


def test_an_annual_plant_alone_rests_where_its_seeds_replace_themselves():
    model = je.models.annual_plants()
    alone = je.equilibrium(model, absent="N[1]").y["N"]
    assert_allclose(alone, [(0.4 * 30 / (1 - 0.8 * 0.6) - 1) / (0.1 * 0.4), 0])
    assert_allclose(je.invasion_rate(model, invader="N[1]").rate, np.log(0.15 + 15.4 / (1 + 0.024 * alone[0])))


def test_years_that_do_not_vary_are_constant_years():
    steady = je.simulate(je.models.annual_plants(3), t=[0, 20]).y["N"]
    varying = je.simulate(je.models.annual_plants(3, fluctuating=True), {"sigma": np.zeros(3)}, t=[0, 20]).y["N"]
    assert_allclose(varying, steady, rtol=1e-10)


def test_rickers_mean_is_his_carrying_capacity_on_any_attractor():
    found = je.attractor(je.models.ricker(), {"r": [1.5, 2.3, 2.6, 2.9], "K": 7.0})
    assert found.kind.tolist() == [je.Kind.POINT, je.Kind.CYCLE, je.Kind.CYCLE, je.Kind.APERIODIC]
    assert_allclose(found.mean["N"], 7, rtol=1e-3)


def test_nicholson_and_baileys_equilibrium_is_unstable():
    found = je.equilibrium(je.models.nicholson_bailey())
    assert_allclose([found.y["H"], found.y["P"]], [2.5 / -np.expm1(-0.5), 2.5])
    assert_allclose(np.prod(found.eigenvalues), 0.5 / -np.expm1(-0.5))
    assert not found.stable


def test_a_parasitoid_invades_a_limited_host_at_the_log_of_a_c_k():
    assert_allclose(je.invasion_rate(je.models.nicholson_bailey(self_limited=True), invader="P").rate, np.log(2.5))


def test_the_lottery_lets_species_coexist_only_if_adults_survive_varying_years():
    model, (nodes, weights) = je.models.lottery(), np.polynomial.hermite_e.hermegauss(60)
    ratio = np.exp(-0.15 + nodes * np.sqrt(0.81 + 0.49 - 2 * 0.25 * 0.63))
    found = je.invasion_rate(model, invader="N[0]")
    assert abs(found.rate - np.average(np.log(0.8 + 0.2 * ratio), weights=weights)) < found.error
    outcome = lambda d: je.scan(model, {"rho": [0.25]}, params={"d": [d, d]}, progress=False).outcome.item()
    assert [outcome(0.2), outcome(1.0)] == [3, 2]
