"""The names of a model's outputs."""

from collections.abc import Sequence

ON_THE_LABEL = ("index", "lower", "upper", "vote", "early_index")
KNOWN = (*ON_THE_LABEL, "suppression_ratio", "suppressed")
_OF_STATES = ("p_deep", "p_general", "p_light", "p_awake")
# What stands beside the outputs in a table, in `predictions.csv` and in an ONNX file.
TAKEN = (
    *_OF_STATES,
    *("time_s", "quality", "status", "channel", "further"),
    *("patient", "recording", "repeat", "reference", "fresh", "forecast", "last_known", "delay_s", "monitor"),
    *("eeg_uv", "state", "covariates", "next_state"),
)


def own_outputs(names: Sequence[str]) -> list[bool]:
    """Tell which of a model's outputs are its author's own, and so have no scale or limits that doa_dl knows."""
    return [name not in KNOWN and name not in _OF_STATES for name in names]
