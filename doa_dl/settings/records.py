"""Settings as a run records them."""

from collections.abc import Mapping
from typing import Any

from omegaconf import OmegaConf

from doa_dl.mlflow_store import without_password
from doa_dl.plain import Plain

# These say where and how fast a run goes, or what it reports, and change no fit. Plugin code is compared by itself.
_LOGISTICS = (
    "output_dir",
    "cache_dir",
    "jobs",
    "stack",  # which changes only the noise of training
    "stack_threads",
    "launcher",
    "logger",
    "plugins",
    "snapshot_s",
    "report_traces",
    "transition_min",
    "monitors",
    "tracking",
    "sweep_metric",
    "data.path",
)


def flatten(group: Mapping[str, Any], prefix: str = "") -> Plain:
    flat: Plain = {}
    for key, value in group.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) and value else {f"{prefix}{key}": value}
    return flat


def result_settings(record: Plain) -> Plain:
    """The settings that can change a result."""
    logistic = tuple(f"{key}." for key in _LOGISTICS)
    return {key: value for key, value in flatten(record).items() if not f"{key}.".startswith(logistic)}


def to_yaml(record: Plain) -> str:
    return without_password(OmegaConf.to_yaml(record))
