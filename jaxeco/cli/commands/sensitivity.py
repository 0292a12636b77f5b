"""`jaxeco sensitivity`: what an equilibrium, a cycle or an invasion rate hinges on."""

import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxeco
from jaxeco.cli import cache
from jaxeco.cli.assignments import axes_in, parse_assignments
from jaxeco.cli.axes import check_size
from jaxeco.cli.exits import FAILED
from jaxeco.cli.model_argument import Chosen, choose
from jaxeco.cli.options import MODEL_HELP, study_options
from jaxeco.cli.outputs import check_outputs, write_picture
from jaxeco.cli.summary import Summary, axis_line, axis_summary, print_json, request_of, species_lines, table
from jaxeco.errors import InputError, unknown_name

if TYPE_CHECKING:
    import xarray as xr

    from jaxeco.system import Model

_WORDS = ("invasion_rate", "equilibrium", "eigenvalue", "period", "lyapunov", "mean", "min", "max")
_MOST_ROWS = 25

HELP = f"""Rank the parameters of MODEL by how much a measure hinges on them.

{MODEL_HELP}
\b
--of names a measure, and may be repeated:
  invasion_rate[:SPECIES]        the default, with two or more species
  equilibrium[:STATE]            the default otherwise
  eigenvalue                     the largest real part at the equilibrium
  period, lyapunov               of the attractor
  mean[:STATE], min[:STATE], max[:STATE]

\b
  jaxeco sensitivity hsu_hubbell_waltman --of invasion_rate:x2 --plot bars.png
  jaxeco sensitivity hsu_hubbell_waltman --of period --absent x2
"""


@click.command("sensitivity", help=HELP, short_help="Rank the parameters by their effect.")
@study_options
@click.option("--of", "--measure", "wanted", multiple=True, metavar="MEASURE", help="What to differentiate.")
@click.option("--invader", multiple=True, metavar="SPECIES", help="Short for --of invasion_rate:SPECIES.")
@click.option("--absent", multiple=True, metavar="SPECIES", help="A species to hold at zero.")
@click.option("--wrt", multiple=True, metavar="NAME", help="A parameter or state to vary.  [default: all parameters]")
def command(
    model: str,
    words: tuple[str, ...],
    out: Path | None,
    picture: Path | None,
    overwrite: bool,
    as_json: bool,
    rtol: float | None,
    atol: float | None,
    wanted: tuple[str, ...],
    invader: tuple[str, ...],
    absent: tuple[str, ...],
    wrt: tuple[str, ...],
) -> None:
    assignments = parse_assignments(words)
    check_size(axes_in(assignments), numbers_each=100)
    check_outputs(out, picture, overwrite)
    cache.keep_compiled_programs()
    with redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*: no (value|derivative)")  # The summary says the same.
        chosen = choose(model, assignments)
        measure = _measure(chosen.model, [*wanted, *(f"invasion_rate:{name}" for name in invader)], absent)
        params, y0 = _batch(chosen)
        dataset = jaxeco.sensitivity(chosen.model, measure, params=params, y0=y0, wrt=wrt or None, rtol=rtol, atol=atol)
    without = f" without {', '.join(absent)}" if absent else ""
    dataset.attrs["measure"] = ", ".join(dataset["measure"].values.ravel()) + without
    summary = _summary(dataset, chosen)
    if out is not None:
        jaxeco.save(dataset, out, overwrite=overwrite)
    if picture is not None:
        write_picture(lambda ax: _draw(ax, dataset, list(summary["measures"])), picture, overwrite)
    written = [str(path) for path in (out, picture) if path is not None]
    if as_json:
        print_json(summary | {"files": written})
    else:
        click.echo("\n".join(_lines(summary) + [""] * bool(written) + [f"Wrote {path}" for path in written]))
    if dataset["status"].values.all():
        click.echo("Error: no derivative was found", err=True)
        click.get_current_context().exit(FAILED)


def _batch(chosen: Chosen) -> tuple[dict[str, Any], dict[str, Any]]:
    import numpy as np

    params, y0, axes = chosen.overrides
    for name, values in zip(axes, np.meshgrid(*(axis.values() for axis in axes.values()), indexing="ij"), strict=True):
        (y0 if name.partition("[")[0] in chosen.model.states else params)[name] = values.ravel()
    return params, y0


