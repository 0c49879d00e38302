import numpy as np
import pytest
import torch
from scipy import signal

from doa_dl.errors import UserError
from doa_dl.features.peaks import DetrendedPeaks
from tests.helpers import noise_uv


def test_each_stretch_is_detrended_as_scipy_does():
    window = noise_uv(2, sfreq=100) + np.arange(200)
    stretches = [window[start : start + 100] for start in range(0, 101, 25)]
    expected = np.abs(signal.detrend(stretches)).max(axis=1)
    np.testing.assert_allclose(DetrendedPeaks(100)(torch.from_numpy(window)), expected)


def test_a_stretch_outside_the_window_is_refused():
    with pytest.raises(UserError, match="window_s"):
        DetrendedPeaks(100)(torch.zeros(1, 100))
