import warnings

import mne
import numpy as np
import pytest

from doa_dl.errors import UserError
from doa_dl.recordings import read_recording
from tests.helpers import noise_uv, write_edf

SIGNALS = 3  # with the annotations
# Where each field of the first signal's header lies, and its width.
FIELDS = {"label": (0, 16), "unit": (96, 8), "low": (104, 8), "high": (112, 8), "lowest": (120, 8), "highest": (128, 8)}


def flawed(path, changes):
    """`changes` maps a byte, or a field and a signal's number, to new text."""
    data = bytearray(write_edf(path, {"Fp1": (noise_uv(), 128, "uV"), "ECG": (noise_uv(), 128, "mV")}).read_bytes())
    for where, text in changes.items():
        start, width = (where, 8) if isinstance(where, int) else FIELDS[where[0]]
        start = start if isinstance(where, int) else 256 + start * SIGNALS + width * where[1]
        data[start : start + width] = text.ljust(width)
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
@pytest.mark.parametrize(
    "changes",
    [
        {("low", 0): b"-100,0", ("high", 0): b"100,0"},
        {("low", 0): b"100", ("high", 0): b"-100"},
        {("low", 1): b"0", ("high", 1): b"0"},
        {("lowest", 1): b"0", ("highest", 1): b"0"},
        {("label", 1): b"Temp\xe9rature", ("unit", 1): b"\xb0C"},
        {("high", 0): b"100\0\0\0\0\0"},
        {8: b"M\xfcller"},
        {236: b"0"},
        {236: b"99999999"},
    ],
    ids=str,
)
def test_what_mne_opens_is_read_as_mne_reads_it(tmp_path, suffix, changes):
    path = flawed(tmp_path / f"case{suffix}", changes)
    with warnings.catch_warnings(action="ignore"):
        theirs = mne.io.read_raw(path, verbose="error").get_data("Fp1")[0] * 1e6
    np.testing.assert_allclose(read_recording(path).eeg_uv, theirs, atol=1e-6)


@pytest.mark.parametrize("changes", [{168: b"00.00.00"}, {176: b"25:61:00"}, {("low", 1): b"n/a"}, {184: b""}], ids=str)
def test_a_flaw_in_what_is_not_used_costs_no_more_than_a_note(tmp_path, changes):
    recording = read_recording(flawed(tmp_path / "case.edf", changes))
    np.testing.assert_allclose(recording.eeg_uv, noise_uv(), atol=0.01)
    assert recording.doubts == ()


def test_a_flaw_in_the_chosen_signal_is_refused(tmp_path):
    with pytest.raises(UserError, match="Fp1 has an empty or unreadable range"):
        read_recording(flawed(tmp_path / "case.edf", {("low", 0): b"5", ("high", 0): b"5"}))


def test_a_file_that_was_cut_gives_what_it_holds_with_a_doubt(tmp_path):
    path = flawed(tmp_path / "case.edf", {})
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    recording = read_recording(path)
    np.testing.assert_allclose(recording.eeg_uv, noise_uv()[: 9 * 128], atol=0.01)
    assert "announces 20 data records, but it holds 9" in recording.doubts[0]


@pytest.mark.parametrize(
    ("channel", "weights"), [("Fp1", (1, 0, 0)), ("fp2", (0, 1, 0)), ("Fp1-F7", (1, 0, -1)), ("L2", (0, 0, 1))]
)
def test_channels_are_found_by_their_electrode(tmp_path, channel, weights):
    samples = np.stack([noise_uv(seed=seed) for seed in range(3)])
    labels = ("EEG L1(Fp1)", "EEG R1(Fp2)", "EEG L2(F7)")
    path = write_edf(tmp_path / "case.edf", {name: (row, 128, "uV") for name, row in zip(labels, samples, strict=True)})
    np.testing.assert_allclose(read_recording(path, channel=channel).eeg_uv, weights @ samples, atol=0.02)


def test_half_of_a_pair_is_not_that_electrode(tmp_path):
    path = write_edf(tmp_path / "case.edf", {"EEG Fp1-F7": (noise_uv(), 128, "uV"), "O1": (noise_uv(), 128, "uV")})
    with pytest.raises(UserError, match="has no single channel 'F7'"):
        read_recording(path, channel="F7")
