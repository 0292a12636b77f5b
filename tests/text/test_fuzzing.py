"""Any text gives a model or an InputError, and a random expression has the value that its tree says."""

import ast
import contextlib
import math
import operator
import re
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxeco as je
from jaxeco.system.text.arguments import model_arguments
from jaxeco.system.text.tokens import cleaned

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))

SAMPLES = [
    *(path.read_text(encoding="utf-8") for path in sorted((Path(__file__).parent / "catalogue").glob("*.txt"))),
    "dN/dt = N*if(t % T < 1, r, -r)\nr = 1, T = 2, N(0) = 1\nperiod: T\nevery T from 1: N = N/2\nat 1, 2: N = 1\n"
    "when N > 3: N = 1\nextinction: N = 0.1\nbetween 0 and 2: r\nin logs: N",
    "N(t+1) = N*g[W]*exp(E[0]) + N(t - 1)\ng = [1, 2], s = [1, 1]\nhistory: N = 1 + t\nN(0) = 2\n"
    "W ~ Markov([[0.9, 0.1], [0.3, 0.7]])\nE ~ Gaussian(sd = s, correlation = 0.5)\nR ~ Resample([1, 2], every = 2)",
    "dN = N*dt + s*N*dW1\ndP = -P*dt + P*dW2\ns = 0.5, N(0) = P(0) = 1\ncorrelation: s\nspecies: a = N + P",
]
WORDS = sorted({word for text in SAMPLES[-3:] for word in re.findall(r"[\w.]+|\S|\n", text)})
WORDS += ["else", "then", "not", "or", "'", "²", "_{", "}", "1e308", "0", "e", "maturing", "stage", ";", "==", "()"]


def mutated(random):
    words = re.findall(r"[\w.]+ *|\S *|\n", random.choice(SAMPLES[-3:] if random.random() < 0.6 else SAMPLES))
    for _ in range(random.choice([1, 1, 1, 2, 3])):
        place = random.randrange(len(words))
        words[place : place + random.randrange(3)] = random.choices(
            random.choice([WORDS, words]), k=random.randrange(3)
        )
    return "".join(words)


def read(text):
    try:
        model_arguments(cleaned(text), {})
    except je.InputError as error:
        assert re.fullmatch(r"line \d+: .+\n.*\n +\^+", str(error)) or "no equation" in str(error) or "." in text


@settings(seeded, max_examples=150)
@given(st.text() | st.lists(st.sampled_from(WORDS)).map(" ".join))
def test_any_characters_are_read_or_refused(text):
    read(text)
    read(f"N(0) = r = 1\ndN/dt = {text}")


@settings(seeded, max_examples=50)
@given(st.randoms(use_true_random=True))
def test_a_model_with_slips_is_read_or_refused(random):
    for _ in range(20):
        read(mutated(random))


@pytest.mark.slow
@settings(seeded, max_examples=40)
@given(st.randoms(use_true_random=True))
def test_a_model_with_slips_is_traced_or_refused(random):
    for _ in range(20):
        with contextlib.suppress(je.InputError):
            je.Model.from_text(mutated(random))


OPERATIONS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
OPERATIONS |= {ast.Pow: math.pow}
VALUES = {"N": 1.25, "r": 0.75}
trees = st.recursive(
    st.sampled_from([ast.Name("N"), ast.Name("r"), ast.Constant(2.0), ast.Constant(0.5)]),
    lambda parts: (
        st.builds(ast.BinOp, parts, st.sampled_from([kind() for kind in OPERATIONS]), parts)
        | st.builds(ast.UnaryOp, st.just(ast.USub()), parts)
    ),
    max_leaves=8,
)


def value_of(tree):
    if isinstance(tree, ast.BinOp):
        return OPERATIONS[type(tree.op)](value_of(tree.left), value_of(tree.right))
    if isinstance(tree, ast.UnaryOp):
        return -value_of(tree.operand)
    return VALUES[tree.id] if isinstance(tree, ast.Name) else tree.value


@settings(seeded, max_examples=150)
@given(trees)
def test_operators_bind_as_they_do_in_python(tree):
    """Python writes the tree with as few brackets as will do."""
    try:
        expected = value_of(tree)
    except (ArithmeticError, ValueError):
        return
    text = f"dN/dt = {ast.unparse(tree).replace('**', '^')}; r = 0.75, N(0) = 1.25"
    assert float(model_arguments(text, {})["rates"](0.0, VALUES, VALUES, None)["N"]) == pytest.approx(expected, 1e-9)


def test_the_package_holds_no_means_to_run_a_text():
    for path in (Path(je.__file__).parent / "system/text").glob("*.py"):
        names = {
            node.id for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.Name)
        }
        assert not names & {"eval", "exec", "compile", "__import__", "open", "importlib", "pickle", "ast"}
