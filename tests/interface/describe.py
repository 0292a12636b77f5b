"""The public interface as plain data. Run this file on a release to record it: `python describe.py > RELEASE.json`."""

import dataclasses
import enum
import inspect
import json

import click

import jaxeco
from jaxeco.cli import main


def is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] == "jaxeco"


def arguments(function):
    """Each as `kind position default`. A position counts only where an argument can be given by it."""
    found = {}
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        place = f" {position}" if argument.kind <= argument.POSITIONAL_OR_KEYWORD else ""
        collects = argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        default = "optional" if collects else "required" if argument.default is argument.empty else None
        found[name] = f"{argument.kind.name.lower()}{place}, {default or f'default {argument.default!r}'}"
    return found


def attributes(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [name for base in kind.__mro__ if is_ours(base) for name in vars(base)]
    return sorted(name for name in {*fields, *own} if not name.startswith(("_", "tree_")))


def described(path, thing, within=()):
    """A result's class is named by the call that returns it, as in `fit()`, since where it lives is not public."""
    if inspect.ismodule(thing):
        for name in thing.__all__:
            yield from described(f"{path}.{name}", getattr(thing, name))
    elif isinstance(thing, enum.EnumType):
        yield path, {member.name: member.value for member in thing}
        yield from members(path, thing, within)
    elif inspect.isclass(thing) and issubclass(thing, Exception):
        yield path, {base.__name__: "base" for base in thing.__mro__}
    elif inspect.isclass(thing):
        yield path, arguments(thing)
        yield from members(path, thing, within)
    else:
        yield path, arguments(thing)
        returned = inspect.signature(thing).return_annotation
        if isinstance(returned, str):
            returned = inspect.unwrap(thing).__globals__.get(returned)
        if inspect.isclass(returned) and is_ours(returned) and returned not in (jaxeco.Model, *within):
            yield from members(f"{path}()", returned, within)


def members(path, kind, within):
    yield f"{path} attributes", dict.fromkeys(attributes(kind), "attribute")
    for name in attributes(kind):
        if inspect.isfunction(method := getattr(kind, name, None)):
            yield from described(f"{path}.{name}", method, (*within, kind))


def flags(command):
    found = {}
    for position, each in enumerate(x for x in command.params if isinstance(x, click.Argument)):
        found[f"argument {position}"] = f"takes {each.nargs}, {'required' if each.required else 'optional'}"
    for each in (x for x in command.params if isinstance(x, click.Option)):
        default = each.to_info_dict()["default"]
        takes = "a switch" if each.is_flag else f"takes {each.nargs}{' repeatedly' * each.multiple}"
        for flag in (*each.opts, *each.secondary_opts):
            found[flag] = f"{takes}, {'required' if each.required else f'default {default!r}'}"
            found |= {f"{flag} {choice}": "choice" for choice in getattr(each.type, "choices", ())}
    return found


def interface():
    found = dict(described("jaxeco", jaxeco))
    model = jaxeco.Model(lambda t, y, p: {"N": -y.N}, {"N": 1.0})
    instances = {
        "Model": model,
        "Pulse": jaxeco.Pulse(lambda t, y, p: {}, every=1),
        "Series": jaxeco.Series([0, 1], [0, 1]),
    }
    for name, instance in instances.items():
        found[f"jaxeco.{name} attributes"] |= {key: "attribute" for key in vars(instance) if not key.startswith("_")}
    return found | {"$ jaxeco": flags(main)} | {f"$ jaxeco {name}": flags(one) for name, one in main.commands.items()}


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1))
