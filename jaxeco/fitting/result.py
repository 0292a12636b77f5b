"""`Fit`: what `fit` returns, and what can be asked of it afterwards."""

import os
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from jaxeco.errors import InputError
from jaxeco.fitting import records, report
from jaxeco.fitting.uncertainty import bands, profiles, resampling
from jaxeco.fitting.uncertainty.covariance import Estimate
from jaxeco.fitting.uncertainty.draws import Draws
from jaxeco.fitting.uncertainty.posterior import sample_posterior
from jaxeco.storage import save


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
    _curves: pd.DataFrame
    _record: dict[str, Any]  # the table, the settings and the provenance
    _estimate: Estimate | None

    def _live(self, what: str) -> Estimate:
        if self._estimate is None:
            raise InputError(f"{what} needs the model, which a file does not hold; open it with load_fit(path, model)")
        return self._estimate

    def summary(self) -> str:
        """The estimates, the quality of the fit, the other optima and the warnings, as text."""
        return report.summary(self)

    def __repr__(self) -> str:
        return self.summary()

    def predict(self, t: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each fitted series at the times `t`, by default over the span of its data.

        The curve is `predicted`, within `low` and `high`; a new observation should lie within `observed_low` and
        `observed_high`. The bands come from the standard errors.
        """
        if t is None and level == 0.95:
            return self._curves.copy()
        return bands.curves(self._live("predict"), t, level)

    def profile(self, names: Any = None, *, level: float = 0.95) -> profiles.Profiles:
        """Profile likelihoods of some free values, by default all, and the intervals that they give."""
        return profiles.profile(self._live("profile"), names, level)

    def sample(self, count: int = 1000, *, seed: int = 0) -> Draws:
        """Draws from the standard errors and correlations: instant, and sound where those errors are small."""
        return resampling.normal_draws(self._live("sample"), count, seed)

    def bootstrap(self, count: int = 1000, *, seed: int = 0, progress: bool | None = None) -> Draws:
        """The estimates from `count` data sets simulated from this fit, refitted as a batch."""
        return resampling.bootstrap(self._live("bootstrap"), count, seed, progress)

    def posterior(
        self, count: int = 1000, *, chains: int = 4, warmup: int = 500, seed: int = 0, progress: bool | None = None
    ) -> Draws:
        """`count` posterior draws from each chain, by BlackJAX's NUTS. It needs `pip install "jaxeco[bayes]"`."""
        return sample_posterior(
            self._live("posterior"), self._record["settings"]["priors"], count, chains, warmup, seed, progress
        )

    def to_dataset(self) -> xr.Dataset:
        """The estimates along `parameter`, with all else that `load_fit` needs in the attributes."""
        return records.to_dataset(self)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit as `.csv`, `.nc` or `.zarr`, for `load_fit`."""
        save(self, path, overwrite=overwrite)
