import gzip
import json
from datetime import datetime, timedelta

import numpy as np
import pytest
import vitaldb
from scipy.signal import resample_poly

from doa_dl.cohorts.opening import open_cohort
from doa_dl.errors import UserError, UserNotice
from doa_dl.recordings import read_recording
from doa_dl.runs import train
from doa_dl.settings.sections import DataSettings
from tests.helpers import BRIEF, noise_uv, write_edf, write_vital

START = datetime(2024, 3, 15, 10)
CHEAP = [*BRIEF, "experiment=spectral_entropy", "cv=none", "label=bis"]


def entries(path, **settings):
    return open_cohort(DataSettings.of({"name": "cohort", "path": str(path), **settings})).entries


def split_case(folder, recording):
    """As SedLine writes it: a new file at another rate after five minutes. The labels have one file, by the clock."""
    folder.mkdir(parents=True)
    eeg_uv = np.nan_to_num(recording.eeg_uv)
    for start_s, sfreq in ((0, 178), (310, 128)):
        part = resample_poly(eeg_uv[start_s * 128 : (start_s + 300) * 128], sfreq, 128)
        write_edf(folder / f"EEG_{start_s}.edf", {"EEG L1(Fp1)": (part, sfreq, "uV")}, START + timedelta(0, start_s))
    bis = recording.tracks["bis"]
    rows = (f"{START + timedelta(0, at)},{value}" for at, value in zip(bis.time_s.tolist(), bis.values, strict=True))
    (folder / "bis.csv").write_text("\n".join(["time,bis", *rows]))


def test_one_case_in_several_files_shares_its_label_file(simulated, tmp_path):
    split_case(tmp_path / "study" / "p0", simulated["p0"])
    first, second = entries(tmp_path / "study", channel="Fp1")
    assert (first.patient, second.patient, first.load().sfreq, second.load().sfreq) == ("p0", "p0", 178, 128)
    np.testing.assert_allclose(second.load().tracks["bis"].time_s, simulated["p0"].tracks["bis"].time_s - 310)
    run = train([*CHEAP, "data=cohort", f"data.path={tmp_path / 'study'}", f"output_dir={tmp_path / 'run'}"])
    assert (run.metrics["cohort"]["patients"], len(run.metrics["cohort"]["recordings"])) == (1, 2)


def test_shared_labels_that_do_not_say_when_they_began_are_refused(simulated, tmp_path):
    split_case(tmp_path / "p0", simulated["p0"])
    (tmp_path / "p0" / "bis.csv").write_text("time_s,bis\n5,97\n100,45\n400,45\n")
    with pytest.raises(UserError, match="serves several of this patient's recordings"):
        entries(tmp_path)[1].load()


def test_a_doubt_warns_in_a_run_and_stays_in_its_results(simulated, tmp_path):
    split_case(tmp_path / "study" / "p0", simulated["p0"])
    cut = tmp_path / "study" / "p0" / "EEG_310.edf"
    cut.write_bytes(cut.read_bytes()[:-20_000])
    with pytest.warns(UserNotice, match=r"EEG_310: is cut short"):
        run = train([*CHEAP, "data=cohort", f"data.path={tmp_path / 'study'}", f"output_dir={tmp_path / 'run'}"])
    assert "cut short" in json.dumps(run.metrics["cohort"]["doubts"])