def _measure(model: "Model", wanted: list[str], absent: tuple[str, ...]) -> Callable[["Model", Any], dict[str, Any]]:
    present = [name for name in model.species if name not in absent]
    held = {entry for name in absent for entry in model.species.get(name, (name,))}
    pairs: list[tuple[str, str]] = []
    for text in wanted or ["invasion_rate" if len(present) > 1 else "equilibrium"]:
        word, _, name = (part.strip() for part in text.partition(":"))
        if word not in _WORDS:
            raise InputError(unknown_name("measure", word, _WORDS, "--of"))
        whole = word in ("eigenvalue", "period", "lyapunov")
        known = [""] if whole else present if word == "invasion_rate" else list(model.traced.states.entries)
        if name and whole:
            raise InputError(f"--of {word} belongs to the whole community; leave out ':{name}'")
        if name and name not in known:
            raise InputError(f"in --of: {unknown_name('name', name, known, model.name)}")
        pairs += [(word, each) for each in ([name] if name else [each for each in known if each not in held])]

    def measure(model: "Model", params: Any) -> dict[str, Any]:
        words, values = {word for word, _ in pairs}, {}
        point = jaxeco.equilibrium(model, params, absent) if words & {"equilibrium", "eigenvalue"} else None
        orbit = jaxeco.attractor(model, params, absent) if words - set(_WORDS[:3]) else None
        value: Any
        for word, name in pairs:
            if word == "invasion_rate":
                value = jaxeco.invasion_rate(model, params, invader=name, absent=absent).rate
            elif point is not None and word in _WORDS[:3]:
                value = point.y if name else point.eigenvalues[0].real
            else:
                value = getattr(orbit, word)
            if isinstance(value, dict):
                value = model.traced.states.join(list(value.values()))[model.traced.states.entries.index(name)]
            values[f"{word}:{name}" if name else word] = value
        return values

    return measure


def _summary(dataset: "xr.Dataset", chosen: Chosen) -> Summary:
    import numpy as np

    from jaxeco.status import Status

    def of(one: "xr.Dataset") -> Summary:
        by_name = lambda key: dict(zip(one["parameter"].values.tolist(), one[key].values.T.tolist(), strict=True))
        codes = [Status(code) for code in np.unique(one["status"].values) if code]
        failures = [{"status": code.name.lower(), "meaning": code.meaning} for code in codes]
        return {"value": one["value"].values.tolist(), "failures": failures} | {
            key: by_name(key) for key in ("parameter_value", "derivative", "elasticity")
        }

    names = dataset["measure"].values.ravel().tolist()
    return {
        **request_of(dataset),
        "axes": {name: axis_summary(axis) for name, axis in chosen.overrides.axes.items()},
        "measures": {name: of(dataset.sel(measure=name) if len(names) > 1 else dataset) for name in names},
    }


def _lines(summary: Summary) -> list[str]:
    import numpy as np

    def shown(values: Any) -> str:
        known = np.ravel(values)[np.isfinite(np.ravel(values))] + 0
        return " to ".join(dict.fromkeys(f"{x:.6g}" for x in (known.min(), known.max()))) if known.size else "none"

    lines = [
        summary["model"],
        *species_lines(summary),
        *(axis_line(name, axis) for name, axis in summary["axes"].items()),
    ]
    for name, found in summary["measures"].items():
        size = lambda key, found=found: np.abs(np.nan_to_num(found["elasticity"][key], nan=np.inf)).max()
        ranked = sorted(found["elasticity"], key=size, reverse=True)
        rows = [
            (key, *(shown(found[x][key]) for x in ("parameter_value", "derivative", "elasticity"))) for key in ranked
        ]
        lines += ["", f"{name} = {shown(found['value'])}"]
        if np.isfinite(found["value"]).any():
            lines += table([("parameter", "value", "derivative", "elasticity"), *rows[:_MOST_ROWS]])
            lines += [f"  and {len(rows) - _MOST_ROWS} smaller; --out saves all"] * (len(rows) > _MOST_ROWS)
        for failure in found["failures"]:
            at_rest = name == "period" and failure["status"] == "not_finite"
            lines.append("  only a cycle has a period" if at_rest else f"  {failure['status']}: {failure['meaning']}")
    return lines


def _draw(ax: Any, dataset: "xr.Dataset", names: list[str]) -> None:
    """A panel for each of the first nine measures."""
    figure, names = ax.figure, names[:9]
    columns, rows = min(len(names), 3), -(-len(names) // 3)
    ax.remove()
    figure.set_size_inches(max(4 * columns, 6.4), 4.2 * rows)
    for i, name in enumerate(names, 1):
        jaxeco.plot.elasticities(dataset, name, ax=figure.add_subplot(rows, columns, i))
