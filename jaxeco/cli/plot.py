"""`jaxeco plot`: draw a saved result."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

import jaxeco
from jaxeco.cli.assignments import Assignments, parse_assignments
from jaxeco.cli.axes import parse_number
from jaxeco.cli.options import overwrite_option
from jaxeco.cli.outputs import check_outputs, write_picture
from jaxeco.errors import InputError, unknown_name

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


@click.command("plot", short_help="Draw a saved result.")
@click.argument("file", type=click.Path(path_type=Path))
@click.argument("words", nargs=-1, metavar="[AXIS=VALUE]...")
@click.option(
    "--plot",
    "--out",
    "picture",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="The picture, as .png, .pdf or .svg.  [default: FILE with .png]",
)
@overwrite_option
@click.option("--invader", metavar="SPECIES", help="For a scan: draw this species' invasion rate.")
@click.option("--phase", nargs=2, metavar="X Y", help="For a simulation: draw state Y against state X.")
@click.option("--log/--linear", default=None, help="For a simulation: the scale of abundances.")
def command(
    file: Path,
    words: tuple[str, ...],
    picture: Path | None,
    overwrite: bool,
    invader: str | None,
    phase: tuple[str, str] | None,
    log: bool | None,
) -> None:
    """Draw FILE, saved with --out: a scan as a map of outcomes, a simulation as a time series.

    AXIS=VALUE fixes an axis at its nearest value.

    \b
      jaxeco plot scan.nc a1=200 --invader x2 --plot rate.pdf
    """
    assignments = parse_assignments(words)
    dataset = _select(jaxeco.load(file), assignments, file)
    study = dataset.attrs.get("study")
    if study not in ("scan", "simulate"):
        raise InputError(f"{file} holds neither a scan nor a simulation, so there is no picture for it")
    if study == "simulate" and invader is not None:
        raise InputError(f"--invader is for a scan, and {file} holds a simulation")
    if study == "scan" and (phase or log is not None):
        raise InputError(f"--phase, --log and --linear are for a simulation, and {file} holds a scan")
    if study == "scan" and len(free := [name for name in _axes(dataset) if dataset.sizes[name] > 1]) > 2:
        example = " ".join(f"{name}={dataset[name].values[0]:g}" for name in free[2:])
        raise InputError(f"a map shows one or two axes, and {file} has {len(free)}; fix the others: {example}")
    picture = picture or file.with_suffix(".png")
    check_outputs(None, picture, overwrite)

    def draw(ax: "Axes") -> "Axes":
        if invader is not None:
            return jaxeco.plot.invasion_map(dataset, invader, ax=ax)
        if study == "scan":
            return jaxeco.plot.outcome_map(dataset, ax=ax)
        if phase:
            return jaxeco.plot.phase_portrait(dataset, *phase, log=bool(log), ax=ax)
        return jaxeco.plot.time_series(dataset, log=log, ax=ax)

    write_picture(draw, picture, overwrite)
    for name in assignments:
        click.echo(f"{name} = {dataset[name].item():.10g}")
    click.echo(f"Wrote {picture}")


def _axes(dataset: "xr.Dataset") -> list[str]:
    return [str(dim) for dim in dataset["status"].dims] if "status" in dataset else []


def _select(dataset: "xr.Dataset", assignments: Assignments, file: Path) -> "xr.Dataset":
    axes = _axes(dataset)
    for name, text in assignments.items():
        if name not in axes:
            raise InputError(unknown_name("axis", name, axes, str(file)))
        if not isinstance(text, str):
            raise InputError(f"give {name} one value, at which to cut through {file}")
        value, grid = parse_number(text, f"{name}={text}"), dataset[name].values
        # The margin lets an end of the axis be typed as it is printed, to six digits.
        if not grid.min() - 1e-5 * abs(grid.min()) <= value <= grid.max() + 1e-5 * abs(grid.max()):
            raise InputError(f"{name}={text} is outside {file}, which covers {grid.min():g} to {grid.max():g}")
        dataset = dataset.isel({name: abs(grid - value).argmin()})
    return dataset
