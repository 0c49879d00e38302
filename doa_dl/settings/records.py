"""Settings as a run records them."""

from omegaconf import OmegaConf

from doa_dl.mlflow_store import without_password
from doa_dl.plain import Plain, flatten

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


def result_settings(record: Plain) -> Plain:
    """The settings that can change a result."""
    logistic = tuple(f"{key}." for key in _LOGISTICS)
    return {key: value for key, value in flatten(record).items() if not f"{key}.".startswith(logistic)}


def to_yaml(record: Plain) -> str:
    return without_password(OmegaConf.to_yaml(record))
