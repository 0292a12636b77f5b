import json

import pytest

import jaxeco as je

DECAY = 'import jaxeco as je\nrates = lambda t, y, p: {"N": -y.N}\n'


def test_the_list_has_every_model_of_the_catalogue(jaxeco):
    assert list(json.loads(jaxeco("models --json").stdout)) == je.models.__all__
    assert "lotka_volterra A predator and a prey" in " ".join(jaxeco("models").stdout.split())


def test_a_description_has_the_equations_and_the_defaults_of_the_chosen_variant(jaxeco):
    text = jaxeco("models armstrong_mcgehee variant=type3").stdout
    for part in ["Abrams & Holt", "dN/dt", "variant = type3", "eta = 0.01", "Species: P1, P2"]:
        assert part in text


def test_the_one_model_of_a_file_is_found_and_its_prints_stay_out_of_the_json(jaxeco, rivals):
    result = jaxeco("models rivals.py --json")
    assert json.loads(result.stdout)["parameters"] == {"r": 1, "A": [[1, 0.5], [0.5, 1]]}
    assert result.stderr == "loading\n"


def test_a_factory_in_another_folder_imports_its_siblings_and_takes_typed_options(jaxeco, folder):
    (folder / "my work").mkdir()
    (folder / "my work/field_counts.py").write_text("START = 7.0")
    (folder / "my work/random.py").write_text(
        DECAY + "from field_counts import START\n"
        "def make(n, label='x', twice=False):\n"
        "    return je.Model(rates, {'N': [START * (1 + twice)] * n}, name=label)\n"
        "if __name__ == '__main__':\n    raise SystemExit\n"
    )
    found = json.loads(jaxeco("models 'my work/random.py:make' n=2 label=007 twice=true --json").stdout)
    assert (found["model"], found["starting_values"]) == ("007", {"N": [14, 14]})


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        ("def rates(:\n", "", "mine.py, line 1: SyntaxError"),
        ("x = 1\ny = 1 / 0\n", "", "mine.py, line 2: ZeroDivisionError: division by zero\n    y = 1 / 0"),
        ("import broken_sibling\n", "", "broken_sibling.py, line 2: NameError"),
        ("import no_such_package\n", "", "mine.py, line 1: ModuleNotFoundError"),
        ("import sys\nsys.exit(0)\n", "", "mine.py, line 2: the file exits"),
        (DECAY + "m = je.Model(rates, {'M': 1})", "", "mine.py, line 2: "),
        (DECAY + "m = je.Model(rates, {'N': 1}, species=['n'])", "", "mine.py, line 3: in species"),
        (DECAY, "", "no Model at its top level"),
        (DECAY + "a, b = (je.Model(rates, {'N': n}) for n in (1, 2))", "", "several models (a, b)"),
        (DECAY + "model = je.Model(rates, {'N': 1})", ":modle", "did you mean 'model'"),
        (DECAY, ":rates", "name the Model made from it"),
        ("K = 5", ":K", "not a jaxeco.Model"),
        ("def make(): pass", ":make", "not a jaxeco.Model"),
        ("def make(n=2): pass", ":make n=two", "'two' is not a number"),
        ("def make(on=True): pass", ":make on=no", "true or false"),
    ],
)
def test_a_mistake_in_a_model_file_is_placed_and_named(jaxeco, folder, source, name, message):
    (folder / "mine.py").write_text(source)
    (folder / "broken_sibling.py").write_text("a = 1\nb = c\n")
    assert jaxeco(f"models mine.py{name}", status=2).stderr.count(message) == 1
