"""The modules in which public names used to live. Pickles and old imports still name them."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

# Below `jaxeco`: each former module, and those that now hold its names.
MOVED = {
    "io": ["storage"],
    "io.results": ["storage.results"],
    "model": ["system", "status"],
    "model.domains": ["system.domains"],
    "model.model": ["system.model"],
    "model.pulses": ["system.pulses"],
    "model.schedules": ["system.schedules"],
    "model.series": ["system.series"],
    "model.status": ["status"],
    "model.thresholds": ["system.threshold_stage"],
    "fitting.draws": ["fitting.uncertainty.draws"],
    "fitting.profiles": ["fitting.uncertainty.profiles"],
    "fitting.storage": ["fitting.saved"],
    "studies.alternatives": ["studies.communities.alternatives"],
    "studies.boundaries": ["studies.curves.boundaries"],
    "studies.diagrams": ["studies.curves.diagrams"],
    "studies.distributions": ["ensembles.distributions"],
    "studies.ensembles": ["ensembles.ensemble"],
    "studies.global_sensitivity": ["ensembles.global_sensitivity"],
    "studies.invasion_graphs": ["studies.communities.invasion_graphs"],
    "studies.scanning": ["studies.communities.scanning"],
    "studies.sensitivities": ["ensembles.sensitivities"],
}


class _FormerModules:
    """A finder and its loader. Their base classes in `importlib.abc` would add to every start-up."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, former = name.partition(".")
        if package != "jaxeco" or former not in MOVED:
            return None
        return ModuleSpec(name, self, is_package="." not in former)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an ordinary module."""

    def exec_module(self, module: ModuleType) -> None:
        for present in MOVED[module.__name__.partition(".")[2]]:
            names = vars(importlib.import_module(f"jaxeco.{present}")).items()
            kept = {name: x for name, x in names if not name.startswith("__") and not isinstance(x, ModuleType)}
            vars(module).update(kept)


def keep_former_modules() -> None:
    sys.meta_path.append(_FormerModules())
