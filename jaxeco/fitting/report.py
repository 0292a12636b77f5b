"""A fit in words."""

import json
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxeco.errors import inferred_species

if TYPE_CHECKING:
    from jaxeco.fitting.result import Fit

_RESIDUALS = {"lognormal": "log residuals", "normal": "residuals"}
_SHOWN_OPTIMA = 5
_WIDTH = 110


def _table(table: pd.DataFrame, index: bool = True) -> list[str]:
    text = table.rename_axis(None).to_string(float_format="{:.6g}".format, index=index, col_space=10)
    return ["  " + line.rstrip() for line in text.splitlines()]


def _paragraphs(texts: list[str], opening: str) -> list[str]:
    return [textwrap.fill(text, _WIDTH, initial_indent=opening, subsequent_indent="  ") for text in texts]


def summary(fit: "Fit") -> str:
    record, count = fit._record, len(fit.experiments)
    heading = f"{record['provenance']['model']} fitted to {len(fit.residuals)} values"
    heading += f"{f' in {count} experiments' * (count > 1)}, with {fit.errors} errors"
    rounded = lambda values, digits: values.map(f"{{:.{digits}g}}".format)
    table = fit.estimates.assign(**{name: rounded(fit.estimates[name], 4) for name in ("low", "high")})
    table = table.assign(stderr=rounded(table["stderr"], 3)).rename(columns={"low": "95% from", "high": "to"})
    fixed = [
        f"{name} = {value:.6g}" if not np.ndim(value) else name
        for name, value in (fit.params | fit.y0).items()
        if name not in fit.stderr
    ]
    quality = [f"Sum of squared {_RESIDUALS.get(fit.errors, 'deviance residuals')} {fit.sum_of_squares:.7g}"]
    quality += [f"{name} {value:.4g}" for name, value in fit.sigma.items()]
    quality += [f"log likelihood {fit.log_likelihood:.2f}", f"AIC {fit.aic:.2f}."]
    facts = [f"Fixed: {', '.join(fixed)}."] * bool(fixed) + [", ".join(quality)]
    origin = record["provenance"]
    species = [inferred_species(json.loads(origin["species"]))] if origin.get("species_given") == "no" else []
    lines = [
        heading,
        *_paragraphs([*species, *fit.notes], "  "),
        "",
        *_table(table),
        "",
        *_paragraphs(facts, ""),
        *_search(fit),
    ]
    return "\n".join(lines + [""] * bool(fit.warnings) + _paragraphs(fit.warnings, "Warning: "))


def _search(fit: "Fit") -> list[str]:
    tried, failed, reached = fit._record["starts"], fit._record["failed_starts"], fit.optima["starts"].iloc[0]
    line = "Converged. " if fit.converged else "NOT converged. "
    line += f"{reached} of {tried} starts ended here" if reached else f"Found by searching on from {tried} starts"
    line += f", and {failed} could not be run." if failed else "."
    if len(fit.optima) == 1:
        return [line]
    return [f"{line} The best of the optima:", "", *_table(fit.optima.iloc[:_SHOWN_OPTIMA, :4], index=False)]
