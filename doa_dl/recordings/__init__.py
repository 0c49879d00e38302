"""Recordings, their readers, cohorts and the simulator. Needs no torch."""

import importlib
from typing import TYPE_CHECKING, Any

from doa_dl.recordings.amplifier import Amplifier
from doa_dl.recordings.recording import Recording, Track

if TYPE_CHECKING:
    from doa_dl.recordings.reading import from_array, from_mne, read_recording
    from doa_dl.recordings.simulator import simulate_patient

__all__ = ["Amplifier", "Recording", "Track", "from_array", "from_mne", "read_recording", "simulate_patient"]


def __getattr__(name: str) -> Any:
    # Imported on first use: pandas and scipy.signal would triple the monitor's start-up time.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "simulator" if name == "simulate_patient" else "reading"
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)
