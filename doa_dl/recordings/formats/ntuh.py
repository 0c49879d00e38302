"""The public NTUH set. Its files hold `EEG` and `bis`, with no rate, unit or clock."""

import math
from collections.abc import Mapping

import numpy as np

from doa_dl.recordings.amplifier import found_in_file
from doa_dl.recordings.channels import Channel, Contents
from doa_dl.recordings.recording import Track

CREDIT = (
    "Li Ma (2017), EEG and BIS raw data, figshare, doi:10.6084/m9.figshare.5589841.v1 (CC BY 4.0); "
    "described in Liu, Ma, Fan, Abbod and Shieh (2018), PeerJ 6:e4817."
)
SFREQ = 125.0  # often taken for 128 Hz, which would drift from the BIS by 85 s an hour
_BIS_STEP_S = 5.0
_MAX_MISMATCH_S = 300
_COUNTS = 4095
_RANGE_UV = 250


def recognises(shapes: Mapping[str, tuple[int, ...]], given_sfreq: float | None) -> bool:
    """Exactly these two variables, named in lower case. Either this set's rate is given, or their lengths fit it."""
    if set(shapes) != {"eeg", "bis"} or any(max(shape, default=0) != math.prod(shape) for shape in shapes.values()):
        return False
    if given_sfreq is not None:
        return given_sfreq == SFREQ
    eeg_s, bis_s = math.prod(shapes["eeg"]) / SFREQ, math.prod(shapes["bis"]) * _BIS_STEP_S
    return abs(eeg_s - bis_s) <= min(_MAX_MISMATCH_S, max(75, 0.02 * eeg_s))


def contents(eeg: np.ndarray, bis: np.ndarray) -> Contents:
    notes = [f"has the layout of the NTUH set: {SFREQ:g} Hz, µV, and a BIS value every {_BIS_STEP_S:g} s"]
    doubts = []
    if len(eeg) and eeg.min() >= 0 and np.median(eeg) > _COUNTS / 4 and eeg.max() <= _COUNTS:
        eeg = (eeg - _COUNTS / 2) * _RANGE_UV / _COUNTS
        doubts.append(f"holds raw counts, scaled to ±{_RANGE_UV // 2} µV: that gain is a guess within a factor of two")
    track = Track(_BIS_STEP_S * np.arange(1, len(bis) + 1), bis)
    return Contents(
        [Channel("EEG", SFREQ, "uV", lambda: eeg, found_in_file("ntuh"))], {"bis": track}, notes=notes, doubts=doubts
    )
