"""The judge gives the words that closed forms give, and owes nothing to jaxeco."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from tests.zoo import judge
from tests.zoo.case import Case
from tests.zoo.literature import LITERATURE
from tests.zoo.webs import TWISTS, random_web


def harvested_allee(p):
    if -p["r"] * p["A"] > p["E"]:
        return "N_wins"
    return "alternative_states" if p["r"] * (1 - p["A"]) ** 2 / 4 > p["E"] else "none"


def ratio_dependent(p):
    """Near the origin, the prey's log ratio to the predator changes at 1 - a + d if low and at 1 - e a + d if high."""
    a, e, d = p["a"], p["e"], p["d"]
    fed, interior = e * a > d, 1 - a + d / e > 0
    if fed and not interior:
        return "none"
    if 1 - a + d < 0:  # a low ratio falls further
        share = d / (e * a)
        stable = not fed or a * (1 - e) * share * (1 - share) < 1 - a + d / e
        return "alternative_states" if stable else None  # a cycle may or may not be left
    return "coexistence" if fed else "N_wins"


def group_defence(p):
    """The predator breaks even at two densities. Past the second, the prey alone cannot be invaded."""
    K, d = p["K"], p["d"]
    low, high = np.sort(np.roots([d, -1, d])) if d < 0.5 else (np.inf, np.inf)
    if high > K:
        return "coexistence" if low < K else "N_wins"
    stable = 2 * low * (K - low) < 1 + low**2
    return "alternative_states" if stable else None  # a cycle may or may not be left


def frequency_dependent(p):
    """Prevalence settles whatever the hosts' density, and may kill them faster than they are born."""
    prevalence = 1 - p["b"] / (p["beta"] - p["alpha"]) if p["beta"] - p["alpha"] > p["b"] else 0
    return "I_wins" if 0 < p["alpha"] * prevalence < p["b"] - p["d"] else "none"


def counted_cases(p):
    return "I_wins" if p["beta"] > p["gamma"] + p["mu"] else "none"


def leaky_vaccine(p):
    """The endemic levels are the roots of a quadratic."""
    beta, c, phi, theta, sigma = (p[name] for name in ("beta", "c", "phi", "theta", "sigma"))
    level = np.polynomial.Polynomial([0, 1])
    balance = beta * (1 - level) * (sigma * beta * level + theta + sigma * phi)
    roots = (balance - c * (sigma * beta * level + theta + phi)).roots()
    return ["none", "I_wins", "alternative_states"][np.sum((roots.imag == 0) & (roots.real > 0))]


def lowest_need(needs, supply):
    winner = min(needs, key=needs.get)
    return f"{winner}_wins" if needs[winner] < supply else "none"


def monod(p):
    need = lambda m, K: K * p["D"] / (m - p["D"]) if m > p["D"] else np.inf
    return lowest_need({f"X{i}": need(p[f"m{i}"], p[f"K{i}"]) for i in "12"}, p["S0"])


def droop(p):
    def need(mu, q, v, K):
        uptake = p["D"] * q / (1 - p["D"] / mu)
        return K * uptake / (v - uptake) if 0 < uptake < v else np.inf

    return lowest_need({f"N{i}": need(*(p[name + i] for name in ("mu", "q", "v", "K"))) for i in "12"}, p["S"])


def sprayed_pest(p):
    """Alone, the pest is logistic between sprays, and b N / (1 + b N) has an elementary integral along that curve."""
    T, kept, b = p["T"], 1 - p["kill"], p["b"]
    if T + np.log(kept) < 0:
        return "none"
    after = (kept * np.exp(T) - 1) / np.expm1(T)
    eaten = p["a"] / (1 + b) * np.log1p(after * (1 + b) * np.expm1(T) / (1 + b * after))
    return "coexistence" if p["e"] * eaten - p["d"] * T + np.log(1 - 0.3 * p["kill"]) > 0 else "N_wins"


