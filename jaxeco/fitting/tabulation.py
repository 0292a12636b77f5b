"""Lay the end of a search out under the model's own names."""

from typing import Any

import numpy as np
import pandas as pd

from jaxeco.fitting import records
from jaxeco.fitting.optimise.multistart import Optima
from jaxeco.fitting.problem.settings import Settings
from jaxeco.fitting.result import Fit
from jaxeco.fitting.uncertainty import bands, diagnostics
from jaxeco.fitting.uncertainty.covariance import Estimate
from jaxeco.studies.provenance import provenance
from jaxeco.tables.counts import Counts


def fit_of(estimate: Estimate, optima: Optima, counts: Counts, settings: Settings, seed: int) -> Fit:
    problem, u = estimate.problem, estimate.u
    model, design, unknowns, noise = problem.model, problem.design, problem.unknowns, problem.noise
    errors = estimate.spread * np.abs(unknowns.coordinates.slopes(u))
    values, stderr = _by_name(estimate, errors)
    index, (low, high) = pd.Index(unknowns.names, name="name"), estimate.interval(0.95)
    estimates = {"estimate": unknowns.coordinates.values(u), "stderr": errors, "low": low, "high": high}
    table = _optima(optima)
    record = {
        "provenance": provenance("fit", model, values, (), problem.rtol, problem.atol),
        "counts": records.record_counts(counts),
        "settings": records.plain(settings._asdict()),
        "seed": seed,
        "starts": optima.tried,
        "failed_starts": optima.failed,
        "most_steps": problem.most_steps,
        "cost": estimate.cost,
    }
    return Fit(
        params={name: values[name] for name in model.params},
        y0={name: values[name] for name in model.states if name in values},
        stderr=stderr,
        sum_of_squares=float(table["sum_of_squares"].iloc[0]),
        converged=bool(optima.found.converged[0]),
        errors=noise.family,
        sigma={} if noise.family == "poisson" else dict(zip(noise.names, estimate.sigma.tolist(), strict=True)),
        log_likelihood=float(table["log_likelihood"].iloc[0]),
        aic=float(2 * (u.size + len(noise.estimated) - table["log_likelihood"].iloc[0])),
        experiments=list(design.experiments),
        notes=[*counts.notes, *diagnostics.rules_applied(estimate)],
        warnings=list(diagnostics.doubts(estimate, optima, settings.signed)),
        estimates=pd.DataFrame(estimates, index),
        correlation=pd.DataFrame(estimate.correlation, index, list(index)),
        residuals=_residuals(estimate),
        optima=table,
        _curves=bands.curves(estimate, None, 0.95),
        _record=record,
        _estimate=estimate,
    )


def _by_name(estimate: Estimate, errors: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
    """Values and standard errors, with an axis of experiments where those differ."""
    model, unknowns = estimate.problem.model, estimate.problem.unknowns
    layout, source = unknowns.layout, unknowns.source
    scripted = model.traced.equations.form.scripted & ~unknowns.overridden.any(axis=0)
    skipped = np.append(
        np.zeros(model.traced.params.size, bool), scripted | model.traced.states.mask(model.traced.derived)
    )
    flat = unknowns.values(estimate.u), np.where(source < 0, 0, errors[source]), source
    values, stderr = {}, {}
    for name, part, value, error, own in zip(layout.names, layout.slices, *map(layout.split, flat), strict=True):
        if (value == value[0]).all() and (own == own[0]).all():
            value, error = (x[0] if x.ndim > 1 else float(x[0]) for x in (value, error))
        if not skipped[part].any():
            values[name] = value
        if (own >= 0).any():
            stderr[name] = error
    return values, stderr


def _residuals(estimate: Estimate) -> pd.DataFrame:
    design, noise = estimate.problem.design, estimate.problem.noise
    columns = {
        "experiment": np.array(design.experiments)[design.experiment],
        "observable": np.array([observable.name for observable in design.observables])[design.observable],
        "time": design.time,
        "observed": design.values,
        "predicted": np.exp(estimate.predicted) if noise.logged else estimate.predicted,
        "residual": noise.residuals(estimate.predicted, design.values, estimate.likeliest),
    }
    return pd.DataFrame(columns)


def _optima(optima: Optima) -> pd.DataFrame:
    problem, found = optima.problem, optima.found
    noise, observed, predicted = problem.noise, problem.design.values, problem.predict(found.u)[0]
    sigma = noise.likeliest(predicted, observed, floor=problem.floor)
    columns = {
        "sum_of_squares": np.sum(noise.residuals(predicted, observed, sigma) ** 2, axis=1),
        "log_likelihood": np.sum(noise.log_density(predicted, observed, sigma), axis=1),
        "starts": optima.starts,
        "converged": found.converged,
    }
    names = [name + "_" * (name in columns) for name in problem.unknowns.names]
    return pd.DataFrame(columns | dict(zip(names, problem.unknowns.coordinates.values(found.u).T, strict=True)))
