import warnings

import numpy as np
import pytest

from doa_dl.errors import UserError
from doa_dl.recordings import read_recording
from tests.recordings.formats.layouts import write_random_layout


def assert_read_right(recording, written):
    """Every sample is there, in order, at its time; only real losses are gaps; and each label meets its own EEG."""
    present = np.flatnonzero(np.isfinite(recording.eeg_uv))
    np.testing.assert_allclose(recording.eeg_uv[present], written.eeg_uv, atol=1e-3)
    assert recording.sfreq == pytest.approx(written.sfreq, rel=0.002 + written.slack_s / 100)
    slack_s = written.slack_s + 0.02
    gaps = (np.diff(written.time_s) > 1.5 / written.sfreq).sum()
    assert min(1, gaps) <= (np.diff(present) > 1).sum() <= gaps
    astray = np.abs(present / recording.sfreq - written.time_s) > slack_s
    # Stamps that are far apart, or late, leave open on which side of a pause the samples next to it lie.
    assert astray.sum() <= gaps * slack_s * written.sfreq * (written.layout["stamps"] in ("sparse", "arrival"))
    (bis,) = (track for name, track in recording.tracks.items() if name.lower() == "bis")
    assert len(bis.values) >= 10
    of_its_eeg_s = np.interp(bis.time_s, present / recording.sfreq, written.time_s)
    off_s = np.abs(np.stack([bis.time_s, of_its_eeg_s]) - (bis.values - 4.5)).min(axis=0)
    assert off_s.max() <= 0.5 + slack_s


def is_read(folder, seed):
    written = write_random_layout(folder, seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            recording = read_recording(written.path, **written.options)
    except UserError as error:
        refusal = str(error)
    else:
        assert_read_right(recording, written)
        return True
    assert refusal.startswith(f"{written.path}: ")
    assert "damaged" not in refusal  # which is what a crash in a reader would be called
    return False


@pytest.mark.parametrize("first", [0, 40, 80])
def test_any_layout_is_read_right_or_refused_with_its_cause(tmp_path_factory, first):
    read = [is_read(tmp_path_factory.mktemp(f"seed{seed}_"), seed) for seed in range(first, first + 40)]
    assert np.mean(read) >= 0.9
