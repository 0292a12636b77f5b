"""Each model of the catalogue whose states are single numbers is the same model when it is written as text."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je

FILES = {path.stem: path.read_text(encoding="utf-8") for path in (Path(__file__).parent / "catalogue").glob("*.txt")}
TWO_RESOURCES = """
dN1/dt = I + N1*(1 - N1) - C11*N1*P1/H - C21*N1*P2
dN2/dt = I + N2*(1 - N2) - C12*N2*P1/H - C22*N2*P2
dP1/dt = P1*((C11*N1 + C12*N2)/H - d1)
dP2/dt = P2*(C21*N1 + C22*N2 - d2)
C11 = C22 = C, C12 = C21 = 1 - C, H = 1 + h*(C11*N1 + C12*N2)
C = 0.4, h = 10, I = 0.0025, d1 = 0.04, d2 = 0.2
N1(0) = N2(0) = 0.5, P1(0) = 0.3, P2(0) = 0.1
species: P1, P2
"""
ONE_CONSUMER = """
dR1/dt = lambda1 - f*L1 - mu1*R1
dA1/dt = maturing(L1) - dA1*A1
dP/dt = sigmaP1*g(t - tauP1)*L1(t - tauP1) - dP*P
stage L1: growth = f, threshold = m1, recruitment = rA1*sigmaE1*A1(t - tauE1), mortality = g + dL1,
          duration = tau1, hazard = Q1
f = a1*R1/(1 + b1*R1), g = beta1*P/(1 + gamma*L1)
lambda1 = 2, mu1 = 1, a1 = 0.1, b1 = 0.001, m1 = 0.25, rA1 = 3, sigmaE1 = 1, tauE1 = 1, dL1 = 0, dA1 = 1
beta1 = 0.03, sigmaP1 = 1, tauP1 = 1, gamma = 0, dP = 1
R1(0) = A1(0) = P(0) = 10
species: consumer1 = L1 + A1
"""
# For each variant, what changes in the text.
EDITS = {
    "type3": {"a1*N/(1 + b*N)": "a1*N^2/(eta + N + b*N^2), eta = 0.01"},
    "immigration": {"= N*(1 - N)": "= I + N*(1 - N)", "b = 10": "b = 10, I = 0.0025"},
    "both_type2": {"a2*N": "a2*N/(1 + b2*N), b2 = 1", "d2 = 0.2": "d2 = 0.16"},
    "accelerating": {"a2*N": "a2*N²", "d2 = 0.2": "d2 = 0.04"},
    "theta_logistic": {"(1 - N)": "(1 - N^theta)", "b = 10": "b = 10, theta = 4"},
    "concave": {"f1 - d1": "B1 - chi/f1", "d1 = 0.04": "B1 = 1, chi = 0.04"},
    "convex": {"f2 - d2": "(z*f2)^2/(4*q2) - q0", "d2 = 0.2": "z = 2, q0 = 0.04, q2 = 1"},
}


def edited(name, changes):
    text = FILES[name]
    for old, new in changes.items():
        text = text.replace(old, new)
    return text


CASES = [
    *((name, {}, text) for name, text in sorted(FILES.items())),
    *(("armstrong_mcgehee", {"variant": key}, edited("armstrong_mcgehee", x)) for key, x in EDITS.items()),
    ("armstrong_mcgehee", {"variant": "two_resources"}, TWO_RESOURCES),
    ("bonsall_holt", {"consumers": 1}, ONE_CONSUMER),
    (
        "nicholson_bailey",
        {"self_limited": True},
        edited("nicholson_bailey", {"exp(r)": "exp(r*(1 - H/K))", "c = 1": "c = 1, K = 12.5"}),
    ),
]


def cases(chosen):
    ids = ["-".join([name, *map(str, options.values())]) for name, options, _ in chosen]
    return pytest.mark.parametrize(("name", "options", "text"), chosen, ids=ids)


def rates_at(model, states, params, earlier):
    """Of every state, with a past that slopes, so that a wrong lag shows."""
    equations = model.traced.equations
    names, arrays = equations.states.names, lambda values, names: tuple(np.array(values[name]) for name in names)
    past = lambda _, s: tuple(earlier[name] * np.exp(0.1 * s) for name in names)
    found = equations.as_written(0.0, arrays(states, names), arrays(params, equations.params.names), past)
    return dict(zip(names, map(float, found), strict=True))


def test_every_model_with_scalar_states_has_a_text():
    is_scalar = lambda name: not any(value.shape for value in getattr(je.models, name)().states.values())
    assert not any(map(is_scalar, set(je.models.__all__) - set(FILES)))


@cases(CASES)
def test_the_text_has_the_names_values_and_rates_of_the_python_form(name, options, text):
    written, expected = je.Model.from_text(text), getattr(je.models, name)(**options)
    assert (dict(written.states), dict(written.params)) == (dict(expected.states), dict(expected.params))
    assert (dict(written.species), written.discrete) == (dict(expected.species), expected.discrete)
    assert written.traced.equations.logged == expected.traced.equations.logged
    draw = lambda names, random=np.random.default_rng(1): {name: random.uniform(0.5, 1.5) for name in names}  # noqa: B008
    point = draw(expected.traced.starts), draw(expected.params), draw(expected.traced.starts)
    assert rates_at(written, *point) == pytest.approx(rates_at(expected, *point), rel=1e-13)


@pytest.mark.slow
@cases(CASES[: len(FILES)])
def test_the_text_runs_as_the_python_form_does(name, options, text):
    models = je.Model.from_text(text), getattr(je.models, name)(**options)
    written, expected = (je.simulate(model, t=np.arange(21.0)) for model in models)
    assert written.status == expected.status == je.Status.OK
    for state, values in expected.y.items():
        assert_allclose(written.y[state], values, rtol=1e-9)
