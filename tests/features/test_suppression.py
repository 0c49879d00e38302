import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from doa_dl.errors import UserError
from doa_dl.features.suppression import DetrendedPeaks, ratio_percent
from tests.helpers import noise_uv


def test_each_stretch_is_detrended_as_scipy_does():
    window = noise_uv(2, sfreq=100) + np.arange(200)
    stretches = [window[start : start + 100] for start in range(0, 101, 25)]
    expected = np.abs(signal.detrend(stretches)).max(axis=1)
    np.testing.assert_allclose(DetrendedPeaks(100)(torch.from_numpy(window)), expected)


def test_a_stretch_outside_the_window_is_refused():
    with pytest.raises(UserError, match="window_s"):
        DetrendedPeaks(100)(torch.zeros(1, 100))


@given(st.lists(st.tuples(*[st.booleans()] * 4), min_size=1, max_size=20))
def test_the_ratio_is_the_share_of_time_within_quiet_stretches(seconds):
    quiet = np.ravel(seconds)
    covered = {quarter for end in np.flatnonzero(quiet) for quarter in range(max(0, end - 3), end + 1)}
    expected = 100 * len(covered) / len(quiet)
    assert ratio_percent(torch.tensor(quiet).float(), torch.tensor(len(seconds))).item() == pytest.approx(expected)


def test_a_short_episode_counts_wherever_it_starts():
    eeg_uv = noise_uv(11, sfreq=100)
    eeg_uv[350:550] /= 20
    peaks_uv = DetrendedPeaks(100)(torch.from_numpy(eeg_uv).unfold(0, 200, 100))
    assert ratio_percent((peaks_uv[:, 1:] <= 5).flatten().float(), torch.tensor(10)) == 20
