"""The MODEL argument: a name in the catalogue, a file of equations, a saved result, or a Model or factory in Python."""

import ast
import inspect
import os
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from jaxeco.cli.assignments import AssignedValues, Assignments, overrides_for
from jaxeco.cli.model_file import functions_of, parse_file_reference, run_file
from jaxeco.cli.model_text import model_in
from jaxeco.errors import InputError, unknown_name

if TYPE_CHECKING:
    from jaxeco.system import Model

ModelOrFactory: TypeAlias = "Model | Callable[..., object]"


class ChosenModel(NamedTuple):
    """What MODEL and the assignments after it stand for."""

    model: "Model"
    overrides: AssignedValues
    options: dict[str, Any]  # The factory's keywords, given or default.
    description: str

    def with_solver(self, name: str | None) -> "Model":
        """The model, for a study that is to use the solver of --solver."""
        from jaxeco.system.model import with_solver

        return with_solver(self.model, name)


def catalogue() -> dict[str, Callable[..., "Model"]]:
    from jaxeco import models

    return {name: getattr(models, name) for name in models.__all__}


def choose(argument: str, assignments: Assignments) -> ChosenModel:
    """Find the model, giving its factory the assignments that name its keywords."""
    return build(find(argument), argument, assignments)


def build(found: ModelOrFactory, argument: str, assignments: Assignments) -> ChosenModel:
    from jaxeco.system import Model

    if isinstance(found, Model):
        if found.text is not None:  # whose names have their plain spelling, without subscripts
            assignments = {unicodedata.normalize("NFKC", name): value for name, value in assignments.items()}
        description = (found.text or inspect.getdoc(found.rates) or "").strip("\n")
        return ChosenModel(found, overrides_for(found, assignments), {}, description)
    options = _options(found, assignments, argument)
    model = found(**options)
    if not isinstance(model, Model):
        raise InputError(f"{argument} returns a {type(model).__name__}, not a jaxeco.Model")
    # An axis is always the model's: a factory is called once.
    rest = {k: v for k, v in assignments.items() if k not in options or not isinstance(v, str)}
    if clashes := sorted((rest.keys() & options.keys()) - {*model.params, *model.states}):
        raise InputError(f"{clashes[0]} is an option of {argument} and takes one value; it cannot be an axis")
    return ChosenModel(model, overrides_for(model, rest, options), options, inspect.getdoc(found) or "")


def find(argument: str) -> ModelOrFactory:
    if in_file := parse_file_reference(argument):
        return _find_in_file(in_file.path, in_file.name)
    if argument in catalogue():
        return catalogue()[argument]
    path = os.path.expanduser(argument)
    if os.path.exists(path):
        return model_in(Path(path))
    if os.path.splitext(path)[1] or os.path.dirname(path):
        raise InputError(f"there is no file {path}")
    raise InputError(
        unknown_name("model", argument, catalogue(), "The catalogue")
        + ". For a model of your own, give a file of equations, file.py or file.py:name"
    )


def _find_in_file(path: Path, name: str | None) -> ModelOrFactory:
    from jaxeco.system import Model

    module = run_file(path)
    names = vars(module)
    models = {key: value for key, value in names.items() if isinstance(value, Model)}
    functions = functions_of(module)
    if name:
        if name not in names:
            raise InputError(unknown_name("model", name, [*models, *functions], str(path)))
        if name not in models and not callable(names[name]):
            kind = type(names[name]).__name__
            raise InputError(f"{path}:{name} is a {kind}, not a jaxeco.Model or a function that returns one")
        return names[name]
    if not models:
        raise InputError(
            f"{path} has no Model at its top level; add `model = jaxeco.Model(...)`, or name a function "
            f"that returns one, as in {path}:NAME (its functions: {', '.join(functions) or 'none'})"
        )
    if len({id(model) for model in models.values()}) > 1:
        raise InputError(
            f"{path} has several models ({', '.join(models)}); choose one, as in {path}:{next(iter(models))}"
        )
    return next(iter(models.values()))


def _options(factory: Callable[..., object], assignments: Assignments, argument: str) -> dict[str, Any]:
    options = {}
    for name, keyword in inspect.signature(factory).parameters.items():
        if keyword.kind not in (keyword.POSITIONAL_OR_KEYWORD, keyword.KEYWORD_ONLY):
            continue
        text = assignments.get(name)
        if isinstance(text, str):
            options[name] = _option(name, text, keyword.default)
        elif keyword.default is not keyword.empty:
            options[name] = keyword.default
        else:
            raise InputError(f"{argument} needs {name}=VALUE. If it is a rates function, name the Model made from it")
    return options


def _option(name: str, text: str, default: object) -> object:
    """Read `text` as the kind of value that the keyword's default is."""
    if isinstance(default, str):
        return text
    if isinstance(default, bool) and text.lower() not in ("true", "false"):
        raise InputError(f"{name}={text}: write true or false")
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        value = ast.literal_eval(text)
    except (ValueError, SyntaxError):
        value = text
    if isinstance(default, int | float) and not isinstance(value, int | float):
        raise InputError(f"{name}={text}: {text!r} is not a number")
    return value
