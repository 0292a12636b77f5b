"""`jaxeco plot`: draw a saved result."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import jaxeco
from jaxeco.cli.assignments import Assignments, parse_assignments
from jaxeco.cli.axes import parse_number
from jaxeco.cli.options import FILE_PATH, overwrite_option
from jaxeco.cli.outputs import check_outputs, write_picture
from jaxeco.errors import InputError, unknown_name

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

# An unnamed axis that is longer than this is more likely a series than a list of species.
_MOST_ENTRIES = 14
# Relative. It lets an end of an axis be typed as it is printed, to six digits.
_END_MARGIN = 1e-5


@click.command("plot", short_help="Draw a saved result.")
@click.argument("file", type=click.Path(path_type=Path))
@click.argument("words", nargs=-1, metavar="[AXIS=VALUE]...")
@click.option(
    "--plot",
    "--out",
    "picture",
    type=FILE_PATH,
    metavar="FILE",
    help="The picture, as .png, .pdf or .svg.  [default: FILE with .png]",
)
@overwrite_option
@click.option("--invader", metavar="SPECIES", help="For a scan: draw this species' invasion rate.")
@click.option("--phase", nargs=2, metavar="X Y", help="For a simulation: draw state Y against state X.")
@click.option("--log/--linear", default=None, help="For a simulation or an ensemble: the vertical scale.")
@click.option("--show", metavar="NAME", help="For an ensemble, indices or sensitivities: what to draw.")
@click.option("--against", metavar="NAME", help="For an ensemble: the drawn value on the horizontal axis.")
def command(file: Path, words: tuple[str, ...], picture: Path | None, overwrite: bool, **options: Any) -> None:
    """Draw FILE, saved with --out: a scan as a map, a simulation as a time series, an ensemble as shares or bands.

    AXIS=VALUE fixes an axis at its nearest value.

    \b
      jaxeco plot scan.nc a1=200 --invader x2 --plot rate.pdf
    """
    assignments = parse_assignments(words)
    dataset = _select(jaxeco.load(file), assignments, file)
    dataset.encoding["source"] = file
    if (kind := _PICTURES.get(dataset.attrs.get("study", ""))) is None:
        known = ", ".join(dict.fromkeys(other.name for other in _PICTURES.values()))
        raise InputError(f"there is no picture for {file}: it holds none of these: {known}")
    given = {name: value for name, value in options.items() if value is not None}
    if unused := [name for name in given if name not in kind.options]:
        flag = "--log or --linear" if unused[0] == "log" else f"--{unused[0]}"
        takers = dict.fromkeys(other.name for other in _PICTURES.values() if unused[0] in other.options)
        raise InputError(f"{flag} is for {' or '.join(takers)}, and {file} holds {kind.name}")
    free = [name for name in _axes(dataset) if dataset.sizes[name] > 1]
    if kind.draw is _draw_scan and len(free) > 2:
        example = " ".join(f"{name}={dataset[name].values[0]:g}" for name in free[2:])
        raise InputError(f"a map shows one or two axes, and {file} has {len(free)}; fix the others: {example}")
    picture = picture or file.with_suffix(".png")
    check_outputs(None, picture, overwrite)
    write_picture(lambda ax: kind.draw(dataset, ax, **given), picture, overwrite)
    for name in assignments:
        click.echo(f"{name} = {dataset[name].item():.10g}")
    click.echo(f"Wrote {picture}")


def _draw_scan(dataset: "xr.Dataset", ax: "Axes", invader: str | None = None) -> "Axes":
    if invader is not None:
        return jaxeco.plot.invasion_map(dataset, invader, ax=ax)
    return jaxeco.plot.outcome_map(dataset, ax=ax)


def _draw_runs(
    dataset: "xr.Dataset", ax: "Axes", phase: tuple[str, str] | None = None, log: bool | None = None
) -> "Axes":
    if phase:
        return jaxeco.plot.phase_portrait(dataset, *phase, log=bool(log), ax=ax)
    return jaxeco.plot.time_series(dataset, log=log, ax=ax)


def _draw_fit(dataset: "xr.Dataset", ax: "Axes") -> object:
    return jaxeco.plot.fit_overview(jaxeco.load_fit(dataset.encoding["source"]), figure=ax.get_figure(root=True))


def draw_ensemble(
    dataset: "xr.Dataset", ax: "Axes", show: str | None = None, against: str | None = None, log: bool | None = None
) -> "Axes":
    """By default the first variable: codes as shares, a series as bands over time, and a number against a draw."""
    from jaxeco.plot.members import drawn_names

    names = [str(name) for name, x in dataset.items() if x.dtype.kind == "f" or "flag_meanings" in x.attrs]
    if show is not None and show not in names:
        raise InputError(unknown_name("variable", show, names, "the ensemble"))
    variable = dataset[show or names[0]]
    drawn = drawn_names(dataset)
    if "flag_meanings" in variable.attrs:
        against = against or (drawn[0] if len(drawn) == 1 else None)
        return jaxeco.plot.outcome_shares(dataset, str(variable.name), against=against, ax=ax)
    is_series = "time" in variable.dims or (variable.ndim == 2 and variable.shape[1] > _MOST_ENTRIES)
    against = against or (drawn[0] if drawn and not is_series else None)
    return jaxeco.plot.quantile_bands(dataset, show, against=against, log=log, ax=ax)


class _PictureKind(NamedTuple):
    name: str  # Of the kind of result, in messages.
    draw: Callable[..., object]  # Takes the Dataset, the Axes and any of the options.
    options: tuple[str, ...]


_INDICES = _PictureKind("indices", lambda data, ax, show=None: jaxeco.plot.indices(data, show, ax=ax), ("show",))
_PICTURES = {
    "scan": _PictureKind("a scan", _draw_scan, ("invader",)),
    "simulate": _PictureKind("a simulation", _draw_runs, ("phase", "log")),
    "ensemble": _PictureKind("an ensemble", draw_ensemble, ("show", "against", "log")),
    "sobol_indices": _INDICES,
    "screening": _INDICES,
    "sensitivity": _PictureKind(
        "sensitivities", lambda data, ax, show=None: jaxeco.plot.elasticities(data, show, ax=ax), ("show",)
    ),
    "boundary": _PictureKind("a boundary", lambda data, ax: jaxeco.plot.boundary(data, ax=ax), ()),
    "fit": _PictureKind("a fit", _draw_fit, ()),
}


def _axes(dataset: "xr.Dataset") -> list[str]:
    on_grid = dataset.attrs.get("study") in ("scan", "simulate") and "status" in dataset
    return [str(dim) for dim in dataset["status"].dims] if on_grid else []


def _select(dataset: "xr.Dataset", assignments: Assignments, file: Path) -> "xr.Dataset":
    axes = _axes(dataset)
    for name, text in assignments.items():
        if name not in axes:
            raise InputError(unknown_name("axis", name, axes, str(file)))
        if not isinstance(text, str):
            raise InputError(f"give {name} one value, at which to cut through {file}")
        value, grid = parse_number(text, f"{name}={text}"), dataset[name].values
        low, high = grid.min(), grid.max()
        if not low - _END_MARGIN * abs(low) <= value <= high + _END_MARGIN * abs(high):
            raise InputError(f"{name}={text} is outside {file}, which covers {low:g} to {high:g}")
        dataset = dataset.isel({name: abs(grid - value).argmin()})
    return dataset
