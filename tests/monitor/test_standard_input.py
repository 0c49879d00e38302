"""Lines on standard input, handed over in small blocks as a pipe would."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

from doa_dl.errors import UserError
from doa_dl.monitor import Monitor
from doa_dl.monitor.standard_input import open_standard_input
from doa_dl.recordings import read_recording
from doa_dl.recordings.options import ReadOptions
from tests.devices import eeg_like_uv
from tests.recordings.formats.layouts import write_random_layout

EEG_UV = eeg_like_uv(40).round(2)
TIME_S = np.arange(len(EEG_UV)) / 128


def streamed(content, block_bytes=700, sfreq=128, **options):
    """The samples that a monitor gets, as `(channels, time)`."""
    if not isinstance(content, bytes):
        content = "".join(f"{line}\n" for line in content).encode()
    blocks = (content[start : start + block_bytes] for start in range(0, len(content), block_bytes))
    source = open_standard_input(ReadOptions(sfreq=sfreq).updated(options), blocks)
    return np.hstack([chunk for chunk in source.chunks if chunk.size])


def stamped(time_s, eeg_uv=EEG_UV):
    return [f"{at:.5f},{value}" for at, value in zip(time_s, eeg_uv, strict=True)]


def indices(eeg_uv, sfreq):
    return np.array([reading.index for reading in Monitor("pretrained", sfreq, "flat").push(eeg_uv)])


@pytest.mark.parametrize("seed", range(40))
def test_any_table_that_reads_right_as_a_file_gives_the_same_on_standard_input(tmp_path, seed):
    written = write_random_layout(tmp_path, seed)
    options = written.options | {"sfreq": written.sfreq}
    if written.path.suffix == ".parquet":
        written.path = tmp_path / "case.csv"
        pd.read_parquet(tmp_path / "case.parquet").to_csv(written.path, index=False)
    content = written.path.read_bytes()
    with warnings.catch_warnings(action="ignore"):
        from_file = read_recording(written.path, **options).eeg_uv
        (found,) = streamed(gzip.decompress(content) if written.path.suffix == ".gz" else content, 2000, **options)
    np.testing.assert_allclose(found[np.isfinite(found)], written.eeg_uv, atol=1e-3)
    assert abs(len(found) - len(from_file)) <= written.slack_s * written.sfreq
    if written.layout["stamps"] in ("exact", "packet") or np.isfinite(from_file).all():
        np.testing.assert_allclose(found, from_file, atol=1e-3)
    if seed % 8 == 0:
        ours, theirs = indices(found, written.sfreq), indices(from_file, written.sfreq)
        size = min(len(ours), len(theirs))
        assert np.nanmax(np.abs(ours[:size] - theirs[:size]), initial=0) < 2


@pytest.mark.parametrize("packet", [1, 16, 64])
@pytest.mark.parametrize("jitter_s", [0.003, 0.04])
def test_bursts_jitter_and_a_hold_up_are_no_loss(packet, jitter_s):
    rng = np.random.default_rng(0)
    late_s = rng.uniform(0, jitter_s, len(TIME_S) // packet).repeat(packet)
    arrived_s = (np.arange(len(TIME_S)) // packet + 1) * packet / 128 + late_s
    arrived_s = np.where(TIME_S >= 20, np.maximum(arrived_s, 24 + (TIME_S - 20) / 20), arrived_s)
    np.testing.assert_array_equal(streamed(stamped(1.7e9 + arrived_s))[0], EEG_UV)


def test_a_prompt_sample_is_passed_on_before_the_next_block_is_read():
    blocks_read = []

    def blocks():
        for line in ["time_s,eeg_uv", *stamped(TIME_S)][:1000]:
            blocks_read.append(line)
            yield f"{line}\n".encode()

    passed = 0
    for chunk in open_standard_input(ReadOptions(sfreq=128), blocks()).chunks:
        passed += chunk.shape[-1]
        assert passed == len(blocks_read) - 1 or len(blocks_read) <= 402


@pytest.mark.parametrize("kept", range(1, 15))
def test_a_first_line_that_is_cut_anywhere_costs_that_line_alone(kept):
    lines = stamped(600 + TIME_S)
    (found,) = streamed([lines[0][-kept:], *lines[1:]])
    assert len(found) in (len(EEG_UV), len(EEG_UV) - 1)
    np.testing.assert_array_equal(found[1 - len(EEG_UV) :], EEG_UV[1:])


GARBLED = [
    b"\xf8\x80~x\xfe",
    b"\x00\x00",
    b"3.5",
    b"7.5,1.0",
    b"9607.5,1.0",
    b"607.1,2.0607.2,3.0",
    b'"x,1',
    b"ERR,low",
    b"lead off",
]


@pytest.mark.parametrize("garbled", GARBLED)
@pytest.mark.parametrize("place", [2, 2000])
def test_a_garbled_line_is_one_lost_sample_and_the_terminal_says_so(capsys, garbled, place):
    lines = [line.encode() for line in ["time_s,eeg_uv", *stamped(600 + TIME_S)]]
    lines[1 + place] = garbled
    np.testing.assert_array_equal(streamed(b"\n".join(lines))[0], np.where(place / 128 == TIME_S, np.nan, EEG_UV))
    said = capsys.readouterr().err
    assert "dropping the garbled line" in said
    assert said.strip().isprintable()


def test_without_stamps_garbled_lines_are_counted_as_lost_samples():
    lines = [str(value) for value in EEG_UV]
    lines[20], lines[900:903], lines[1000] = "error", ["?", "1,2", "x"], "nan"
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(streamed(lines)[0])), [20, 900, 901, 902, 1000])


def test_a_long_run_of_noise_before_the_table_is_passed_over():
    noise = np.random.default_rng(0).integers(0, 256, 100_000, dtype=np.uint8).tobytes()
    content = noise + "\n".join(["", "time_s,eeg_mv", *stamped(TIME_S, EEG_UV / 1000)]).encode()
    np.testing.assert_allclose(streamed(content, 5000)[0], EEG_UV)


@pytest.mark.parametrize("jump_s", [-20, -3600, 1.7e9])
def test_a_clock_that_is_set_leaves_a_short_gap_and_loses_no_sample(capsys, jump_s):
    (found,) = streamed(stamped(5000 + TIME_S + jump_s * (TIME_S >= 20)))
    np.testing.assert_array_equal(found, np.insert(EEG_UV, 20 * 128, np.full(128, np.nan)))
    assert "no longer fit" in capsys.readouterr().err


@pytest.mark.parametrize("header", [[], ["time_s,eeg_uv"], ["a,b"]])
@pytest.mark.parametrize("sfreq", [100, 125, 256])
def test_a_rate_that_the_stamps_contradict_is_refused(header, sfreq):
    with pytest.raises(UserError, match="say 128 Hz"):
        streamed([*header, *stamped(TIME_S)], sfreq=sfreq)


@pytest.mark.parametrize("second_hz", [64, 178])
def test_samples_at_a_changed_rate_are_soon_blank(second_hz):
    time_s = np.r_[TIME_S[:2560], 20 + np.arange(60 * 128) / second_hz]
    (found,) = streamed(stamped(time_s, np.resize(EEG_UV, len(time_s))))
    assert np.isfinite(found[2560 + 4 * 128 :]).mean() < 0.55


def test_a_counter_alone_shows_what_was_lost():
    kept = np.delete(np.arange(len(EEG_UV)), np.s_[3000:3010])
    (found,) = streamed(["sample,Fp1,Fp2", *(f"{place % 256},{EEG_UV[place]},0" for place in kept)], channel="Fp1")
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(found)), np.arange(3000, 3010))


@pytest.mark.parametrize(
    ("header", "pattern", "options"),
    [
        ("time_s,Fp2 (mV),Fp1 (uV)", "{t},{b_mv},{a}", {}),
        ("t Fp1 (uV) Fp2 (mV)", "{t} {a} {b_mv}", {}),
        ("", "{t}\t{a}\t{b}", {}),
        ("", "{a};{b}", {}),
        ("time_s,Channel,Value,Unit", "{t},Fp1,{a},µV\r{t},ECG,1,mV\r{t},Fp2,{b_mv},mV", {}),
        ("time_s,O1,Fp1,Fp2,Marker", "{t},0,{a},{b},", {"encoding": "utf-16"}),
        ("time_s,Fp1 (µV),Fp2 (µV)", "{t},{a},{b}", {"encoding": "latin-1"}),
    ],
)
def test_channels_are_found_by_name_or_else_by_order(header, pattern, options):
    rows = (
        pattern.format(t=at, a=value, b=-value, b_mv=-value / 1000) for at, value in zip(TIME_S, EEG_UV, strict=True)
    )
    content = "\n".join([header, *rows]).encode(options.get("encoding", "utf-8"))
    np.testing.assert_allclose(streamed(content, channels="Fp1,Fp2"), [EEG_UV, -EEG_UV])


@pytest.mark.parametrize("header", [[], ["counter,EEG"], ["counter,EEG", "Connected to device"], ["Rate,128", "n,EEG"]])
@pytest.mark.parametrize("block_bytes", [100, 2**16])
def test_a_counter_that_wraps_is_no_clock_however_the_bytes_arrive(header, block_bytes):
    lines = [f"{place % 256},{value}" for place, value in enumerate(EEG_UV)]
    np.testing.assert_array_equal(streamed([*header, *lines], block_bytes)[0], EEG_UV)


@pytest.mark.filterwarnings("ignore")
def test_a_real_logger_that_loses_a_little_between_blocks_reads_nearly_as_its_file(kyoto_dir, tmp_path):
    lines = (kyoto_dir / "Sev_Case_02_EME30min.tsv").read_text().splitlines()[:4801]
    (tmp_path / "case.tsv").write_text("\n".join(lines))
    from_file = read_recording(tmp_path / "case.tsv", unit="uV").eeg_uv
    (found,) = streamed(lines)
    np.testing.assert_array_equal(found[np.isfinite(found)], from_file[np.isfinite(from_file)])
    assert len(found) == pytest.approx(len(from_file), abs=3 * 128)
    readings = Monitor("pretrained", 128, "bis").push(found)
    assert sum(reading.status == "gap" for reading in readings) <= 6  # until three slips of its clock have been seen
