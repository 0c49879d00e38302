"""Depth of anaesthesia from frontal EEG. Research software, not a medical device."""

import importlib
import os
import sys
from types import ModuleType

from doa_dl.legacy.moved_modules import MovedModules

__version__ = "0.1.0"

# Both libraries report home by default. They read these on import, so they are set before any module here runs.
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
# First, or a folder that an old checkout left behind would hide them.
sys.meta_path.insert(0, MovedModules())

_PUBLIC_PACKAGES = (
    "callbacks",
    "data",
    "errors",
    "features",
    "labels",
    "metrics",
    "models",
    "monitor",
    "pkpd",
    "plugins",
    "recordings",
    "runs",
)


def __getattr__(name: str) -> ModuleType:
    # Imported on first use: torch and Lightning take seconds to load.
    if name in _PUBLIC_PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
