import warnings
from contextlib import suppress

import numpy as np
import pytest
from scipy import signal

from doa_dl.errors import UserError, UserNotice
from doa_dl.recordings import read_recording
from doa_dl.recordings.woven import without_woven
from tests.devices import anaesthetic_noise, kyoto_eeg
from tests.helpers import noise_uv, write_table, write_vital

FIRST, OTHER = (anaesthetic_noise(300, seed=seed) for seed in (0, 1))


def woven(first, second, block):
    size = len(first) // block * block
    return np.stack([first[:size].reshape(-1, block), second[:size].reshape(-1, block)], axis=1).ravel()


@pytest.mark.parametrize("block", [1, 8, 16, 25, 64, 128])
@pytest.mark.parametrize("shared", [0, 0.7])
def test_a_track_of_two_signals_is_refused(tmp_path, block, shared):
    path = write_vital(tmp_path / "case.vital", woven(FIRST, shared * FIRST + OTHER, block), 128)
    try:  # where seams are rare, some minutes may pass
        with warnings.catch_warnings(action="ignore"):
            said = read_recording(path).doubts[0] * (block > 64)
    except UserError as error:
        said = str(error)
    assert "two signals that are woven together" in said


def test_a_woven_stretch_is_a_gap_and_a_doubt_in_any_file(tmp_path):
    eeg_uv = np.concatenate([FIRST, woven(FIRST, OTHER, 1)[: 128 * 110], OTHER])
    with pytest.warns(UserNotice, match="woven together"):
        read = read_recording(write_table(tmp_path / "case.csv", eeg_uv)).eeg_uv
    assert np.isnan(read[128 * 300 : 128 * 410]).all()
    assert np.isnan(read).sum() <= 128 * 170


def test_what_only_resembles_it_is_left_alone():
    time_s = np.arange(len(FIRST)) / 128
    mains, beats = 200 * np.sin(2 * np.pi * 60 * time_s), 300.0 * (np.arange(len(FIRST)) % 100 == 0)
    for eeg_uv in (
        FIRST + mains,
        FIRST + beats,
        noise_uv(3000),
        FIRST.repeat(4),
        50 * signal.sawtooth(8 * np.pi * time_s),
    ):
        assert without_woven(eeg_uv, 128, "EEG", in_blocks=True)[1] == []


@pytest.mark.filterwarnings("ignore")
def test_real_eeg_is_never_taken_for_it_and_two_real_ones_are(ntuh_dir, kyoto_dir):
    real = [read_recording(path).eeg_uv for path in sorted(ntuh_dir.glob("*.mat"))]
    real += [kyoto_eeg(path) for path in sorted(kyoto_dir.glob("*.tsv"))]
    for first, second in zip(real, real[1:] + real[:1], strict=True):
        assert without_woven(first, 128, "EEG", in_blocks=True)[1] == []
        size = min(len(first), len(second))
        for block in (1, 16):
            with suppress(UserError):  # which is what a track gets that is woven throughout
                assert without_woven(woven(first[:size], second[:size], block), 128, "EEG", in_blocks=True)[1]


def test_a_short_cut_is_refused_only_on_the_evidence_of_all_of_it(ntuh_dir):
    eeg_uv = read_recording(ntuh_dir / "case3.mat").eeg_uv
    for start in (78_616, 687_366, *range(0, len(eeg_uv) - 2500, 2500)):
        assert without_woven(eeg_uv[start : start + 2500], 125, "EEG", in_blocks=False)[1] == []
    with pytest.raises(UserError, match="woven together"):
        without_woven(woven(FIRST, OTHER, 1)[:2560], 128, "EEG", in_blocks=False)
