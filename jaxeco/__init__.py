"""Batched, differentiable answers to whether species coexist."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxeco import moved, runtime
from jaxeco.errors import InputError

__version__ = "0.1.0"

runtime.configure()
moved.keep_former_modules()

if TYPE_CHECKING:
    from jaxeco import draws, measures, mechanisms, models, noise, plot
    from jaxeco.ensembles.ensemble import ensemble
    from jaxeco.ensembles.global_sensitivity import screening, sobol_indices
    from jaxeco.ensembles.sensitivities import sensitivity
    from jaxeco.fitting import compare_fits, fit, load_fit, log_likelihood
    from jaxeco.questions import attractor, equilibrium, extinction_risk, invasion_rate, invasion_threshold, simulate
    from jaxeco.status import Kind, Status
    from jaxeco.storage import load, save
    from jaxeco.studies import scan
    from jaxeco.studies.communities.alternatives import all_attractors, all_equilibria
    from jaxeco.studies.communities.invasion_graphs import invasion_graph
    from jaxeco.studies.curves.boundaries import boundary
    from jaxeco.studies.curves.diagrams import bifurcations
    from jaxeco.system import Model, Pulse, Series, ThresholdStage

# Names load on first use: importing JAX, xarray and matplotlib takes seconds.
_HOMES = {
    "Kind": "status",
    "Model": "system",
    "Pulse": "system",
    "Series": "system",
    "Status": "status",
    "ThresholdStage": "system",
    "attractor": "questions",
    "equilibrium": "questions",
    "extinction_risk": "questions",
    "invasion_rate": "questions",
    "invasion_threshold": "questions",
    "simulate": "questions",
    "all_attractors": "studies.communities.alternatives",
    "all_equilibria": "studies.communities.alternatives",
    "bifurcations": "studies.curves.diagrams",
    "boundary": "studies.curves.boundaries",
    "invasion_graph": "studies.communities.invasion_graphs",
    "sensitivity": "ensembles.sensitivities",
    "scan": "studies",
    "ensemble": "ensembles.ensemble",
    "sobol_indices": "ensembles.global_sensitivity",
    "screening": "ensembles.global_sensitivity",
    "compare_fits": "fitting",
    "fit": "fitting",
    "load_fit": "fitting",
    "log_likelihood": "fitting",
    "load": "storage",
    "save": "storage",
}

__all__ = [
    "InputError",
    "Kind",
    "Model",
    "Pulse",
    "Series",
    "Status",
    "ThresholdStage",
    "all_attractors",
    "all_equilibria",
    "attractor",
    "bifurcations",
    "boundary",
    "compare_fits",
    "draws",
    "ensemble",
    "equilibrium",
    "extinction_risk",
    "fit",
    "invasion_graph",
    "invasion_rate",
    "invasion_threshold",
    "load",
    "load_fit",
    "log_likelihood",
    "measures",
    "mechanisms",
    "models",
    "noise",
    "plot",
    "save",
    "scan",
    "screening",
    "sensitivity",
    "simulate",
    "sobol_indices",
]


def __getattr__(name: str) -> Any:
    if name in ("draws", "measures", "mechanisms", "models", "noise", "plot"):
        return importlib.import_module(f"jaxeco.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxeco.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxeco' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
