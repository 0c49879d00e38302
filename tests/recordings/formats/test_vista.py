import struct
from datetime import datetime

import numpy as np
import pytest

from doa_dl.errors import UserError
from doa_dl.recordings import read_recording
from tests.helpers import noise_uv, write_r2a


def write_spa(path, bis_by_block, clocks=("03/15/2024 10:00:07", "03/15/2024 10:00:08")):
    rows = [["S_HDR3", *(cell for block in bis_by_block for cell in (block, ""))]]
    rows.append(["Time", *["DB13U01", "SQI10"] * len(bis_by_block)])
    rows += [[clock, *(cell for bis in bis_by_block.values() for cell in (bis, 90))] for clock in clocks]
    path.write_text("".join("|".join(f"{cell:>8}" for cell in row) + "|\r\n" for row in rows))


def write_header(path, gains_uv, offsets, channels=2):
    header = bytearray(2048)
    struct.pack_into("<h", header, 178, channels)
    struct.pack_into("<i", header, 186, 128)
    struct.pack_into("<2f", header, 702, *gains_uv)
    struct.pack_into("<2f", header, 766, *offsets)
    path.write_bytes(header)


@pytest.mark.parametrize(
    ("channel", "bis", "doubted"),
    [(None, 30, False), ("Ch2", 30, False), ("Ch3", 60, False), ("Ch3+Ch4", 60, False), ("Ch1-Ch3", 30, True)],
)
def test_a_bilateral_export_gives_the_bis_of_the_chosen_side(tmp_path, channel, bis, doubted):
    np.column_stack([20 * noise_uv(seed=seed) for seed in range(4)]).astype("<i2").tofile(tmp_path / "L1.r4a")
    write_spa(tmp_path / "L1.spa", {"Ch 1": 30, "Ch 2": -3276.8, "Ch 3": 60, "Ch 4": -3276.8})
    recording = read_recording(tmp_path / "L1.r4a", channel=channel)
    assert recording.tracks["bis"].values.tolist() == [bis, bis]
    assert bool(recording.doubts) == doubted


def test_a_side_without_bis_does_not_borrow_the_other_sides(tmp_path):
    np.column_stack([20 * noise_uv()] * 4).astype("<i2").tofile(tmp_path / "L1.r4a")
    write_spa(tmp_path / "L1.spa", {"Ch 1": 30, "Ch 2": 30, "Ch 3": -3276.8, "Ch 4": -3276.8})
    assert np.isnan(read_recording(tmp_path / "L1.r4a", channel="Ch3").tracks["bis"].values).all()


def test_the_header_calibrates_the_start_aligns_and_lost_packets_are_gaps(tmp_path):
    eeg_uv = noise_uv()
    counts = np.round(np.column_stack([eeg_uv / 0.05 - 3000, eeg_uv / 0.1 - 2500]))
    counts[640:672], eeg_uv[640:672] = 0, np.nan
    counts.astype("<i2").tofile(tmp_path / "L1.r2a")
    write_header(tmp_path / "L1.h_a", (0.05, 0.1), (-3000, -2500))
    (tmp_path / "L1.t_a").write_text("03/15/2024 10:00:00\r\n")
    write_spa(tmp_path / "L1.spa", {"Ch 1": 41, "Ch 2": 43, "Ch12": 42})
    (tmp_path / "L1.spa").write_text((tmp_path / "L1.spa").read_text(), "utf-16")
    for channel in ("Ch1", "Ch2"):
        recording = read_recording(tmp_path / "L1.r2a", channel=channel)
        np.testing.assert_allclose(recording.eeg_uv, eeg_uv, atol=0.051)
    assert recording.start == datetime(2024, 3, 15, 10)
    assert (recording.tracks["bis"].time_s.tolist(), recording.tracks["bis"].values[0]) == ([7, 8], 42)
    write_header(tmp_path / "L1.h_a", (0.05, 0.1), (0, 0), channels=4)
    with pytest.raises(UserError, match=r"L1\.h_a: describes 4 channels"):
        read_recording(tmp_path / "L1.r2a")


def test_trends_with_a_header_alone_cost_a_note(tmp_path):
    write_spa(tmp_path / "L1.spa", {"Ch 1": 41}, clocks=())
    recording = read_recording(write_r2a(tmp_path / "L1.r2a", noise_uv(), noise_uv(seed=1)))
    assert (recording.tracks, recording.doubts) == ({}, ())
    assert "L1.spa has a header alone, and no labels" in recording.notes
