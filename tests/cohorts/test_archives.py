"""Folders as archives lay them out: a part or a companion is never another recording."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
import wfdb

from doa_dl.cohorts.opening import open_cohort
from doa_dl.pkpd.covariates import read_covariates
from doa_dl.settings.composition import compose
from tests.helpers import BRIEF, noise_uv, write_edf, write_table

pytestmark = pytest.mark.filterwarnings("ignore")


def cohort_in(folder, kind="cohort"):
    return open_cohort(compose([f"data={kind}", f"data.path={folder}"]).data)


def write_wfdb(folder, name, eeg_uv):
    scales = {"fmt": ["16"], "adc_gain": [100], "baseline": [0]}
    wfdb.wrsamp(name, 128, ["uV"], ["EEG"], eeg_uv[:, None], write_dir=str(folder), **scales)


def test_the_segments_of_a_wfdb_record_are_one_recording(tmp_path):
    for name, seed in (("first", 0), ("second", 1), ("other", 2)):
        write_wfdb(tmp_path, name, noise_uv(seed=seed))
    (tmp_path / "whole.hea").write_text("whole/2 1 128 5120\nfirst 2560\nsecond 2560\n")
    entries = {entry.name: entry for entry in cohort_in(tmp_path).entries}
    assert set(entries) == {"other", "whole"}
    np.testing.assert_allclose(entries["whole"].recording().eeg_uv, np.append(noise_uv(), noise_uv(seed=1)), atol=0.01)


def test_the_mat_file_of_a_wfdb_record_is_no_second_recording(tmp_path):
    write_wfdb(tmp_path, "a", noise_uv())
    (tmp_path / "am.mat").write_bytes(bytes(24) + (tmp_path / "a.dat").read_bytes())
    (tmp_path / "am.hea").write_text((tmp_path / "a.hea").read_text().replace("a.dat 16", "am.mat 16+24"))
    for name in ("a.hea", "a.dat"):
        (tmp_path / name).unlink()
    (entry,) = cohort_in(tmp_path).entries
    np.testing.assert_allclose(entry.recording().eeg_uv, noise_uv(), atol=0.01)


@pytest.mark.parametrize("naming", ["neuromag", "bids"])
def test_the_parts_of_a_fif_file_are_one_recording(tmp_path, naming):
    eeg_uv = noise_uv(900, 500)
    raw = mne.io.RawArray(1e-6 * eeg_uv[None], mne.create_info(["Fp1"], 500, "eeg"), verbose="error")
    raw.save(tmp_path / "p_eeg.fif", split_size="2MB", split_naming=naming, verbose="error")
    assert len(list(tmp_path.iterdir())) > 1
    (entry,) = cohort_in(tmp_path).entries
    np.testing.assert_allclose(entry.recording().eeg_uv, eeg_uv, atol=0.01)


@pytest.mark.parametrize(("unit", "height"), [("m", 1.8), ("metres", 1.8), ("cm", 180), ("inches", 70.866)])
def test_bids_gives_a_height_in_the_unit_that_its_sidecar_states(tmp_path, unit, height):
    (folder := tmp_path / "sub-01" / "eeg").mkdir(parents=True)
    write_edf(folder / "sub-01_task-op_eeg.edf", {"Fp1": (noise_uv(), 128, "uV")})
    (tmp_path / "participants.tsv").write_text(f"participant_id\theight\thand\nsub-01\t{height}\tleft\n")
    (tmp_path / "participants.json").write_text(json.dumps({"height": {"Units": unit}}))
    cohort = cohort_in(tmp_path)
    assert read_covariates(cohort.entries[0].covariates, ["height_cm"], "")["height_cm"] == pytest.approx(180, abs=0.01)
    assert cohort.unused == ("column hand of participants.tsv",)


@pytest.mark.parametrize(("name", "key"), [("patients.xlsx", "ID"), ("Demographics.csv", "subject"), ("x.csv", "Nr")])
def test_a_list_of_patients_describes_them_and_is_no_eeg(tmp_path, name, key):
    for seed in range(3):
        write_table(tmp_path / f"p{seed}.csv", noise_uv(seed=seed))
    (tmp_path / "consent.pdf").write_text("signed")
    table = pd.DataFrame({key: ["p0", "p1", "p2"], "Age": [30, 40, 50], "surgeon": "abc"})
    (table.to_excel if name.endswith("xlsx") else table.to_csv)(tmp_path / name, index=False)
    cohort = cohort_in(tmp_path)
    assert [(entry.patient, entry.covariates["age"]) for entry in cohort.entries] == [
        ("p0", "30"),
        ("p1", "40"),
        ("p2", "50"),
    ]
    assert set(cohort.unused) == {f"column surgeon of {name}", "file consent.pdf"}


def test_a_vitaldb_case_as_parquet(tmp_path):
    eeg_uv, origin = noise_uv(20), 1.7e9
    rows = [
        {"dt": origin + second, "dname": "BIS", "tname": "EEG1_WAV", "unit": "uV", "srate": 128.0, "fvals": block}
        for second, block in enumerate(eeg_uv.reshape(20, 128))
    ]
    rows += [{"dt": origin + at, "dname": "BIS", "tname": "BIS", "nval": 90.0 - at} for at in range(20)]
    pd.DataFrame(rows).assign(ivals=None, sval=None).to_parquet(tmp_path / "0001.parquet")
    (entry,) = cohort_in(tmp_path).entries
    np.testing.assert_allclose(entry.recording().eeg_uv, eeg_uv)
    assert entry.recording().tracks["BIS/BIS"].values[-1] == 71


def test_a_run_sums_up_what_was_not_used(tmp_path, cli):
    (study := tmp_path / "study").mkdir()
    for seed in range(3):
        write_table(study / f"p{seed}.csv", noise_uv(90, seed=seed))
        rows = [f"{at},{30 + at // 2},<b>" for at in range(0, 90, 5)]
        (study / f"p{seed}_bis.csv").write_text("\n".join(["time_s,BIS,<i>room", *rows]))
    settings = ["experiment=spectral_entropy", "data=cohort", f"data.path={study}", f"output_dir={tmp_path / 'run'}"]
    assert cli("train", *settings, *BRIEF)[0] == 0
    page = (tmp_path / "run" / "report.html").read_text()
    assert page.count("column &lt;i&gt;room") == 1
    assert "<i>room" not in page
