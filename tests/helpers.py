"""Settings and file writers that several tests use. The writers share no code with the readers."""

import json
import struct
import sys
import time
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "stored"
EXAMPLES = ROOT / "examples"
COMMAND = [sys.executable, "-m", "doa_dl"]
BRIEF = [
    "trainer.max_epochs=3",
    "loader.steps_per_epoch=8",
    "loader.batch_size=8",
    "tracking.enabled=false",
    "report_traces=0",
]
LITERAL_FORMS = ["sdae_lstm", "mlp_ann", "raw_eeg_ann", "spectral_entropy", "ar_wknn"]
QUICK = [*BRIEF, "data.patients=3", "data.minutes=14"]


def noise_uv(seconds=20, sfreq=128, seed=0):
    return np.random.default_rng(seed).normal(0, 20, round(seconds * sfreq)).round(2)


def write_table(path, eeg_uv, sfreq=128, header="time_s,eeg_uv", time_format="{:.6f}", keep=slice(None)):
    rows = np.array([f"{time_format.format(number / sfreq)},{value}" for number, value in enumerate(eeg_uv)])
    path.write_text("\n".join([header, *rows[keep]]) + "\n")
    return path


def write_edf(path, signals, start=None, patient="X"):
    """`signals` maps a label to (samples, rate, unit). A path ending in .bdf gets 24 bits."""
    import pyedflib

    is_bdf = path.suffix == ".bdf"
    limit = 2 ** (23 if is_bdf else 15)
    kind = pyedflib.FILETYPE_BDFPLUS if is_bdf else pyedflib.FILETYPE_EDFPLUS
    with pyedflib.EdfWriter(str(path), len(signals), kind) as writer:
        writer.setPatientName(patient)
        if start:
            writer.setStartdatetime(start)
        for number, (label, (samples, sfreq, unit)) in enumerate(signals.items()):
            reach = 10 ** np.ceil(np.log10(1.01 * np.abs(samples).max()))  # short enough for the header
            ranges = {"physical_min": -reach, "physical_max": reach, "digital_min": -limit, "digital_max": limit - 1}
            writer.setSignalHeader(number, {"label": label, "dimension": unit, "sample_frequency": sfreq, **ranges})
        writer.writeSamples([np.ascontiguousarray(samples, dtype=float) for samples, _, _ in signals.values()])
    return path


def write_vital(path, eeg_uv, sfreq, numbers=None, skip_seconds=(), packed=False):
    """`numbers` maps a track's name to (times, values, unit)."""
    import vitaldb

    file, origin, size = vitaldb.VitalFile(), 1_700_000_000.0, round(sfreq)
    blocks = [
        {"dt": origin + start / sfreq, "val": eeg_uv[start : start + size].astype(np.float32)}
        for start in range(0, len(eeg_uv), size)
        if start // size not in skip_seconds
    ]
    file.add_track("BIS/EEG1_WAV", blocks, sfreq, "uV")
    for name, (time_s, values, unit) in (numbers or {}).items():
        file.add_track(
            name, [{"dt": origin + at, "val": value} for at, value in zip(time_s, values, strict=True)], 0, unit
        )
    file.dtstart, file.dtend = origin, origin + len(eeg_uv) / sfreq
    path.parent.mkdir(parents=True, exist_ok=True)
    file.to_vital(str(path), compresslevel=1, packed=packed)
    return path


def write_xdf(path, streams):
    """`streams` maps a name to its type, nominal rate, channels, stamps and samples, which may be texts."""

    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    def cell(value):
        return (
            struct.pack("<BB", 1, len(value)) + value.encode() if isinstance(value, str) else struct.pack("<d", value)
        )

    data = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (name, (kind, sfreq, labels, stamps_s, samples)) in enumerate(streams.items(), start=1):
        channels = "".join(f"<channel><label>{label}</label><unit>{unit}</unit></channel>" for label, unit in labels)
        form = "string" if isinstance(samples[0][0], str) else "double64"
        header = (
            f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(labels)}</channel_count>"
            f"<nominal_srate>{sfreq}</nominal_srate><channel_format>{form}</channel_format>"
            f"<desc><channels>{channels}</channels></desc></info>"
        )
        rows = (struct.pack("<Bd", 8, at) + b"".join(map(cell, row)) for at, row in zip(stamps_s, samples, strict=True))
        data += chunk(2, struct.pack("<I", number) + header.encode())
        data += chunk(3, struct.pack("<IBI", number, 4, len(stamps_s)) + b"".join(rows))
    path.write_bytes(data)
    return path


def write_r2a(path, first_uv, second_uv):
    np.round(np.column_stack([first_uv, second_uv]) * 32767 / 1675.42688).astype("<i2").tofile(path)
    return path


def assert_same_readings(readings, table):
    assert [(reading.time_s, reading.status) for reading in readings] == list(
        zip(table["time_s"], table["status"], strict=True)
    )
    for column in set(table) - {"time_s", "status"}:
        np.testing.assert_allclose(
            [getattr(reading, column) for reading in readings],
            table[column],
            atol=0.05 if column != "quality" else 1e-5,
        )


def one_message(outcome):
    status, _, errors = outcome
    assert status == 1
    assert sum(line.lower().startswith("error") for line in errors.splitlines()) == 1
    assert "Traceback" not in errors
    return errors


def wait_until(condition, seconds=90):
    """A bound against hanging, and no measure of speed."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def statuses(path):
    """Those in a monitor's log so far."""
    return [line.rpartition(",")[2] for line in path.read_text().splitlines()[1:]] if path.exists() else []


def cases_of(recordings, *overrides):
    """As a run with these settings prepares them."""
    from doa_dl.cohorts.cohort import cohort_of
    from doa_dl.data.preparation import Preparation, prepare_cases
    from doa_dl.settings.composition import compose

    return prepare_cases(cohort_of(recordings), Preparation.of(compose(overrides))).cases


def assert_fits_laptop_and_tablet(page):
    for width, height in ((1366, 768), (768, 1024)):
        page.set_viewport_size({"width": width, "height": height})
        clipped = (
            "[...document.querySelectorAll('html, table, aside')].filter((e) => e.scrollWidth > e.clientWidth + 1)"
        )
        assert page.evaluate(f"{clipped}.map((element) => element.innerText.slice(0, 60))") == []


def missed(*values, by):
    """A case whose bound the shipped model misses. It fails the tests once it is met, so that the mark is taken off."""
    return pytest.param(*values, marks=pytest.mark.xfail(strict=True, raises=AssertionError, reason=by))


def fit_result(run, fold):
    return json.loads((run.path / "folds" / fold / "result.json").read_text())
