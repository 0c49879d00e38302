from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from doa_dl.cohorts.identity import fingerprint, known_recordings, same_recordings
from doa_dl.errors import UserError
from doa_dl.recordings import Recording, read_recording
from doa_dl.runs import load_model, train
from tests.helpers import BRIEF, noise_uv


def cut(recording, start_s, stop_s=None):
    start, stop = round(start_s * recording.sfreq), stop_s and round(stop_s * recording.sfreq)
    return replace(recording, eeg_uv=recording.eeg_uv[start:stop])


def copies(*recordings, patients=None):
    return same_recordings([fingerprint(recording) for recording in recordings], patients or range(len(recordings)))


def test_the_start_is_the_plain_comparison_of_seconds():
    eeg_uv = noise_uv(40, 100) + 3000
    eeg_uv[1000:1030], eeg_uv[2000:2300] = np.nan, 3000.1
    spread = eeg_uv.reshape(-1, 100).std(axis=1).round(9)
    plain = ["1" if now > 1.01 * last else "0" if now < last / 1.01 else "-" for last, now in pairwise(spread)]
    assert fingerprint(Recording(eeg_uv, 100)).excerpts == ["".join(plain)]


@given(st.integers(0, 1000), st.floats(0.01, 1500), st.floats(240, 900))
def test_any_four_minutes_of_a_recording_are_a_copy(seed, start_s, length_s):
    """White noise is the hardest case: nothing lasts from one moment to the next."""
    whole, other = (Recording(noise_uv(1800, 100, seed + number), 100) for number in range(2))
    part = cut(whole, start_s, start_s + length_s)
    assert copies(whole, other, part) == {2: 0}
    assert copies(part, other, whole) == {2: 0}


def test_parts_that_overlap_are_copies_unless_they_are_one_patients(simulated):
    early, late, apart = (cut(simulated["p0"], *span) for span in ((0, 500), (300.4, None), (500, None)))
    assert copies(early, late) == {1: 0}
    assert copies(early, late, patients="aa") == {}
    assert copies(early, early, patients="aa") == {1: 0}
    assert copies(early, apart) == {}


def test_unrelated_flat_and_very_short_recordings_are_no_copies():
    recordings = [Recording(noise_uv(600, 32, seed), 32) for seed in range(150)]
    recordings += [Recording(np.full(size, value), 100) for size in (0, 50, 150, 90_000) for value in (0.0, np.nan)]
    assert copies(*recordings) == {}


def test_a_cut_copy_at_another_rate_stops_a_run_and_is_flagged_later(simulated):
    part = cut(simulated["p0"], 560.37)
    copy = replace(part, eeg_uv=1.3 * signal.resample_poly(np.nan_to_num(part.eeg_uv), 2, 1), sfreq=256)
    settings = [*BRIEF, "cv=none", "label=bis", "experiment=lstm"]
    with pytest.raises(UserError, match="again: holds the same EEG as p0"):
        train(settings, simulated | {"again": copy})
    parent = train(settings, {"p0": simulated["p0"]})
    tuned = train([*settings, f"init_from={parent.path}"], {"again": copy, "p1": simulated["p1"]})
    assert tuned.metrics["seen_in_training"] == ["again"]


def test_real_patients_are_told_apart_and_their_cut_copies_are_found(ntuh_dir):
    recordings = [read_recording(path) for path in sorted(ntuh_dir.glob("case*.mat"))]
    parts = [cut(recording, 701.3 + place / 17) for place, recording in enumerate(recordings)]
    assert copies(*recordings, *parts) == {len(recordings) + place: place for place in range(len(recordings))}
    known = [[item["fingerprint"], *item["later_fingerprints"]] for item in load_model("pretrained").card["recordings"]]
    assert len(known_recordings([fingerprint(part) for part in parts], known)) == len(parts)
