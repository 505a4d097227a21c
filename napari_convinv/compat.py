"""The names under which earlier releases showed what has since been moved or renamed."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from operator import attrgetter
from types import ModuleType
from typing import Any

_PACKAGE = "napari_convinv."
MOVED = {
    "analysis.misfit": "analysis",
    "model.detector": "model.operators",
    "model.transfer": "model.convolution",
    "solver.baseline": "pipeline.richardson_lucy",
    "solver.choices": "estimation",
    "solver.choices.stopping": "solver.admm",
    "solver.legs": "pipeline.reconstruction",
    "solver.preparation": "estimation.stage",
    "solver.reconstruction": "pipeline.reconstruction",
    "solver.resources": "pipeline.plan",
    "solver.results": "pipeline.results",
}
"""Released module paths, and the modules that now hold their contents."""


def renamed(name: str) -> Any:
    """A read-only attribute that stands for the attribute `name`."""
    return property(attrgetter(name), doc=f"The released name of `{name}`.")


class _MovedModules:
    """An import hook that serves each path of `MOVED` from its new module."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PACKAGE) or name.removeprefix(_PACKAGE) not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = importlib.import_module(_PACKAGE + MOVED[module.__name__.removeprefix(_PACKAGE)])
        vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})


def serve_moved_modules() -> None:
    """Make the paths of `MOVED` importable."""
    sys.meta_path.append(_MovedModules())
