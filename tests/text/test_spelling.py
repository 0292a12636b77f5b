"""What a text means, checked against the same arithmetic in Python."""

import math

import pytest

import jaxeco as je

N, R, K, T = 3.0, 0.5, 8.0, 2.5
VALUES = "r = 0.5, K = 8, N(0) = 3"
LOGISTIC = R * N * (1 - N / K)


def rates(text):
    model = je.Model.from_text(text)
    past = lambda s: {name: 10 * s for name in model.states}
    return {name: float(x) for name, x in model.rates(T, dict(model.states), dict(model.params), past).items()}


MEANINGS = {
    "K - N - r": K - N - R,
    "K/N*r": K / N * R,
    "K/N/r": K / N / R,
    "-N^2": -9,
    "N^-2 + N**r": 1 / 9 + math.sqrt(3),
    "r^N^2": R**9,
    "2^3^2 + -2^2": 508,
    "(-N)^3": -27,
    "K*-N + +r": -23.5,
    "1e-3*N + .5 + 2. + 1E2": 102.503,
    "N² + 10⁻¹ + √(K)": 9.1 + math.sqrt(8),
    "exp(r) + e^(-N) + e^r*N": math.exp(R) + math.exp(-N) + math.exp(R) * N,
    "log(N) + ln(K) + log10(N) + log2(K)": math.log(24) + math.log10(3) + 3,
    "sin(2*pi*t/K) + cos(π*r) + atan(N) + tanh(r)": math.sin(5 * math.pi / 8) + math.atan(3) + math.tanh(R),
    "min(K, N, 4) + max(r, 0) + abs(r - N) + floor(t) + ceiling(t)": 3 + R + 2.5 + 2 + 3,
    "K % N + mod(-K, N) + t mod 2 + t %% 1": 2 + 1 + 0.5 + 0.5,
    "if(N > K, 1, r) + ifelse(N <= 3, 10, 20)": 10.5,
    "1 if N > K else 2 if N > 1 else 3": 2,
    "if (N > K) or t > 2 then r else K": R,
    "if(r < N < 2, 1, 0) + if(r < N ≤ 3, 10, 0)": 10,
    "if(not N > K and (t > 9 | r == 0.5), 1, 0)": 1,
    "if(N > 1 or N > K and N > K, 1, 0)": 1,
    "(N > 1) + (K > 1) - (t != t)*r": 2,
    "N(t) + N(t - 1) + N(t - r - 1) + N[t - N/K]": 3 + 15 + 10 + 21.25,
    "r*N*{1 - [N/K]}": LOGISTIC,
}


def test_expressions_mean_what_they_do_on_paper():
    lines = [f"dx{i}/dt = {expression}\nx{i}(0) = 1" for i, expression in enumerate(MEANINGS)]
    found = rates("\n".join([*lines, "dN/dt = 0", VALUES]))
    assert {expression: found[f"x{i}"] for i, expression in enumerate(MEANINGS)} == pytest.approx(MEANINGS, rel=1e-14)


@pytest.mark.parametrize(
    "equation",
    [
        *(
            f"{left} = r*N*(1 - N/K)"
            for left in ["N'", "N\u2032(t)", "dN(t)/dt", "d N / d t", "d/dt N", "d(N)/dt", "Ṅ"]
        ),
        "dN/dτ = r*N(τ)*(1 - N/K)",
        "dN/dt = r\u00d7N\u00b7(1 \u2212 N\u00f7K).",
        "\ufeff# café\r\ndN/dt\t=\u00a0r*N*(1 \u2013 N/K),\r",
        "d\U0001d441/d\U0001d461 = \U0001d45f*\U0001d441*(1 - \U0001d441/\U0001d43e)",
        "dN/dt = r*N  # births\n   - r*N^2/K",
        "dN/dt = r*N -\n\n r*N^2/K",
        "dN/dt = r*N*(1\n - N/K);",
        "dN/dt = g*N, where g = r*room; room = 1 - N/K",
        "dN/dt = f(N, K), f(K, N) = r*K*(1 - K/N)",
        "dN/dt = g(t)*N, g(t) = r*(1 - N(t)/K)",
        "dN/dt = if(crowded, r*N*(1 - N/K), 0), crowded = N > 1",
        "dN/dt = a_{1}*N*(1 - N/K₁), a_1 = 1/2, K1 = 2^3",
        "dN/dt = A[0, 1]*N*(1 - N/v[1]), A = [[0, 0.5], [0, 0]], v = [1, 8]",
        "N(t+1) = r*N(t)*(1 - N/K)",
        "N[n + 1] = r*N[n]*(1 - N_n/K)",
        "N_{t+1} = r*N_{t}*(1 - N_t/K)",
        "N(t+1) = r*M(t+1), M(t+1) = N*(1 - N/K), M(0) = 0",
        "dN = N*(r*dt - r*N/K*dt + r*dW)",
    ],
)
def test_an_equation_can_be_written_as_it_is_printed(equation):
    assert rates(f"{equation}\n{VALUES}")["N"] == pytest.approx(LOGISTIC, rel=1e-14)


def test_names_that_python_or_mathematics_reserve_are_the_users_own():
    names = ["lambda", "gamma", "E", "I", "S", "e", "pi", "beta", "λ", "in", "class", "max", "__class__", "y", "p"]
    text = f"dN/dt = {' + '.join(names)}\nN(0) = 1\n" + "\n".join(f"{name} = {2**i}" for i, name in enumerate(names))
    assert rates(text)["N"] == 2 ** len(names) - 1


def test_a_value_without_other_names_is_a_parameter_and_any_other_is_shorthand():
    model = je.Model.from_text("dN/dt = c*N - mu*N; c = 2*b; b = -0.5; mu = 1/70; N(0) = 1; u = v = 2")
    assert dict(model.params) == {"b": -0.5, "mu": 1 / 70, "u": 2, "v": 2}


def test_shorthand_with_a_delay_reads_every_state_and_the_time_as_they_were():
    assert rates(f"dN/dt = g(t - 1); g = t*N + N(t - 1); {VALUES}")["N"] == 1.5 * 15 + 5


def test_a_start_that_names_a_parameter_says_that_it_will_not_follow_it():
    with pytest.warns(UserWarning, match=r"N\(0\) is worked out once, as 4, and stays so if K is changed"):
        assert je.Model.from_text("dN/dt = K - N; K = 8; N(0) = K/2").states["N"] == 4
