"""The terms of an invasion rate, against Ellner et al.'s diatoms, closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco.mechanisms import decompose
from jaxeco.mechanisms.inputs import inputs_of
from jaxeco.plot.mechanisms import decomposition
from tests import examples

MEASURED_AT = np.array([12.0, 18, 24])


def temperature(t, y, p):
    return 18 + p.swing * jnp.sin(2 * jnp.pi * t / 60)


def uptake(T, xp=jnp):
    return xp.stack([0.115 + 0.173 * T / 6 - T**2 / 1440, xp.interp(T, MEASURED_AT, np.array([0.36, 0.39, 0.06]))])


def quota(T, xp=jnp):
    return xp.stack([xp.interp(T, MEASURED_AT, Q) for Q in np.array([[1.44, 2.03, 2.02], [0.862, 0.619, 0.619]])])


def _diatoms(t, y, p):
    T = temperature(t, y, p)
    u = uptake(T) * y.S / (p.K + y.S)
    return {"S": p.D * (35 - y.S) - jnp.sum(quota(T) * y.x * u), "x": y.x * (u - p.D)}


diatoms = je.Model(
    _diatoms, {"S": 1.0, "x": [10.0, 10.0]}, {"D": 0.09, "K": [0.25, 0.14], "swing": 6.0}, ["x"], period=60
)
SATURATION = {
    "factors": {"T": temperature, "C": lambda t, y, p: 1 + p.K / y.S},
    "growth": lambda f, p: {"x": uptake(f.T) / f.C - p.D},
}
slow = pytest.mark.slow


def values(by_name):
    return np.array(list(by_name.values()))


@pytest.mark.parametrize(
    ("invader", "choice", "terms", "rate"),
    [
        ("x[0]", {}, [-0.01103, 0.09217, -0.01359, -0.04475, 0.03835], 0.061137),
        ("x[0]", SATURATION, [-0.03929, 0.03379, 0.01467, 0.01362, 0.03835, 0], 0.061137),
        pytest.param("x[1]", {}, [0.04159, -0.03698, -0.00051, 0.00031, 0.00292], 0.007331, marks=slow),
        pytest.param("x[1]", SATURATION, [0.04102, -0.03616, 0.00005, -0.00051, 0.00292, 0], 0.007331, marks=slow),
    ],
)
def test_the_diatoms_have_the_reference_terms(invader, choice, terms, rate):
    parts = decompose(diatoms, invader=invader, **choice)
    assert values(parts.terms) == pytest.approx(terms, abs=5e-6)
    assert parts.rate == pytest.approx(rate, abs=5e-7)
    assert values(parts.residents).sum() == pytest.approx(0, abs=1e-7)
    assert parts.storage_effect == pytest.approx(terms[4], abs=5e-6)
    assert parts.relative_nonlinearity == pytest.approx(terms[1] + terms[2], abs=1e-5)
    assert values(parts.error).max() < 1e-5


def test_in_a_constant_environment_the_whole_rate_is_fluctuation_free():
    parts = decompose(diatoms, {"swing": [0, 6]}, invader="x[0]")
    assert values(parts.terms)[:, 0] == pytest.approx([0.409 * 0.042 / 0.292 - 0.09, 0, 0, 0, 0], abs=1e-8)
    assert parts.fluctuation_free[1] == pytest.approx(-0.01103, abs=5e-6)


def test_a_resident_that_dies_out_is_not_compared_with():
    parts = decompose(diatoms, {"D": 0.5, "swing": 0}, invader="x[0]")
    assert parts.rate == pytest.approx(0.409 * 35 / 35.25 - 0.5, abs=1e-8)
    assert not values(parts.residents).any()


def test_a_weight_scales_the_residents_part():
    plain, halved = (decompose(diatoms, invader="x[0]", residents=given) for given in (None, {"x[1]": 0.5}))
    assert values(halved.terms) == pytest.approx(values(plain.invader) - values(plain.residents) / 2, abs=1e-14)


def test_the_chart_has_a_bar_per_term_and_shows_labels_as_typed():
    parts = decompose(diatoms, invader="x[0]")
    ax = decomposition({"$a": parts, "_b": parts}, ax=Figure().add_subplot())
    assert [bar.get_width() for bar in ax.patches[:6]] == pytest.approx(np.append(values(parts.terms), parts.rate))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$a", "_b"]
    assert "covariance of environment and competition" in repr(parts)
    with pytest.raises(je.InputError, match="one parameter set, not 2"):
        decomposition(decompose(diatoms, {"swing": [0, 6]}, invader="x[0]"))


@pytest.mark.parametrize(
    ("season", "held"),
    [
        (lambda t, y: jnp.exp(jnp.sin(2 * jnp.pi * t)), ["sin"]),
        (lambda t, y: jnp.sin(jnp.pi * t) ** 2, ["integer_pow"]),
        (lambda t, y: jnp.cos(2 * jnp.pi * (t - y.N)), ["cos"]),
        (lambda t, y: jnp.where(t % 1 < 0.25, y.N, 0.0), ["lt"]),
        (lambda t, y: 2 * jnp.exp(-((t % 1 - 0.5) ** 2)), ["mul"]),
    ],
)
def test_the_environment_is_each_wave_or_else_what_the_time_decides(season, held):
    model = je.Model(lambda t, y, p: {"N": y.N * (season(t, y) - y.N)}, {"N": 1.0}, period=1)
    assert [node.op for node in inputs_of(model.traced.equations, False).nodes[1:]] == held


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (diatoms, {"factors": ["S"]}, "must be a dict"),
        (diatoms, {"factors": {"food": "s"}}, "did you mean 'S'"),
        (diatoms, {"factors": {"a": "S", "b": ["t", "S"]}}, "in two factors"),
        (diatoms, {"factors": dict.fromkeys("abcde", "S")}, "from 1 to 4"),
        (diatoms, {"factors": {"T": temperature}}, "give growth= too"),
        (diatoms, {"growth": SATURATION["growth"]}, "give factors= as well"),
        (diatoms, SATURATION | {"growth": lambda f, p: {"x": f.c}}, "did you mean 'C'"),
        (diatoms, SATURATION | {"growth": lambda f, p: {"x[0]": f.T}}, r"growth rate of 'x\[1\]'"),
        (diatoms, SATURATION | {"growth": lambda f, p: {"x": f.T}}, r"shape \(\) for 'x'"),
        (diatoms, SATURATION | {"factors": {"T": lambda t, y, p: np.sin(t)}}, "Use jax.numpy"),
        (diatoms, {"residents": "x[0]"}, "another part"),
        (diatoms, {"residents": {"x[1]": -1}}, "at least 0"),
        (examples.staged, {"factors": {"season": "t"}}, "has no seasons"),
        (examples.staged, {"factors": {"young": "J"}}, "stages of 'moth'"),
    ],
)
def test_a_wrong_choice_is_refused(model, options, message):
    with pytest.raises(je.InputError, match=message):
        decompose(model, invader=next(iter(model.species)), **options)


def all_pairs_terms(g, E, C):
    """The five terms from even samples over a period."""
    e0 = g(E.mean(), C.mean())
    eE, eC, apart = g(E, C.mean()).mean() - e0, g(E.mean(), C).mean() - e0, np.mean([g(e, C).mean() for e in E])
    return np.array([e0, eE, eC, apart - e0 - eE - eC, g(E, C).mean() - apart])


@slow
def test_the_errors_cover_the_distance_to_scipy():
    T = lambda t: 18 + 6 * np.sin(2 * np.pi * t / 60)
    g = lambda i: lambda T, S: uptake(T, np)[i] * S / ([0.25, 0.14][i] + S) - 0.09
    rates = lambda t, u: [
        0.09 * (35 - u[0]) - quota(T(t), np)[0] * u[1] * (r := g(0)(T(t), u[0]) + 0.09),
        u[1] * (r - 0.09),
    ]
    t = 600 + 60 * (np.arange(6000) + 0.5) / 6000
    S = solve_ivp(rates, (0, 660), [0.1, 17], "LSODA", t, rtol=1e-11, atol=1e-13).y[0]
    parts = decompose(diatoms, invader="x[1]", factors={"T": "t", "S": "S"})
    expected = np.append(all_pairs_terms(g(1), T(t), S) - all_pairs_terms(g(0), T(t), S), 0)
    assert (np.abs(values(parts.terms) - expected) <= values(parts.error)).all()


@slow
def test_a_switch_between_seasons_is_held_at_a_blend_of_both():
    def rates(t, y, p):
        summer = t % 4 < 1
        return {"N": y.N * (jnp.where(summer, 3, 1) - y.N), "M": y.M * (1 - jnp.where(summer, 0.2 * y.N, y.N))}

    # 1/N is linear in each season, and the integral of N is that of the growth rate less the change in log N.
    after = lambda u, r, t: 1 / r + (u - 1 / r) * np.exp(-r * t)
    spring = after(after(0, 3, 1), 1, 3) / (1 - np.exp(-6))
    in_summer = 3 - np.log(spring / after(spring, 3, 1))
    parts = decompose(je.Model(rates, {"N": 1.0, "M": 1.0}, period=4), invader="M")
    assert values(parts.terms) == pytest.approx([1 - 0.8 * 1.5, 0, 0, 0, 0.8 * (in_summer - 1.5) / 4], abs=1e-7)


@slow
def test_terms_work_under_jit_vmap_and_grad():
    storage = lambda amplitude: decompose(examples.seasons, {"amplitude": amplitude}, invader="M").storage_effect
    # The rate is -0.1 + 0.6 <s N>, and all of the second term is covariance.
    assert jax.jit(jax.vmap(storage))(jnp.array([1.0, 0])) == pytest.approx([0.6 * 0.271609634, 0], abs=1e-8)
    assert jax.grad(storage)(1.0) == pytest.approx(examples.central_difference(storage, 1.0, 1e-3), rel=1e-6)


@slow
def test_on_a_cycle_the_gain_is_the_residents_loss_to_jensens_inequality():
    parts = decompose(examples.consumers, {"d1": [0.04, 0.085]}, invader="P2")
    N = float(je.attractor(examples.consumers, absent="P2").mean["N"])
    assert parts.relative_nonlinearity == pytest.approx([N / (1 + 10 * N) - 0.04, 0], abs=1e-8)
    assert parts.rate == pytest.approx([N - 0.2, 0.085 / 0.15 - 0.2], abs=1e-8)
    nonlinearity = lambda d1: decompose(examples.consumers, {"d1": d1}, invader="P2").relative_nonlinearity
    assert jax.grad(nonlinearity)(0.04) == pytest.approx(
        examples.central_difference(nonlinearity, 0.04, 1e-3), rel=1e-5
    )
    assert jax.grad(lambda d1: decompose(examples.consumers, {"d1": d1}, invader="P2").rate)(0.085) == pytest.approx(
        1 / 0.15**2
    )


@slow
def test_chaos_gives_the_reference_terms_within_their_errors():
    parts = decompose(examples.chain, invader="w", factors={"x": "x", "y": "y", "z": "z"})
    resident = 0.1 * 0.138602 / (1 + 2 * 0.138602) - 0.01  # at the mean of y in runs of 10^7 time units
    assert parts.kind == je.Kind.APERIODIC
    assert abs(parts.fluctuation_free - (0.0003952 - resident)) < parts.error["fluctuation-free"] < 2e-5
    assert abs(parts.terms["nonlinearity in y"] - resident) < parts.error["nonlinearity in y"] < 2e-5
    assert [parts.storage_effect, parts.terms["joint effect of x, y and z"]] == pytest.approx([0, 0], abs=1e-12)


def _twins_with_stages(t, y, p):
    food = y.R / (1 + 5 * y.R)
    return {
        "R": y.R * (1 - y.R) - food * jnp.sum(y.A),
        "J": p.births * food * y.A - 1.1 * y.J,
        "A": y.J - 0.1 * y.A,
    }


def _twins_with_delays(t, y, p, past):
    food, then = lambda y: y.R / (1 + 5 * y.R), past(t - 1)
    return {"R": y.R * (1 - y.R) - food(y) * jnp.sum(y.A), "A": p.births * food(then) * then.A - 0.1 * y.A}


@slow
@pytest.mark.parametrize(("rates", "stages"), [(_twins_with_stages, "JA"), (_twins_with_delays, "A")])
def test_structured_species_have_terms_that_add_up_and_that_vanish_for_twins(rates, stages):
    species = {name: [f"{stage}[{i}]" for stage in stages] for i, name in enumerate("ab")}
    model = je.Model(rates, {"R": 0.5} | {stage: [0.3, 0.3] for stage in stages}, {"births": [1.0, 1.0]}, species)
    params = {"births[1]": [1, 1.4, 0.5]}
    parts = decompose(model, params, invader="b")
    assert parts.kind.tolist() == [je.Kind.CYCLE] * 3
    np.testing.assert_allclose(parts.rate, je.invasion_rate(model, params, invader="b").rate, rtol=0, atol=1e-8)
    assert values(parts.terms)[:, 0] == pytest.approx([0, 0], abs=1e-7)
    assert abs(parts.residents["nonlinearity in competition"][0]) > 1e-3
    assert values(parts.error).max() < 1e-6


@slow
def test_a_delayed_resident_has_the_terms_of_its_mean_and_variance():
    def rates(t, y, p, past):
        return {"N": 2 * y.N * (1 - past(t - 1).N), "M": y.M * (1 - past(t - 0.3).N ** 2)}

    model = je.Model(rates, {"N": 0.5, "M": 0.1})
    period = float(je.attractor(model, absent="M").period)
    N = je.simulate(model, t=np.append(0, 200 + period * np.arange(400) / 400), y0={"M": 0}, rtol=1e-10).y["N"][1:]
    assert values(decompose(model, invader="M").terms) == pytest.approx([0, -np.var(np.asarray(N))], abs=1e-6)
