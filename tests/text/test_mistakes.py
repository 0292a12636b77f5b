"""A mistake gets its line, a caret and a fix, and a text beyond the limits is refused before it is traced."""

from pathlib import Path

import pytest

import jaxeco as je
from jaxeco.system import model

BEFORE = "# a comment\nr = 0.5, K = 8, N(0) = 3, g = [1, 2]\n"
GROWTH, MAP, DELAY = "dN/dt = r*N; ", "N(t+1) = r*N; ", "dN/dt = N(t - 1); "


@pytest.fixture(autouse=True)
def nothing_is_traced(monkeypatch):
    monkeypatch.setattr(model, "trace_rates", lambda *_: pytest.fail("the text was accepted"))


def complaint(text):
    with pytest.raises(je.InputError) as caught:
        je.Model.from_text(text)
    return str(caught.value)


def test_a_message_shows_the_line_with_a_caret():
    assert complaint(BEFORE + "dN/dt =\tr*N*(1 - N/k)").splitlines() == [
        "line 3: unknown name 'k'; did you mean 'K'? If it is a parameter, add a line such as k = 1",
        "    dN/dt = r*N*(1 - N/k)",
        "                       ^",
    ]


# The caret belongs under what follows the @.
@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("dN/dt = r @N", "write r*N"),
        ("dN/dt = 2@N", "write 2*N"),
        ("dN/dt = @rN", "as in r*N"),
        ("dN/dt = @rN(1 - N/K)", "as in r*N"),
        ("dN/dt = @Nexp(r)", "as in N*exp"),
        ("dN/dt = r*@N(1 - N/K)", "write N*(...)"),
        ("dN/dt = @r(t - 1)", "write r*(...)"),
        ("dN/dt = @c(t - 1); c = 2*r", "write c*(...)"),
        ("dN/dt = @r[1 - N]", "write r*(...)"),
        ("dN/dt = (1 - N)@(N - r)", "write (...)*(...)"),
        ("dN/dt = exp @N", "write exp(...)"),
        ("dN/dt = sin^2@(t)", "sin(t)^2"),
        ("dN/dt = N*5@% - r", "0.05"),
        ("dN/dt = @epx(N)", "did you mean 'exp'"),
        ("dN/dt = @exp(N, 2)", "like exp(x)"),
        ("dN/dt = @e*N", "give it a value"),
        ("dN/dt = e*N*@e^(-r); e = 0.3", "write exp(...)"),
        ("dN/dt = @λ*N; lambda = 2", "did you mean 'lambda'"),
        ("dN/dt = r*N*@(1 - N/K", "never closed"),
        ("dN/dt = r*N@)", "closes nothing"),
        ("dN/dt = r*@[1 - N)", "add a ]"),
        ("dN/dt = r*N @-\nb = 1", "missing after"),
        ("dN/dt = N - K@*", "R_star"),
        ("dN/dt = r@'*N", "r_prime"),
        ("dN/dt = @\\frac{N}{K}", "LaTeX"),
        ("dN/dt = @N(t + r)", "future"),
        ("dN/dt = @N(0)", "fixed time"),
        ("dN/dt = N^2@(t)", "N(t)^2"),
        ("dN/dt = r*N,   @(2a)", "put # before"),
        (GROWTH + "@dP/dt = -P, P_0 = 1", "P(0) in place of P_0"),
        (GROWTH + "@b' = 2", "b_prime"),
        (GROWTH + "b = @c' = 2", "a_prime"),
        (GROWTH + "b = 1 @and c = 2", "comma"),
        (DELAY + "N(t) = 1 @for t < 0", "history: N"),
        (DELAY + "N(t) = 1, @-1 < t < 0", "history: N"),
        ("dN/dt = if(@N, 1, 0)", "compare"),
        ("dN/dt = if(@N = 1, 1, 0)", "=="),
        ("dN/dt = 1 if N > @K", "'else' is missing"),
        ("dN/dt = N + 1@/0", "not a finite number"),
        ("dN/dt = @1e999", "range"),
        ("dN/dt = @g*N", "g[0]"),
        ("dN/dt = g[@2]", "from 0 to 1"),
        ("dN/dt = a; a = b + 1; b = 2*@a", "a needs b needs a"),
        ("dN/dt = @f; f(x) = x", "f(x)"),
        ("dN/dt = __import__(@'os')", "missing"),
        ("dN/dt = N@.real", "cannot be read"),
        ("dN/dt = r*N  # @\x1b[2J", "U+001B"),
        ("@(1/N)*dN/dt = r", "stand alone"),
        ("@N'' = -N", "first derivatives"),
        ("dN = r*N*dt @+ r*N", "one dt or one dW"),
        ("dN = r*dt@*dW", "one dt or one dW"),
        ("@dN = N*dt + dW1 + dW2", "sqrt"),
        ("@dN = N(t - 1)*dt + dW", "delays"),
        ("dN/dt = r*N + @dW", "white noise"),
        (GROWTH + "b = 0,@5", "0.5"),
        (GROWTH + "b = 1 @000", "without gaps"),
        (GROWTH + "b = 0.5 @per day", "put # before"),
        (GROWTH + "@b <- 1", "write ="),
        (GROWTH + "@r = 1", "already defined in line 2"),
        (GROWTH + "@N = 1", "N(0) ="),
        (GROWTH + "@t = 1", "is the time"),
        (GROWTH + "@n(0) = 1", "did you mean 'N'"),
        (GROWTH + "@dP/dt = -P", "P(0) = 1"),
        (GROWTH + "@P(t+1) = P", "mix"),
        (GROWTH + "unused = 2*@k", "did you mean 'K'"),
        (GROWTH + "@period = 12", "period: "),
        (GROWTH + "@species N", "colon"),
        (GROWTH + "@specis: N", "did you mean 'species'"),
        (GROWTH + "species: @n", "did you mean 'N'"),
        (GROWTH + "species: a = N, b = @N", "one species"),
        (GROWTH + "period: 1@/r", "one parameter's name"),
        (GROWTH + "period: @0", "positive"),
        (GROWTH + "between 0 and 1: @K", "K is 8, but must be between 0 and 1"),
        (GROWTH + "every 1: @r = 0", "unknown state 'r'"),
        (GROWTH + "@when N == 1: N = 0", "one comparison"),
        (GROWTH + "every 1: @N = N(t - 1)", "the past"),
        (GROWTH + "@history: N = 1", "N(0)"),
        (GROWTH + "E ~ @Gaussian(sd = 1)", "timescale"),
        (GROWTH + "@stage L: growth = 1", "no threshold"),
        (GROWTH + "@correlation: 0.5", "white noise"),
        (DELAY + "history: @N = N", "a state"),
        (MAP + "E ~ Normal(@0, 1)", "sd = sigma"),
        (MAP + "E ~ Gaussian(@sigma = 1)", "mean, sd"),
        (MAP + "E ~ @Poisson(3)", "Gaussian"),
        (MAP + "E ~ @Markov([[0.5, 0.6], [0.5, 0.5]])", "adds up to 1.1"),
        (MAP + "@when N > 1: N = 0", "if(N > H"),
        (MAP + "@every r: N = 0", "whole"),
        ("N(t+1) = @E(t - 1); E ~ Gaussian()", "earlier values"),
        ("N(t+1) = @N(t - r)", "whole number"),
        ("N(t+1) = @N_t-1", "N(t - 1)"),
        ("N(t+1) = @N(t+1)", "defined by itself"),
        (GROWTH + "@every 7 N = N/2", "colon"),
    ],
)
def test_a_mistake_is_pointed_at_and_mended(line, advice):
    message, _, caret = complaint(BEFORE + line.replace("@", "")).splitlines()
    assert message.startswith("line 3: ") and advice in message
    assert caret.index("^") - 4 == line.index("@")


