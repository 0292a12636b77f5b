"""Batched, differentiable answers to whether species coexist."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxeco import runtime
from jaxeco.errors import InputError

__version__ = "0.1.0"

runtime.configure()

if TYPE_CHECKING:
    from jaxeco import draws, measures, mechanisms, models, plot
    from jaxeco.fitting import fit, load_fit, log_likelihood
    from jaxeco.questions import attractor, equilibrium, invasion_rate, invasion_threshold, simulate
    from jaxeco.status import Kind, Status
    from jaxeco.storage import load, save
    from jaxeco.studies import scan
    from jaxeco.studies.alternatives import all_attractors, all_equilibria
    from jaxeco.studies.boundaries import boundary
    from jaxeco.studies.diagrams import bifurcations
    from jaxeco.studies.ensembles import ensemble
    from jaxeco.studies.global_sensitivity import screening, sobol_indices
    from jaxeco.studies.invasion_graphs import invasion_graph
    from jaxeco.studies.sensitivities import sensitivity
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
    "invasion_rate": "questions",
    "invasion_threshold": "questions",
    "simulate": "questions",
    "all_attractors": "studies.alternatives",
    "all_equilibria": "studies.alternatives",
    "bifurcations": "studies.diagrams",
    "boundary": "studies.boundaries",
    "invasion_graph": "studies.invasion_graphs",
    "sensitivity": "studies.sensitivities",
    "scan": "studies",
    "ensemble": "studies.ensembles",
    "sobol_indices": "studies.global_sensitivity",
    "screening": "studies.global_sensitivity",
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
    "draws",
    "ensemble",
    "equilibrium",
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
    "plot",
    "save",
    "scan",
    "screening",
    "sensitivity",
    "simulate",
    "sobol_indices",
]


def __getattr__(name: str) -> Any:
    if name in ("draws", "measures", "mechanisms", "models", "plot"):
        return importlib.import_module(f"jaxeco.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxeco.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxeco' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
