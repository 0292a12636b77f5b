"""`compare_fits`: several fits of the same data, ranked by AIC."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxeco.errors import InputError
from jaxeco.fitting.result import Fit, record_of

# Likelihoods compare only if they are densities, or probabilities, of the same thing.
_MEASURES = {"lognormal": "amounts", "normal": "amounts", "poisson": "whole counts", "negbin": "whole counts"}


def compare_fits(*fits: Fit | Iterable[Fit] | Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same data by AIC, best first.

    Args:
        fits: the fits, or one list of them, or a dict of name -> fit. By default each has its model's name.

    Returns:
        A row per fit: the number of `parameters` that AIC charges for, `log_likelihood`, `aic`, `delta_aic` from the
        best, Akaike's `weight`, and `converged`. The weights add up to 1, and say nothing of models that were not
        tried.
    """
    named = _named(fits)
    _check_comparable(named)
    rows = {
        name: (round(fit.aic / 2 + fit.log_likelihood, 6), fit.log_likelihood, fit.aic) for name, fit in named.items()
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["parameters", "log_likelihood", "aic"]).rename_axis("fit")
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table = table.assign(weight=support / support.sum(), converged=[fit.converged for fit in named.values()])
    for name, fit in named.items():
        if not fit.converged:
            warnings.warn(f"{name!r} did not converge, so its AIC may be too high", stacklevel=2)
        if record_of(fit)["settings"]["priors"]:
            warnings.warn(f"{name!r} has priors, so its likelihood is not the greatest, as AIC assumes", stacklevel=2)
    return table.sort_values("aic", kind="stable")


def _named(given: tuple[object, ...]) -> dict[str, Fit]:
    items = given[0] if len(given) == 1 and isinstance(given[0], Iterable) else given
    listed = list(items.values() if isinstance(items, Mapping) else items)
    if len(fits := [fit for fit in listed if isinstance(fit, Fit)]) < max(len(listed), 2):
        raise InputError("compare_fits takes two or more results of fit, or a list or a dict of them")
    if isinstance(items, Mapping):
        return dict(zip(map(str, items), fits, strict=True))
    names = [record_of(fit)["provenance"]["model"] for fit in fits]
    uses = Counter(names)
    return {
        name if uses[name] == 1 else f"{name} {i}": fit
        for i, (name, fit) in enumerate(zip(names, fits, strict=True), 1)
    }


def _check_comparable(named: Mapping[str, Fit]) -> None:
    (first_name, first), *others = named.items()
    for name, fit in others:
        pair = f"{first_name!r} and {name!r}"
        measures = [_MEASURES.get(each.errors, "shares") for each in (first, fit)]
        if measures[0] != measures[1]:
            raise InputError(
                f"{pair} take the data as {' and as '.join(measures)}, whose likelihoods do not compare; "
                "fit both with the same errors"
            )
        values = [np.sort(each.residuals["observed"].to_numpy(float)) for each in (first, fit)]
        if values[0].shape != values[1].shape or not np.allclose(values[0], values[1], rtol=1e-12, atol=0):
            raise InputError(
                f"{pair} were fitted to different data, of {values[0].size} and {values[1].size} values; "
                "AIC compares only fits of the same values, with the same species absent"
            )
        if {first.errors, fit.errors} == {"lognormal", "normal"} and (values[0] == 0).any():
            raise InputError(
                f"{pair} treat zeros differently, since a zero has no lognormal density; fit both with the same errors"
            )
