"""`jaxeco report`: a first look at a model, as one web page."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

from jaxeco.cli.commands.analyses import inquiry_for
from jaxeco.cli.options import FILE_PATH, MODEL_HELP, duration_option, overwrite_option, seed_option
from jaxeco.cli.report import page
from jaxeco.cli.report.parts import FirstLook
from jaxeco.cli.summary import print_json
from jaxeco.errors import InputError

HELP = f"""Write one web page on MODEL: a run, its attractors, who invades whom, what that hinges on, and why.

{MODEL_HELP}
One or two axes add a map. The page needs no network.

\b
  jaxeco report hsu_hubbell_waltman K=50:2500:60 a1=10:490:60
"""


@click.command("report", help=HELP, short_help="Write a first look at a model as a web page.")
@click.argument("model")
@click.argument("words", nargs=-1, metavar="[NAME=VALUE]...")
@click.option("--out", type=FILE_PATH, metavar="FILE", default="report.html", show_default=True, help="The page.")
@overwrite_option
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
@seed_option
@duration_option
def command(model: str, words: tuple[str, ...], out: Path, overwrite: bool, as_json: bool, **options: Any) -> None:
    from jaxeco.storage.atomic import check_target, staged

    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the report is a web page, so its name must end in .html, unlike {out}")
    check_target(out, overwrite=overwrite, flag="--overwrite")
    with redirect_stdout(sys.stderr):  # A model's own prints must not end up in the summary.
        inquiry = inquiry_for(model, words, options)
        look = FirstLook(inquiry)
        sections = look.sections(lambda title: click.echo(f"{title}...", err=True))
    with staged(out, overwrite=overwrite) as scratch:
        scratch.write_text(page.html(inquiry.chosen.model.name, look.verdict, sections), encoding="utf-8")
    if as_json:
        print_json({"verdict": look.verdict, "doubts": look.doubts, "left_out": look.left_out, "files": [str(out)]})
    else:
        click.echo("\n".join(filter(None, [look.verdict, f"Wrote {out}"])))
