"""Modules that stored MLflow models or a released manual name, and that now lie elsewhere."""

import importlib
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "doa_dl.runs.study.summarising": "doa_dl.study.summarising",
    "doa_dl.scoring.comparison": "doa_dl.runs.comparison",
    "doa_dl.scoring.finished_run": "doa_dl.runs.finished",
    "doa_dl.tracking.pyfunc": "doa_dl.runs.tracking.pyfunc",
    "doa_dl.training.checkpoint": "doa_dl.models.trained",
}
_PACKAGES = ("doa_dl.runs.study", "doa_dl.scoring", "doa_dl.tracking")  # that are gone


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        known = name in _MOVED or name in _PACKAGES
        return ModuleSpec(name, self, is_package=name in _PACKAGES) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _MOVED:
            names = vars(importlib.import_module(_MOVED[module.__name__]))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})
