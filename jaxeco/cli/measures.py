"""`--measure`: a ready measure with its options, or a function in a file."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxeco
from jaxeco.cli.axes import check_size, parse_times
from jaxeco.cli.model_file import functions_of, parse_file_reference, run_file
from jaxeco.errors import InputError, unknown_name

if TYPE_CHECKING:
    from jaxeco.system import Model

# The flag for each keyword of the functions in `jaxeco.measures`.
FLAGS = {
    "t": "--t",
    "after": "--after",
    "threshold": "--threshold",
    "absent": "--absent",
    "invaders": "--invader",
    "starts": "--starts",
}
_DEFAULT_END = "100"


def measures_for(model: "Model", names: tuple[str, ...], options: dict[str, Any]) -> list[Callable[..., object]]:
    """`options` holds the value of each of the `FLAGS`. One that no chosen measure takes is refused."""
    from jaxeco.system.members import entries_of

    given = {key: value for key, value in options.items() if value not in (None, ())}
    times = parse_times(given.get("t", _DEFAULT_END), discrete=model.discrete)
    check_size([times], numbers_each=2)
    values = given | {"t": times.values()}
    used: set[str] = set()
    measures = []
    for name in dict.fromkeys(names or ["final" if "t" in given else "outcome"]):
        if in_file := parse_file_reference(name):
            measures.append(_from_file(in_file.path, in_file.name or "measure"))
            continue
        if (ready := name.replace("-", "_")) not in jaxeco.measures.__all__:
            known = unknown_name("measure", name, jaxeco.measures.__all__, "jaxeco")
            raise InputError(f"{known}. For a measure of your own, give file.py:name")
        keywords = _keywords(ready) & values.keys()
        measures.append(getattr(jaxeco.measures, ready)(**{key: values[key] for key in keywords}))
        used |= keywords
    if unused := [key for key in given if key not in used]:
        takers = [name for name in jaxeco.measures.__all__ if unused[0] in _keywords(name)]
        raise InputError(f"{FLAGS[unused[0]]} has no effect without --measure {' or '.join(takers)}")
    entries_of(model, options["absent"], "absent")
    entries_of(model, options["invaders"], "invader")
    return measures


def _keywords(ready: str) -> set[str]:
    return set(inspect.signature(getattr(jaxeco.measures, ready)).parameters)


def _from_file(path: Path, name: str) -> Callable[..., object]:
    module = run_file(path)
    if not callable(found := vars(module).get(name)):
        raise InputError(unknown_name("function", name, functions_of(module), str(path)))
    try:
        inspect.signature(found).bind("model", "params")
    except TypeError:
        raise InputError(f"{path}:{name} must take the arguments (model, params)") from None
    except ValueError:  # It does not tell its arguments.
        pass
    return found
