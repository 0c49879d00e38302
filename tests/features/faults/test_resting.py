from dataclasses import replace

import numpy as np
from scipy import signal

from doa_dl.features.faults.copies import augmented_copy
from doa_dl.recordings import Recording, Track
from doa_dl.settings.sections import Augmentation

ONLY_RESTING = Augmentation(1, 2.0, 0, 0, 0, 0, 0, resting_share=1)


def test_only_waking_loses_its_muscle_and_faults_stay_faults():
    eeg_uv = np.random.default_rng(0).normal(0, 8, 300 * 128)
    eeg_uv[20 * 128 : 30 * 128], eeg_uv[40 * 128 : 42 * 128] = 0, np.nan
    time_s = np.arange(5, 300, 5)
    recording = Recording(eeg_uv, 128, {"bis": Track(time_s, np.where(time_s < 150, 95, 40))}, amplifier="ntuh")
    copies = np.array([augmented_copy(recording, ONLY_RESTING, "0" * 8, number).eeg_uv for number in range(8)])
    np.testing.assert_allclose(copies[:, 150 * 128 :], np.tile(eeg_uv[150 * 128 :], (8, 1)), atol=1e-9)
    assert not copies[:, 21 * 128 : 29 * 128].any()
    assert np.isnan(copies[:, 40 * 128 : 42 * 128]).all()
    hz, rested = signal.welch(copies[:, 50 * 128 : 120 * 128], 128, nperseg=128)
    assert rested[:, (hz > 35) & (hz < 45)].mean() < 0.6 < 1.2 < rested[:, (hz > 8) & (hz < 12)].mean()  # from 1

    unlabelled = augmented_copy(replace(recording, tracks={}), ONLY_RESTING, "0" * 8, 0)
    np.testing.assert_allclose(unlabelled.eeg_uv, eeg_uv, atol=1e-9)