@pytest.fixture
def bids(tmp_path):
    signals = {"Fp1": (noise_uv(seed=1), 128, "uV"), "Fp2": (noise_uv(), 128, "uV"), "F7": (noise_uv(), 128, "uV")}
    texts = {
        "dataset_description.json": '{"Name": "test"}',
        "participants.tsv": "participant_id\tage\tsite\nsub-01\t50\tnorth\nsub-02\tn/a\tsouth\n",
        "task-op_eeg.json": '{"SamplingFrequency": 128}',
        "task-op_channels.tsv": "name\ttype\tunits\tstatus\tlow_cutoff\thigh_cutoff\n"
        "Fp1\tEEG\tuV\tbad\t0.1\t60\nFp2\tEEG\tuV\tgood\t0.1\t60\nF7\tEOG\tuV\tgood\tn/a\tn/a\n",
        "sub-01/sub-01_sessions.tsv": "session_id\nses-a\nses-b\n",
        "sub-01/ses-a/eeg/sub-01_ses-a_task-op_events.tsv": "onset\tduration\tTrial Type\tvalue\n"
        "10\t0\tbis\t45\n2.5\tn/a\tLOC\tn/a\n5\t0\tBIS\t97\n",
        "sub-02/eeg/sub-02_task-op_physio.json": '{"SamplingFrequency": 0.5, "StartTime": -2, "Columns": ["bis"]}',
    }
    for stem in (
        "sub-01/ses-a/eeg/sub-01_ses-a",
        "sub-01/ses-b/eeg/sub-01_ses-b",
        "sub-02/eeg/sub-02",
        "derivatives/clean/sub-02/eeg/sub-02",
    ):
        (tmp_path / stem).parent.mkdir(parents=True)
        write_edf(tmp_path / f"{stem}_task-op_eeg.edf", signals)
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "sub-02/eeg/sub-02_task-op_physio.tsv.gz").write_bytes(gzip.compress(b"90\nn/a\n40\n"))
    return tmp_path


def test_a_bids_folder_is_read_by_its_own_conventions(bids):
    found = entries(bids)
    assert [(entry.patient, entry.site) for entry in found] == [("sub-01", "north")] * 2 + [("sub-02", "south")]
    with_events, without, with_physiology = (entry.load() for entry in found)
    assert (with_events.channel, with_events.amplifier.high_pass_hz) == ("Fp2", 0.1)
    assert with_events.tracks["BIS"].time_s.tolist() == [5, 10]
    assert with_events.tracks["BIS"].values.tolist() == [97, 45]
    assert any("LOC at 2.5 s" in note for note in with_events.notes)
    assert without.tracks == {}
    assert with_physiology.tracks["bis"].time_s.tolist() == [-2, 2]


def test_a_sidecar_that_contradicts_the_choice_or_the_file_is_a_doubt(bids):
    (bids / "sub-02/eeg/sub-02_task-op_eeg.json").write_text('{"SamplingFrequency": 256}')
    bad, rate = read_recording(bids / "sub-02/eeg/sub-02_task-op_eeg.edf", channel="Fp1").doubts
    assert "marks Fp1 as bad" in bad
    assert "states 256 Hz" in rate


def test_a_second_run_parses_only_the_vital_files_that_changed(simulated, tmp_path, monkeypatch):
    def write(name, eeg_uv, bis):
        write_vital(tmp_path / "cases" / f"{name}.vital", eeg_uv, 128, {"BIS/BIS": (bis.time_s, bis.values, "")})

    for name, recording in simulated.items():
        write(name, np.nan_to_num(recording.eeg_uv), recording.tracks["bis"])
    write("constant", np.full(128 * 600, 7.0), simulated["p0"].tracks["bis"])
    parsed, original = [], vitaldb.VitalFile.load_vital
    monkeypatch.setattr(
        vitaldb.VitalFile,
        "load_vital",
        lambda file, path, *more, **named: parsed.append(path) or original(file, path, *more, **named),
    )

    def run(name):
        parsed.clear()
        settings = ["data=vitaldb", "data.agent=any", f"data.path={tmp_path / 'cases'}", "cv=kfold", "cv.folds=3"]
        return train([*CHEAP, *settings, f"output_dir={tmp_path / name}"]).path / "predictions.csv"

    first = run("first")
    assert len(set(parsed)) == 4
    assert "constant" not in first.read_text()
    assert run("second").read_text() == first.read_text()
    assert parsed == []
    write("p1", 2 * np.nan_to_num(simulated["p1"].eeg_uv), simulated["p1"].tracks["bis"])
    run("third")
    assert set(parsed) == {str(tmp_path / "cases" / "p1.vital")}