@pytest.mark.parametrize(
    ("given", "advice"),
    [("", "no equation"), ("r = 1", "no equation"), ("my.txt", "read_text"), (Path("my"), "read_text"), (b"", "bytes")],
)
def test_what_is_no_model_is_refused(given, advice):
    assert advice in complaint(given)


def lines(form, count):
    return "\n".join(form.format(i=i, j=i + 1) for i in range(count))


TOO_LARGE = {
    "length": ("#" * 100_001, "100,000 characters"),
    "name": ("dN/dt = " + "a" * 65, "64 characters"),
    "brackets": ("dN/dt = " + "(" * 9000 + "N" + ")" * 9000, "30 deep"),
    "signs": ("dN/dt = " + "-" * 9000 + "N", "30 deep"),
    "powers": ("dN/dt = " + "N^" * 9000 + "N", "30 deep"),
    "choices": ("dN/dt = " + "1 if N > 1 else " * 2000 + "N", "30 deep"),
    "lists": ("dN/dt = N; a = " + "[1, " * 2000 + "1" + "]" * 2000, "30 deep"),
    "sum": ("dN/dt = N" + " + N" * 9000, "300 operations"),
    "tower": ("dN/dt = 9^9^9^9", "finite"),
    "states": (lines("dx{i}/dt = 1", 201), "200 states"),
    "shorthand": ("dN/dt = a0; a2000 = N\n" + lines("a{i} = a{j}", 2000), "100 deep"),
    "functions": ("dN/dt = f0(N); f900(x) = x\n" + lines("f{i}(x) = sin(f{j}(x))", 900), "100 deep"),
    "shorthand at a time": ("dN/dt = a0; a900 = N\n" + lines("a{i} = a{j}(t)", 900), "100 deep"),
    "doubling": ("dN/dt = a0; a30 = N\n" + lines("a{i} = a{j}*a{j}", 30), "50,000 operations"),
    "doubling calls": ("dN/dt = f0(N); f30(x) = x\n" + lines("f{i}(x) = f{j}(2*x) + f{j}(3*x)", 30), "50,000"),
    "doubling constants": ("dN/dt = f0(1); f30(x) = 0\n" + lines("f{i}(x) = f{j}(2*x) + f{j}(2*x + 1)", 30), "50,000"),
    "doubling delays": ("dN/dt = a0; a40 = N\n" + lines("a{i} = a{j}(t - 1) + a{j}(t - 2)", 40), "200 earlier|50,000"),
}


@pytest.mark.parametrize(("text", "limit"), TOO_LARGE.values(), ids=TOO_LARGE)
def test_a_text_beyond_a_limit_is_refused_in_a_few_lines(text, limit):
    message = complaint(text)
    assert any(each in message for each in limit.split("|")) and len(message) < 500
