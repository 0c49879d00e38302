"""A recording, and the readers that make one. Needs no torch."""

from typing import TYPE_CHECKING

from doa_dl.lazy import lazy_names

if TYPE_CHECKING:
    from doa_dl.recordings.amplifier import Amplifier
    from doa_dl.recordings.reader import Reader
    from doa_dl.recordings.reading import from_array, from_mne, read_recording
    from doa_dl.recordings.recording import Recording, Track
    from doa_dl.recordings.simulation.patient import simulate_patient

__all__ = ["Amplifier", "Reader", "Recording", "Track", "from_array", "from_mne", "read_recording", "simulate_patient"]
__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "Amplifier": "recordings.amplifier",
        "Reader": "recordings.reader",
        "Recording": "recordings.recording",
        "Track": "recordings.recording",
        "from_array": "recordings.reading",
        "from_mne": "recordings.reading",
        "read_recording": "recordings.reading",
        "simulate_patient": "recordings.simulation.patient",
    },
)
