"""`Fit`: what `fit` returns, and what can be asked of it afterwards."""

import json
import os
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxeco.errors import InputError, inferred_species
from jaxeco.fitting import records
from jaxeco.fitting.problem.settings import NameOrNames
from jaxeco.fitting.uncertainty import bands, profiles, resampling
from jaxeco.fitting.uncertainty.covariance import Estimate
from jaxeco.fitting.uncertainty.draws import Draws
from jaxeco.fitting.uncertainty.posterior import sample_posterior
from jaxeco.storage import save

_RESIDUALS = {"lognormal": "log residuals", "normal": "residuals"}
_SHOWN_OPTIMA = 5
_WIDTH = 110


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best fit of a model to a table. Printing it gives the summary.

    With several experiments, a value that differs between them has a first axis in the order of `experiments`, so
    `simulate(model, fit.params, y0=fit.y0, t=...)` runs them all. In the tables it is named `name@experiment`.
    """

    params: dict[str, Any]  # free and fixed
    y0: dict[str, Any]
    stderr: dict[str, Any]  # of what is free; infinite where the data do not determine it
    sum_of_squares: float  # of the log residuals; of plain ones for normal errors, of deviance residuals for counts
    converged: bool
    errors: str
    sigma: dict[str, float]
    log_likelihood: float
    aic: float
    experiments: list[str]
    notes: list[str]  # how the table was read, and which rules were applied
    warnings: list[str]
    estimates: pd.DataFrame  # estimate, stderr, and the 95% interval from low to high
    correlation: pd.DataFrame
    residuals: pd.DataFrame  # a row per observation
    optima: pd.DataFrame  # the distinct local optima, best first
    _curves: pd.DataFrame  # what `predict()` gives, kept so that a saved fit can be drawn without its model
    _record: records.FitRecord
    _estimate: Estimate | None  # None for a fit that was opened without its model

    def _estimate_for(self, what: str) -> Estimate:
        if self._estimate is None:
            raise InputError(f"{what} needs the model, which a file does not hold; open it with load_fit(path, model)")
        return self._estimate

    def summary(self) -> str:
        """The estimates, the quality of the fit, the other optima and the warnings, as text."""
        sections = [
            [_heading(self), *_paragraphs(_notes(self), "  ")],
            _table(_rounded_estimates(self)),
            [*_paragraphs([*_fixed_values(self), _quality(self)], ""), *_search(self)],
            _paragraphs(self.warnings, "Warning: "),
        ]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)

    def __repr__(self) -> str:
        return self.summary()

    def predict(self, t: ArrayLike | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each fitted series at the times `t`, by default over the span of its data.

        The curve is `predicted`, within `low` and `high`; a new observation should lie within `observed_low` and
        `observed_high`. The bands come from the standard errors.
        """
        if t is None and level == 0.95:
            return self._curves.copy()
        return bands.curves(self._estimate_for("predict"), t, level)

    def profile(self, names: NameOrNames = None, *, level: float = 0.95) -> profiles.Profiles:
        """Profile likelihoods of some free values, by default all, and the intervals that they give."""
        return profiles.profile(self._estimate_for("profile"), names, level)

    def sample(self, count: int = 1000, *, seed: int = 0) -> Draws:
        """Draws from the standard errors and correlations: instant, and sound where those errors are small."""
        return resampling.normal_draws(self._estimate_for("sample"), count, seed)

    def bootstrap(self, count: int = 1000, *, seed: int = 0, progress: bool | None = None) -> Draws:
        """The estimates from `count` data sets simulated from this fit, refitted as a batch."""
        return resampling.bootstrap(self._estimate_for("bootstrap"), count, seed, progress)

    def posterior(
        self, count: int = 1000, *, chains: int = 4, warmup: int = 500, seed: int = 0, progress: bool | None = None
    ) -> Draws:
        """`count` posterior draws from each chain, by BlackJAX's NUTS. It needs `pip install "jaxeco[bayes]"`."""
        priors = self._record["settings"]["priors"]
        return sample_posterior(self._estimate_for("posterior"), priors, count, chains, warmup, seed, progress)

    def to_dataset(self) -> xr.Dataset:
        """The estimates along `parameter`, with all else that `load_fit` needs in the attributes."""
        return records.to_dataset(vars(self))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit as `.csv`, `.nc` or `.zarr`, for `load_fit`."""
        save(self, path, overwrite=overwrite)


def record_of(fit: Fit) -> records.FitRecord:
    """How the fit was made, for the command line and the pictures."""
    return fit._record


def _heading(fit: Fit) -> str:
    experiments = f" in {len(fit.experiments)} experiments" if len(fit.experiments) > 1 else ""
    model = fit._record["provenance"]["model"]
    return f"{model} fitted to {len(fit.residuals)} values{experiments}, with {fit.errors} errors"


def _notes(fit: Fit) -> list[str]:
    provenance = fit._record["provenance"]
    if provenance.get("species_given") == "no":
        return [inferred_species(json.loads(provenance["species"])), *fit.notes]
    return fit.notes


def _rounded_estimates(fit: Fit) -> pd.DataFrame:
    digits = {"stderr": 3, "low": 4, "high": 4}
    rounded = {name: fit.estimates[name].map(f"{{:.{count}g}}".format) for name, count in digits.items()}
    return fit.estimates.assign(**rounded).rename(columns={"low": "95% from", "high": "to"})


def _fixed_values(fit: Fit) -> list[str]:
    fixed = [
        name if np.ndim(value) else f"{name} = {value:.6g}"
        for name, value in (fit.params | fit.y0).items()
        if name not in fit.stderr
    ]
    return [f"Fixed: {', '.join(fixed)}."] if fixed else []


def _quality(fit: Fit) -> str:
    parts = [
        f"Sum of squared {_RESIDUALS.get(fit.errors, 'deviance residuals')} {fit.sum_of_squares:.7g}",
        *(f"{name} {value:.4g}" for name, value in fit.sigma.items()),
        f"log likelihood {fit.log_likelihood:.2f}",
        f"AIC {fit.aic:.2f}.",
    ]
    return ", ".join(parts)


def _search(fit: Fit) -> list[str]:
    tried, failed = fit._record["starts"], fit._record["failed_starts"]
    reached = fit.optima["starts"].iloc[0]
    line = "Converged. " if fit.converged else "NOT converged. "
    line += f"{reached} of {tried} starts ended here" if reached else f"Found by searching on from {tried} starts"
    line += f", and {failed} could not be run." if failed else "."
    if len(fit.optima) == 1:
        return [line]
    best = fit.optima[["sum_of_squares", "log_likelihood", "starts", "converged"]].head(_SHOWN_OPTIMA)
    return [f"{line} The best of the optima:", "", *_table(best, index=False)]


def _table(table: pd.DataFrame, index: bool = True) -> list[str]:
    text = table.rename_axis(None).to_string(float_format="{:.6g}".format, index=index, col_space=10)
    return ["  " + line.rstrip() for line in text.splitlines()]


def _paragraphs(texts: list[str], opening: str) -> list[str]:
    return [textwrap.fill(text, _WIDTH, initial_indent=opening, subsequent_indent="  ") for text in texts]