def delayed_maturity(p):
    """The signs are those of Lotka-Volterra competition, with births discounted by the deaths of the young."""
    A, B = (max(p[f"b{i}"] * np.exp(-p[f"g{i}"] * p["tau"]) - p["d"], 0) for i in "12")
    invades = bool(p["a12"] * B < A), bool(p["a21"] * A < B)
    return [["priority" if A else "none", "B_wins"], ["A_wins", "coexistence"]][invades[0]][invades[1]]


QUICK = [harvested_allee, ratio_dependent, frequency_dependent, group_defence]
SLOW = [counted_cases, leaky_vaccine, monod, droop, sprayed_pest, delayed_maturity]


@pytest.mark.parametrize("closed_form", [*QUICK, *(pytest.param(form, marks=pytest.mark.slow) for form in SLOW)])
def test_the_judge_agrees_with_a_closed_form(closed_form):
    case = LITERATURE[closed_form.__name__]
    if closed_form in SLOW:  # every other row is enough, at half the cost
        first, values = next(iter(case.axes.items()))
        case = dataclasses.replace(case, axes={**case.axes, first: values[::2]})
    words = judge.judge(case)
    right = {index: closed_form({**case.params, **case.cell(index)}) for index in np.ndindex(case.shape)}
    known = {index: word for index, word in right.items() if word}
    assert len(set(known.values())) > 1
    assert {index: words[index] for index in known} == known


def test_a_trough_below_the_smallest_float_is_no_extinction():
    """A yearly swing takes log N down by 955 and back. What decides is the sign of the mean rate."""

    def rates(t, y, p):
        return {"N": y.N * (p.r + 300 * jnp.sin(2 * np.pi * t / 10) - y.N)}

    case = Case("trough", rates, {"N": 1.0}, {"r": 0.1}, {"r": np.array([-0.3, 0.3])}, ["N"], period=10.0)
    assert judge.judge(case).tolist() == ["none", "N_wins"]


@pytest.mark.parametrize(
    ("family", "word"),
    [
        ([""], "none"),
        (["B"], "B_wins"),
        (["CA"], "A+C"),
        (["ABC"], "coexistence"),
        (["A", "BC"], "priority"),
        (["A", "AB"], "alternative_states"),
        (["A", "B", ""], "alternative_states"),
    ],
)
def test_the_word_follows_from_the_sets_of_survivors(family, word):
    assert judge.word({frozenset(survivors) for survivors in family}, "ABC") == word


def test_starts_hold_every_species_and_keep_totals_and_quotas():
    closed, stored = (judge.starts(judge.Equations(LITERATURE[name])) for name in ("closed_plankton", "droop"))
    assert (closed > 0).all()
    np.testing.assert_allclose(closed.sum(axis=1), 2.0)
    assert (stored[:, 1:3] > 1).all()


def test_kept_verdicts_are_not_served_for_other_equations_or_numbers():
    case = LITERATURE["harvested_allee"]
    others = [
        dataclasses.replace(case, params={**case.params, "r": 2.5}),
        dataclasses.replace(case, states={"N": 0.7}),
        dataclasses.replace(case, axes={**case.axes, "E": case.axes["E"] + 1e-12}),
        dataclasses.replace(case, rates=lambda t, y, p: {"N": case.rates(t, y, p)["N"] - 0.1 * y.N}),
    ]
    assert len({judge.fingerprint(each) for each in [case, case, *others]}) == 1 + len(others)


def test_a_seed_gives_one_web():
    assert judge.fingerprint(random_web(4)) == judge.fingerprint(random_web(4))
    assert random_web(4).params["e"] != random_web(4 + len(TWISTS)).params["e"]


def test_the_judge_and_the_models_import_nothing_from_jaxeco():
    program = "import sys; sys.modules['jaxeco'] = None; from tests.zoo import judge, literature, webs"
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2], check=True)
